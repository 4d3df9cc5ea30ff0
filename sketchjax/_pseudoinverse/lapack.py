"""The safe routes, by orthogonal factorisations. They need no check."""

import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jaxtyping import Array, Inexact

from sketchjax._linalg import adjoint, spectral_norm, svd_factors
from sketchjax._operands import Matrix, dense
from sketchjax._pseudoinverse.check import clear_of_cutoff
from sketchjax._pseudoinverse.control import stage
from sketchjax._pseudoinverse.inverse import Attempt, Inverse


@stage
def by_svd(A: Matrix, rtol: Array, hermitian: bool) -> Attempt:
    L, R, rank, _ = svd_factors(dense(A), rtol, hermitian)
    return Attempt(Inverse(L, R), rank, jnp.array(True))


@stage
def by_qr(A: Matrix, rtol: Array, seed: Array) -> tuple[Attempt, Inexact[Array, "n n"]]:
    """R⁻¹Q*, which passes if no singular value is near the cut-off, and R."""
    Q, R = jnp.linalg.qr(dense(A))
    inverse = jsl.solve_triangular(R, jnp.eye(len(R), dtype=R.dtype))
    condition = spectral_norm(R, seed) * spectral_norm(inverse, seed)
    return Attempt(Inverse(inverse, Q), jnp.int32(len(R)), clear_of_cutoff(condition, rtol)), R


@stage
def by_svd_of_triangle(first: Attempt, R: Inexact[Array, "n n"], rtol: Array) -> Attempt:
    L, U, rank, _ = svd_factors(R, rtol)
    return Attempt(Inverse(L @ adjoint(U), first.inverse.right), rank, jnp.array(True))
