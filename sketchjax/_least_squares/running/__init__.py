"""Least squares on rows that come in blocks, through the triangular factor of [A b]."""

from sketchjax._least_squares.running.fit import RunningFit
