"""The check on routes that invert without looking at singular values."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sketchjax._linalg import eps, penrose_residuals
from sketchjax._operands import Matrix
from sketchjax._pseudoinverse.inverse import Inverse

# pinv promises 100·max(κ, 10)·eps. The rest covers the scatter of an estimate from 8 probes.
_ALLOWED = 50


def clear_of_cutoff(condition: Float[Array, ""], rtol: Array) -> Bool[Array, ""]:
    """Whether every inverted singular value is above the cut-off, given a lower estimate of κ."""
    return condition * rtol < 1 / 3


def allowance(condition: Float[Array, ""]) -> Float[Array, ""]:
    """The relative error that rounding excuses, given a lower estimate of κ."""
    return _ALLOWED * jnp.maximum(condition, 10) * eps(condition)


def error_and_allowance(
    X: Inverse, A: Matrix, condition: Float[Array, ""], seed: Array
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """An estimate of X's relative error, and its allowance.

    It is the largest of three Penrose residuals, taken on random vectors. XAX − X is X − A⁺ to
    first order. The routes make AX Hermitian by construction.
    """
    first, second, _, fourth = penrose_residuals(X, A, seed)
    error = jnp.maximum(jnp.maximum(first, second), fourth)
    return error, allowance(condition)
