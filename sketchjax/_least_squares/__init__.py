"""lstsq: its arguments, the scaling of rows and columns, and its derivative."""

from sketchjax._least_squares.answer import lstsq

__all__ = ["lstsq"]
