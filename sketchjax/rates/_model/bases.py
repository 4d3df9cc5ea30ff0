"""The projectors of the built-in methods, straight from the SVD.

In the singular vectors' coordinates each projects on the range of Σᵖ·Y, where Y is the sketch in
those coordinates. As in the step itself, the range is found anew after each factor Σ.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from sketchjax._linalg import adjoint, control, range_basis, rounding_noise

_NARROW = 8  # past it, Gram matrices beat the SVD and Gram-Schmidt, and compile sooner
_GRAM = 1e-4  # the least ratio of a Gram matrix's eigenvalues that leaves twelve digits
_APART = 6  # up to it, columns as separate arrays save more time than they take to compile


def by_numpy(
    Y: Inexact[np.ndarray, "tau r count"], lengths: np.ndarray, sigma: np.ndarray, power: float
) -> Inexact[np.ndarray, "count tau r"]:
    """The adjoints of the bases, with zero rows past each rank."""
    Y = np.nan_to_num(Y.T)
    noise = rounding_noise(Y, Y.shape[2]) * lengths[:, None]
    if Y.shape[2] > _NARROW:
        rows = np.ascontiguousarray(adjoint(Y * sigma[:, None] ** power))
        squares, V = np.linalg.eigh(rows @ adjoint(rows))
        if (squares > np.maximum(_GRAM * squares[:, -1:], noise**2)).all():
            return (adjoint(V) / squares[:, :, None] ** 0.5) @ rows
    Q, values, _ = np.linalg.svd(Y * sigma[:, None] ** min(power, 1), full_matrices=False)
    if power == 2:
        Q = np.linalg.qr(Q * sigma[:, None])[0]
    kept = values > noise
    return np.ascontiguousarray(adjoint(Q * kept[:, None, :]))


def by_jax(
    Y: Inexact[Array, "tau r count"], lengths: Float[Array, " count"], sigma: Array, power: float
) -> Inexact[Array, "count tau r"]:
    """The same in JAX. With the batch as the last axis, each operation of Gram-Schmidt is long."""
    width = len(Y)
    if width > _NARROW:

        def basis(Q: Array, reference: Array) -> tuple[Array, None]:
            block = Q * sigma[None, :, None] ** min(power, 1)
            return jax.vmap(range_basis)(block, reference).Q, None

        references = jnp.stack([lengths, jnp.ones_like(lengths)][: 1 + (power == 2)])
        return adjoint(control.scan(basis, Y.T, references)[0])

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
        return (jnp.stack(done), jnp.full_like(floor, rounding_noise(Y, width))), None

    factors = [sigma ** min(power, 1)] * (1 + (power == 2)) + [jnp.ones_like(sigma)] * (width > 1)
    floor = rounding_noise(Y, width) * lengths[None, :]
    return control.scan(sweep, (Y, floor), jnp.stack(factors))[0][0].conj().transpose(2, 0, 1)
