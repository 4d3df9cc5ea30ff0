"""SciPy's BLAS and LAPACK, called with no copies or checks."""
