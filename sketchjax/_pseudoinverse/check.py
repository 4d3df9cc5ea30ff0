"""The check on routes that invert without looking at singular values."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sketchjax._linalg import adjoint, eps, norm, probes
from sketchjax._operands import Matrix
from sketchjax._pseudoinverse.inverse import Inverse

_PROBES = 8
# pinv promises 100·max(κ, 10)·eps. The rest covers the scatter of an estimate from 8 probes.
_ALLOWED = 50


def clear_of_cutoff(condition: Float[Array, ""], rtol: Array) -> Bool[Array, ""]:
    """Whether every inverted singular value is above the cut-off, given a lower estimate of κ."""
    return condition * rtol < 1 / 3


def error_and_allowance(
    X: Inverse, A: Matrix, condition: Float[Array, ""], seed: Array
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """An estimate of X's relative error, and the error that rounding at this κ excuses.

    It is the largest of three Penrose residuals, taken on random vectors. XAX − X is X − A⁺ to
    first order. The routes make AX Hermitian by construction.
    """
    m, n = A.shape
    V, U = probes(seed, (n, _PROBES), A.dtype), X @ probes(seed + 1, (m, _PROBES), A.dtype)
    images = A @ jnp.concatenate([U, V], axis=1)
    XAU, XAV = jnp.split(X @ images, 2, axis=1)
    residuals = [
        norm(XAU - U) / norm(U),
        norm(A @ (XAV - V)) / norm(images[:, _PROBES:]),
        norm(adjoint(XAV) - adjoint(X.H @ V) @ A) / norm(XAV),
    ]
    return jnp.max(jnp.stack(residuals)), _ALLOWED * jnp.maximum(condition, 10) * eps(A)
