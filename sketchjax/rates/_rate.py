"""A rate of convergence with its uncertainty."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from sketchjax._linalg import is_traced
from sketchjax._status import Status


class Rate(eqx.Module):
    """A factor per step, held as its distance from 1 so that a gap of 1e-12 keeps its digits.

    Attributes:
        gap: 1 − rho.
        gap_low: The lower end of a 95% interval; equal to `gap` where nothing was sampled.
        gap_high: The upper end.
        status: A `Status`. The figures are NaN unless it is success.
    """

    gap: Float[Array, ""]
    gap_low: Float[Array, ""]
    gap_high: Float[Array, ""]
    status: Int[Array, ""]

    @property
    def rho(self) -> Float[Array, ""]:
        """The factor per step on the expected squared error."""
        return 1 - self.gap

    @property
    def low(self) -> Float[Array, ""]:
        """The lower end of the interval for `rho`."""
        return 1 - self.gap_high

    @property
    def high(self) -> Float[Array, ""]:
        """The upper end of the interval for `rho`."""
        return 1 - self.gap_low

    def steps(self, accuracy: ArrayLike) -> Float[Array, "..."]:
        """The least k with rhoᵏ ≤ accuracy²: the steps that shrink the RMS error by `accuracy`.

        It is a float, and infinite if the gap is zero.
        """
        needed = jnp.ceil(2 * jnp.log(accuracy) / jnp.log1p(-self.gap))
        return jnp.where(
            jnp.asarray(accuracy) >= 1, 0, jnp.where(self.gap <= 0, jnp.inf, jnp.maximum(needed, 1))
        )

    def __repr__(self) -> str:
        if not isinstance(self.gap, Array) or is_traced(self) or self.gap.ndim:
            return eqx.tree_pformat(self)
        if self.status != Status.success:
            return f"{type(self).__name__}({Status(int(self.status)).message})"
        sampled = self.gap_low < self.gap_high
        interval = f" in [{self.gap_low:.4g}, {self.gap_high:.4g}]" if sampled else ""
        return f"{type(self).__name__}(rho={self.rho:.6g}, gap={self.gap:.4g}{interval})"


def figures(status: Array, gap: Array, *interval: Array) -> tuple[Any, Any, Any, Any]:
    """The fields of a `Rate`, with NaN in place of the figures if the status is a failure."""
    gap, low, high = (
        jnp.where(status == Status.success, value, jnp.nan)
        for value in (gap, *(interval or (gap, gap)))
    )
    return gap, low, high, status
