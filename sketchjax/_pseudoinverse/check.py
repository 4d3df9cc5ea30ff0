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

    XA − I is applied to columns of X, which gives ‖X − A⁺‖ to first order; to rows of A; and
    between two products with A, which gives the first Penrose residual.
    """
    m, n = A.shape
    Z = probes(seed, (m, _PROBES), A.dtype)
    tests = [X @ Z, adjoint(adjoint(Z) @ A), probes(seed + 1, (n, _PROBES), A.dtype)]
    V = jnp.concatenate(tests, axis=1)
    image = A @ V
    errors = jnp.split(X @ image - V, 3, axis=1)
    relative = [
        norm(errors[0]) / norm(tests[0]),
        norm(errors[1]) / norm(tests[1]),
        norm(A @ errors[2]) / norm(image[:, -_PROBES:]),
    ]
    return jnp.max(jnp.stack(relative)), _ALLOWED * jnp.maximum(condition, 10) * eps(A)
