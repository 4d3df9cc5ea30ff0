"""The cut-off, and the pseudoinverse that LAPACK's decompositions give at it."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from sketchjax._linalg import lapack
from sketchjax._linalg.basics import AnyArray, adjoint, eps, safe_divide


def default_rtol(A: AnyArray, unit: float | None = None) -> float:
    """The default cut-off relative to σ₁: 4·sqrt(m + n)·eps, for A's eps or for `unit`."""
    unit = eps(A) if unit is None else unit
    return min(4 * math.sqrt(sum(A.shape[-2:])) * unit, 0.1)  # the cap is for half precision


class SvdFactors(NamedTuple):
    """M⁺ = left·right*."""

    left: Inexact[Array, "n k"]  # zero past the rank
    right: Inexact[Array, "m k"]  # orthonormal
    rank: Int[Array, ""]
    sigma: Float[Array, " k"]


def svd_factors(M: Inexact[Array, "m n"], rtol: ArrayLike, hermitian: bool = False) -> SvdFactors:
    M = jnp.where(jnp.isfinite(M), M, 0)  # LAPACK can hang on inf
    if hermitian:
        values, U = lapack.eigh(M, symmetrize_input=False)
        order = jnp.argsort(-jnp.abs(values))
        values, U = values[order], U[:, order]
        V = U
    else:
        U, values, Vh = lapack.svd(M, full_matrices=False)
        V = adjoint(Vh)
    sigma = jnp.abs(values)
    keep = sigma > rtol * sigma[0]
    reciprocal = safe_divide(1, jnp.where(keep, values, 0))
    return SvdFactors(V * reciprocal[None, :], U, jnp.sum(keep, dtype=jnp.int32), sigma)
