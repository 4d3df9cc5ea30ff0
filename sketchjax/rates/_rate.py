"""A rate of convergence with its uncertainty."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import equinox as eqx
import numpy as np
import scipy.special
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from sketchjax._linalg import AnyArray, SameArray, is_traced, namespace
from sketchjax._status import Status
from sketchjax.rates._arrays import fetched, in_precision


class Rate(eqx.Module):
    """A factor per step, held as its distance from 1 so that a gap of 1e-12 keeps its digits.

    Attributes:
        gap: 1 − rho.
        gap_low: The lower end of a 95% interval; equal to `gap` where that is exact.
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
        gap, accuracy = fetched((self.gap, accuracy), double=True)
        xp = namespace(gap, accuracy)
        with np.errstate(all="ignore"):
            needed = xp.maximum(xp.ceil(2 * xp.log(accuracy) / xp.log1p(-gap)), 1)
            needed = xp.where(xp.asarray(accuracy) >= 1, 0, xp.where(gap <= 0, xp.inf, needed))
        return in_precision(needed, self.gap.dtype)

    def _remark(self) -> str:
        return ""

    def __repr__(self) -> str:
        if not isinstance(self.gap, Array) or is_traced(self) or self.gap.ndim:
            return eqx.tree_pformat(self)
        if int(self.status) != Status.success:
            return f"{type(self).__name__}({Status(int(self.status)).message})"
        gap, low, high = map(float, (self.gap, self.gap_low, self.gap_high))
        interval = f" in [{low:.4g}, {high:.4g}]" if low < high else ""
        return (
            f"{type(self).__name__}(rho={rho_text(gap)}, gap={gap:.4g}{interval}{self._remark()})"
        )


class Estimate(Rate):
    """A Monte-Carlo estimate of a rate.

    Attributes:
        settled: False if the run may still have been in a transient. `steps` is then NaN, and so
            is the interval of a resampled estimate.
        steps_to_settle: About how many steps would let it settle, if it has not.
        resampled: False for a slope fitted to plain runs, as for adaptive sketches. Its interval
            covers the steps that were run, and not an asymptotic rate.
    """

    settled: Bool[Array, ""]
    resampled: bool = eqx.field(static=True)
    steps_to_settle: Float[Array, ""] | float = np.nan

    __repr__ = Rate.__repr__

    def steps(self, accuracy: ArrayLike) -> Float[Array, "..."]:
        """As `Rate.steps`, but NaN unless the estimate has settled."""
        needed, settled = fetched((super().steps(accuracy), self.settled))
        return in_precision(
            namespace(needed, settled).where(settled, needed, np.nan), self.gap.dtype
        )

    def _remark(self) -> str:
        if self.settled:
            return ""
        needed = float(self.steps_to_settle)
        return ", not settled" + (f": try {float(f'{needed:.2g}'):g} steps" * bool(needed < np.inf))


def rho_text(gap: float, style: str = ".6g") -> str:
    """ρ in a form that never rounds to 1."""
    return f"1 - {gap:.3g}" if 0 < gap < 1e-4 else format(1 - gap, style)


class Figures(NamedTuple):
    """The fields of a `Rate`."""

    gap: AnyArray
    gap_low: AnyArray
    gap_high: AnyArray
    status: AnyArray


def figures(status: AnyArray, gap: AnyArray | float, *interval: AnyArray | float) -> Figures:
    """With NaN in place of the gap and its interval if the status is a failure."""
    xp = namespace(status, gap)
    gap, low, high = (
        xp.where(status == Status.success, value + 0.0, xp.nan)  # the sum turns −0 into 0
        for value in (gap, *(interval or (gap, gap)))
    )
    return Figures(gap, low, high, status)


def slowest(parts: Iterable[Figures]) -> Figures:
    """The rate of an error whose parts decay at these rates."""
    columns = list(zip(*parts, strict=True))
    xp = namespace(*itertools.chain(*columns))
    return figures(xp.stack(columns[3]).max(), *(xp.stack(ends).min() for ends in columns[:3]))


def margin_of(groups: SameArray) -> SameArray:
    """The half-width of a 95% interval for the mean of these independent figures."""
    count = len(groups)
    return float(scipy.special.stdtrit(count - 1, 0.975)) * groups.std(ddof=1) / count**0.5
