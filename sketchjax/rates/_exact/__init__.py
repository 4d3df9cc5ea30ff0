"""The second answer: the true rate, from the recursion of the error's second moment."""
