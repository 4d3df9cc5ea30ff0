"""The routes in NumPy and SciPy, for direct calls and for compiled CPU programs. None uses JAX.

Each takes a finite A of safe scale with m ≥ n, and returns its `Inverse` or else None.
"""
