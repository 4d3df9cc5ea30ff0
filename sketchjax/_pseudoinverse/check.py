"""The check on routes that invert without looking at singular values."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sketchjax._linalg import adjoint, eps, norm, probes
from sketchjax._operands import Matrix
from sketchjax._pseudoinverse.inverse import Inverse

_PROBES = 8
# pinv promises 100·max(κ, 10)·eps. The rest covers the scatter of an estimate from 8 probes.
_ALLOWED = 40


def clear_of_cutoff(condition: Float[Array, ""], rtol: Array) -> Bool[Array, ""]:
    """Whether every inverted singular value is above the cut-off, given a lower estimate of κ."""
    return condition * rtol < 1 / 3


def error_and_allowance(
    X: Inverse, A: Matrix, condition: Float[Array, ""], seed: Array
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """An estimate of X's relative error, and the error that rounding at this κ excuses.

    XA must fix both the columns of X, which measures ‖X − A⁺‖ to first order, and the rows of
    A, which measures the Penrose residuals.
    """
    Z = probes(seed, (A.shape[0], _PROBES), A.dtype)
    V = jnp.stack([X @ Z, adjoint(adjoint(Z) @ A)], axis=1)
    V = (V / jnp.linalg.norm(V, axis=(0, 2), keepdims=True)).reshape(-1, 2 * _PROBES)
    return norm(X @ (A @ V) - V), _ALLOWED * jnp.maximum(condition, 10) * eps(A)
