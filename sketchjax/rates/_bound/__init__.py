"""The first answer: the paper's bound, and all else that follows from E[Z]."""
