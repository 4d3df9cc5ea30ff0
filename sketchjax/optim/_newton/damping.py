"""Levenberg-Marquardt damping, with backtracking so that no step is wasted."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from sketchjax._linalg import control, eps

_BACKTRACKS = 12  # down to 6e-8 of the step, which single precision no longer sees
_SHRINK = 0.25  # the step's factor at each backtrack
_ARMIJO = 1e-4  # the usual share of the slope's promise that a step must keep
_GOOD, _POOR = 0.75, 0.25  # the usual ratios of gain to prediction at which λ falls or rises
_NOISE = 10  # in eps·|loss|: a smaller change may be rounding error


class Accepted(NamedTuple):
    length: Float[Array, ""]  # as a share of the step
    damping_factor: Float[Array, ""]


def line_search(
    loss: Callable[[Array], Float[Array, ""]],
    start: Float[Array, ""],
    own_slope: Float[Array, ""],
    slope: Float[Array, ""],
    dCd: Float[Array, ""],
) -> Accepted:
    """Backtrack along a step d whose model is loss(0) − slope·t + dᵀCd·t²/2.

    `slope` comes from the gradients given, which may be clipped or averaged over other batches.
    The loss's own slope is swapped for it, so that only the curvature is on trial.
    """
    one = jnp.ones_like(slope)
    noise = _NOISE * eps(slope) * jnp.abs(start)

    def gain(t: Array) -> Array:
        return (start - loss(t) + t * (own_slope + slope)).astype(slope.dtype)

    def too_long(carry: tuple[Array, Array]) -> Array:
        t, gained = carry
        return ~(gained >= _ARMIJO * t * slope - noise) & (t > _SHRINK**_BACKTRACKS)

    def shorten(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return carry[0] * _SHRINK, gain(carry[0] * _SHRINK)

    length, gained = control.while_loop(too_long, shorten, (one / _SHRINK, -jnp.inf * one))
    predicted = slope - dCd / 2
    ratio = jnp.where(length < 1, 0, gained / predicted)
    factor = jnp.select(
        [predicted <= noise, ratio > _GOOD, ratio < _POOR], [one, one / 4, 3 * one], one
    )
    return Accepted(jnp.where(jnp.isfinite(gained), length, 0), factor)
