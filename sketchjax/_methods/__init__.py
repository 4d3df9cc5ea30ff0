"""The iterations, one method a file."""
