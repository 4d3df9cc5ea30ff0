"""The projectors of the built-in methods, straight from the SVD.

In the singular vectors' coordinates each projects on the range of Σᵖ·Y, where Y is the sketch in
those coordinates. As in the step itself, the range is found anew after each factor Σ.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from sketchjax._linalg import adjoint, control, eps, safe_divide

MAX_WIDTH = 16  # past it, the method's own products beat Gram-Schmidt


def _noise(Y: Array, width: int) -> float:
    return 16 * width**0.5 * eps(Y)


def on_host(
    Y: Inexact[np.ndarray, "count r tau"], lengths: np.ndarray, sigma: np.ndarray, power: float
) -> Inexact[np.ndarray, "count tau r"]:
    """The adjoints of the bases, with zero rows past each rank."""
    Q, values, _ = np.linalg.svd(Y * sigma[:, None] ** min(power, 1), full_matrices=False)
    if power == 2:
        Q = np.linalg.qr(Q * sigma[:, None])[0]
    kept = values > _noise(Y, Y.shape[-1]) * lengths[:, None]
    return np.ascontiguousarray(adjoint(Q * kept[:, None, :]))


def staged(
    Y: Inexact[Array, "tau r count"], lengths: Float[Array, " count"], sigma: Array, power: float
) -> Inexact[Array, "count tau r"]:
    """The same by Gram-Schmidt. With the batch as the last axis, each operation is a long one."""
    width, index = len(Y), jnp.arange(len(Y))[:, None, None]

    def sweep(carry: tuple[Array, Array], factors: Array) -> tuple[tuple[Array, Array], None]:
        Y, floor = carry

        def column(j: Array, Y: Array) -> Array:
            overlaps = (Y[j].conj()[None] * Y).sum(1, keepdims=True)
            square = overlaps[j].real[None]
            inverse = safe_divide(1, jnp.where(square > floor**2, square, 0))
            weights = jnp.where(index > j, overlaps * inverse, 0)
            return jnp.where(index == j, Y * jnp.sqrt(inverse), Y - weights * Y[j][None])

        Y = control.fori_loop(0, width, column, Y * factors[None, :, None])
        return (Y, jnp.full_like(floor, _noise(Y, width))), None

    factors = [sigma ** min(power, 1)] * (1 + (power == 2)) + [jnp.ones_like(sigma)] * (width > 1)
    floor = _noise(Y, width) * lengths[None, None, :]
    return control.scan(sweep, (Y, floor), jnp.stack(factors))[0][0].conj().transpose(2, 0, 1)
