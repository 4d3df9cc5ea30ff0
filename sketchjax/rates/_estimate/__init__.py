"""The third answer: the rate by simulation."""
