"""Demands on the values of A that several methods share."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from sketchjax._linalg import eps, lapack
from sketchjax._operands import Matrix, asymmetry, dense, require_square
from sketchjax._status import Status, first_failure


def not_hermitian(A: Matrix, user: str) -> tuple[Bool[Array, ""], Status]:
    """The check, for `first_failure`, of something that needs a Hermitian A."""
    require_square(A, user)
    return asymmetry(A) > eps(A) ** 0.5, Status.not_hermitian  # no rounding loses half the digits


def definite_status(A: Matrix, user: str) -> Int[Array, ""]:
    """Success if A is positive definite. It costs a Cholesky factor."""
    asymmetric, M = not_hermitian(A, user), dense(A)
    pivots = jnp.abs(jnp.diag(lapack.cholesky(M))) ** 2
    # A pivot's rounding error is up to about n·eps of its entry of A.
    definite = jnp.all(pivots > 4 * len(M) * eps(M) * jnp.diag(M).real)
    return first_failure(asymmetric, (~definite, Status.not_positive_definite))
