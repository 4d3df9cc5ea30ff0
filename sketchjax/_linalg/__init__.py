"""Small dense kernels shared by every layer."""

from sketchjax._linalg.basics import (
    AnyArray,
    adjoint,
    compiled,
    eps,
    is_ordinary,
    is_traced,
    namespace,
    norm,
    precise,
    safe_divide,
    shortcut,
    unit_scale,
    unshared,
)
from sketchjax._linalg.orthogonal import orthonormalize, range_basis
from sketchjax._linalg.penrose import penrose_residuals
from sketchjax._linalg.probes import largest_eigenvalue, normals, probes, raw_key, seed_of
from sketchjax._linalg.svd import default_rtol, svd_factors

__all__ = [
    "AnyArray",
    "adjoint",
    "compiled",
    "default_rtol",
    "eps",
    "is_ordinary",
    "is_traced",
    "largest_eigenvalue",
    "namespace",
    "norm",
    "normals",
    "orthonormalize",
    "penrose_residuals",
    "precise",
    "probes",
    "range_basis",
    "raw_key",
    "safe_divide",
    "seed_of",
    "shortcut",
    "svd_factors",
    "unit_scale",
    "unshared",
]
