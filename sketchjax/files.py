"""Matrices from files, as the command line reads them, and records to CSV."""

from sketchjax._files import TableOptions, read_labelled, read_matrix, write_csv

__all__ = ["TableOptions", "read_labelled", "read_matrix", "write_csv"]
