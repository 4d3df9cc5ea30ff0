"""From the islands' factors to an estimate, its interval, and whether it has settled."""

import scipy.special
from jaxtyping import Array, Float

from sketchjax._linalg import namespace
from sketchjax.rates._estimate.guide import TOLERABLE_BIAS
from sketchjax.rates._rate import Estimate, figures, margin_of

_BIAS_ALLOWANCE = 1.5  # the bias is itself estimated, to within about a third
_STEADY = 0.002  # a drift of this share of the rate is under what an interval shows


def _variance_ratios(groups: int) -> list[float]:
    """The ends of a 95% interval for a variance, as multiples of its estimate from the groups."""
    return [float((groups - 1) / scipy.special.chdtri(groups - 1, p)) for p in (0.025, 0.975)]


def _growth(logs: Array, guided: Array) -> tuple[Array, list[Array]]:
    """The logarithm of a period's mean factor, and its interval's margins below and above."""
    xp, (islands, periods) = namespace(logs), logs.shape
    # In the guide's norm each factor is unbiased. In any other only their product is, and that is
    # close to log-normal, so its logarithm falls short by half its variance.
    top = logs.max(1)
    averaged = top + xp.log1p(xp.expm1(logs - top[:, None]).mean(1))
    each = xp.where(guided, averaged, logs.mean(1))
    variance = xp.var(each, ddof=1)
    shortfall = xp.where(guided, 0, periods * variance / 2)
    scatter = margin_of(each)
    margins = [xp.hypot(scatter, shortfall * (ratio - 1)) for ratio in _variance_ratios(islands)]
    return each.mean() + shortfall, margins


def combined(
    chunks: list[Float[Array, "islands periods"]],
    status: Array,
    bias: Array | float,
    period: int,
    decay: float,
) -> Estimate:
    """A small bias widens the interval. With a large one, the estimate must not drift, and the
    error must have fallen by e^decay."""
    xp, periods = namespace(*chunks), chunks[0].shape[1]
    logs = xp.concatenate(chunks)[:, periods // 4 :]
    centre, margins = _growth(logs, xp.isfinite(bias))
    early, late = (part.mean(1) for part in xp.array_split(logs, 2, axis=1))
    drift = abs((late - early).mean())
    scatter = margin_of(late - early)
    steady = drift <= 2 * scatter + _STEADY * abs(centre)
    unbiased = (bias <= margins[0] / 3) | (steady & (abs(centre) * periods >= decay))
    settled = unbiased | (bias <= TOLERABLE_BIAS * abs(centre))
    allowance = xp.where(unbiased, 0, _BIAS_ALLOWANCE * bias)
    below, above = (
        xp.maximum(margin, xp.where(xp.isinf(bias), drift - scatter, 0)) + allowance
        for margin in margins
    )
    gap, low, high = (-xp.expm1(x / period) for x in (centre, centre + above, centre - below))
    low, high = xp.where(settled, low, xp.nan), xp.where(settled, high, xp.nan)
    # A transient decays faster than the error will in the end, so ask for twice the steps it shows.
    needed = xp.where(settled, periods, xp.maximum(2 * decay / abs(centre), 4 * periods)) * period
    return Estimate(
        *figures(status, gap, low, high), settled, resampled=True, steps_to_settle=needed
    )
