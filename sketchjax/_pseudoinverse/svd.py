"""The safe fallback: LAPACK's SVD, or its eigendecomposition of a Hermitian matrix."""

from typing import Any

import jax

from sketchjax._kernels import Kernels
from sketchjax._linalg import adjoint
from sketchjax._pseudoinverse.inverse import Filter, Inverse


@jax.named_scope("svd")
def by_svd(on: Kernels, A: Any, cut: Filter, hermitian: Any) -> Inverse:
    """`hermitian` may be traced."""

    def general() -> tuple[Any, Any, Any]:
        U, sigma, Vh = on.svd(A)
        return U, sigma, adjoint(Vh)

    def symmetric() -> tuple[Any, Any, Any]:
        values, U = on.eigh(A)
        return U, values, U

    if isinstance(hermitian, bool):
        U, values, V = symmetric() if hermitian else general()
    else:
        U, values, V = on.cond(hermitian, symmetric, general)
    keep = abs(values) > cut.cutoff(abs(values).max())
    return Inverse(V * cut.reciprocals(on, values, keep)[None, :], U, keep.sum(dtype=on.xp.int32))
