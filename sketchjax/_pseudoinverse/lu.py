"""The LU route: a square matrix of full rank."""

import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import lax
from jaxtyping import Array

from sketchjax._linalg import norm, spectral_norm
from sketchjax._linalg.triangular import lower_inverse
from sketchjax._operands import Matrix, dense
from sketchjax._pseudoinverse.check import allowance, clear_of_cutoff, error_and_allowance
from sketchjax._pseudoinverse.control import stage
from sketchjax._pseudoinverse.inverse import Attempt, Inverse


@stage
def attempt(A: Matrix, rtol: Array, seed: Array) -> Attempt:
    n = A.shape[1]
    # LAPACK stores by columns, so inverting the transpose spares two copies.
    lu, _, permutation = lax.linalg.lu(dense(A).T)
    pivots = jnp.abs(jnp.diag(lu))

    def invert() -> tuple[Array, Array]:
        lower = lower_inverse(jnp.tril(lu, -1) + jnp.eye(n, dtype=lu.dtype))
        X = jnp.zeros_like(lu).at[permutation].set(jsl.solve_triangular(lu, lower).T)
        condition = spectral_norm(A, seed) * spectral_norm(X, seed)
        error, allowed = error_and_allowance(Inverse(X, None), A, condition, seed)
        return X, (error <= allowed) & clear_of_cutoff(condition, rtol)

    promising = clear_of_cutoff(pivots.max() / pivots.min(), rtol)
    X, passed = lax.cond(promising, invert, lambda: (jnp.zeros_like(lu), jnp.array(False)))
    return Attempt(Inverse(X, None), jnp.int32(n), passed)


@stage
def attempt_small(A: Matrix, rtol: Array) -> Attempt:
    """The same for a small matrix, where one exact check costs less than the estimates."""
    M = dense(A)
    X, identity = jnp.linalg.inv(M), jnp.eye(len(M), dtype=M.dtype)
    # XA − I bounds the relative error of X. The products of norms lie on either side of κ.
    error = norm(jnp.stack([X @ M, M @ X]) - identity[None])
    low, high = norm(M, axis=0).max() * norm(X, axis=0).max(), norm(M) * norm(X)
    return Attempt(
        Inverse(X, None), jnp.int32(len(M)), (error <= allowance(low)) & (high * rtol < 1)
    )
