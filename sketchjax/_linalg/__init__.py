"""Small dense kernels shared by every layer."""

from sketchjax._linalg.basics import adjoint, eps, norm, precise, safe_divide, unit_scale
from sketchjax._linalg.orthogonal import orthonormalize, range_basis
from sketchjax._linalg.svd import default_rtol, svd_factors

__all__ = [
    "adjoint",
    "default_rtol",
    "eps",
    "norm",
    "orthonormalize",
    "precise",
    "range_basis",
    "safe_divide",
    "svd_factors",
    "unit_scale",
]
