"""The projectors of the built-in methods, straight from the SVD.

In the singular vectors' coordinates each projects on the range of Σᵖ·Y, where Y is the sketch in
those coordinates. As in the step itself, the range is found anew after each factor Σ.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from sketchjax._linalg import adjoint, control, eps

MAX_WIDTH = 16  # past it, the method's own products beat Gram-Schmidt
_APART = 6  # up to it, columns as separate arrays save more time than they take to compile


def _noise(Y: Array | np.ndarray, width: int) -> float:
    return 16 * width**0.5 * eps(Y)


def on_host(
    Y: Inexact[np.ndarray, "tau r count"], lengths: np.ndarray, sigma: np.ndarray, power: float
) -> Inexact[np.ndarray, "count tau r"]:
    """The adjoints of the bases, with zero rows past each rank."""
    Q, values, _ = np.linalg.svd(Y.T * sigma[:, None] ** min(power, 1), full_matrices=False)
    if power == 2:
        Q = np.linalg.qr(Q * sigma[:, None])[0]
    kept = values > _noise(Y, len(Y)) * lengths[:, None]
    return np.ascontiguousarray(adjoint(Q * kept[:, None, :]))


def staged(
    Y: Inexact[Array, "tau r count"], lengths: Float[Array, " count"], sigma: Array, power: float
) -> Inexact[Array, "count tau r"]:
    """The same by Gram-Schmidt. With the batch as the last axis, each operation is a long one."""
    width = len(Y)

    def sweep(carry: tuple[Array, Array], factors: Array) -> tuple[tuple[Array, Array], None]:
        (Y, floor), done = carry, []
        rest = jnp.split(Y * factors[None, :, None], width if width <= _APART else 1)
        for _ in range(width):
            q = rest[0][0]
            square = (q.conj() * q).real.sum(0, keepdims=True)
            q = q * jnp.where(square > floor**2, lax.rsqrt(jnp.maximum(square, floor**2)), 0)
            rest = [part for part in (rest[0][1:], *rest[1:]) if len(part)]
            rest = [R - q[None] * (q.conj()[None] * R).sum(1, keepdims=True) for R in rest]
            done.append(q)
        return (jnp.stack(done), jnp.full_like(floor, _noise(Y, width))), None

    factors = [sigma ** min(power, 1)] * (1 + (power == 2)) + [jnp.ones_like(sigma)] * (width > 1)
    floor = _noise(Y, width) * lengths[None, :]
    return control.scan(sweep, (Y, floor), jnp.stack(factors))[0][0].conj().transpose(2, 0, 1)
