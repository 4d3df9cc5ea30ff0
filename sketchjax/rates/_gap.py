"""From the error that decays most slowly to a gap, with its interval and its status."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from sketchjax._arguments import warn
from sketchjax._status import Status
from sketchjax.rates._arrays import held, xp_of
from sketchjax.rates._model import Pairs
from sketchjax.rates._outcomes import Outcomes, sampled
from sketchjax.rates._rate import figures


def gap_of(
    outcomes: Outcomes, key: PRNGKeyArray | None, losses: Callable[[Pairs], Array]
) -> tuple[Any, Any, Any, Any]:
    """The fields of a `Rate`, from the losses of a unit vector whose mean loss is least.

    A minimum over a sample is too low on average. The same vector on a fresh sample is too
    high, since it is not the true minimiser. The interval runs from the one to the other.
    """
    model, s, xp = outcomes.model, outcomes.model.setting, xp_of(outcomes.weights)
    # Under this floor lies what rounding leaves in a direction that no sketch reaches.
    floor = min(model.eps**1.5, 1e-13)

    def moments(sample: Outcomes) -> tuple[Array, Array]:
        mean, square = sample.total(lambda pairs, p: xp.stack([v := losses(pairs), v**2]) @ p)
        error = xp.sqrt(xp.maximum(held(square - mean**2), 0) / sample.count)
        return xp.where(s.active.any(), xp.where(mean < floor, 0, xp.minimum(mean, 1)), 1), error

    gap, error = moments(outcomes)
    low = high = gap
    if not outcomes.enumerated:
        fresh, fresh_error = moments(sampled(model, key, outcomes.count, skip=outcomes.count))
        # A direction that no sample met may still be reached up to 3/count of the time.
        unseen = xp.where(fresh == 0, 3 / outcomes.count, 0)
        low = xp.maximum(gap - 2 * xp.maximum(error, fresh_error), 0)
        high = xp.minimum(xp.maximum(fresh + 2 * fresh_error + unseen, gap + 2 * error), 1)
        missed = (gap < fresh / 4) | (fresh == 0)
        gap = xp.where(missed, fresh, gap)
        if xp is np and missed and s.status == Status.success:
            warn(
                "sample",
                f"{outcomes.count} sketches are too few to reach every direction of the error, "
                "so the gap is known only roughly. Read its interval, or raise `samples`.",
            )
    power = model.method.block_power if model.source == "block" and not model.two_sided else 2
    hidden = (gap == 0) & (s.condition ** (-2.0 * power) < 1e4 * floor)
    status = xp.where((s.status == Status.success) & hidden, Status.unresolved, s.status)
    if xp is np and status == Status.unresolved:
        warn("unresolved", Status.unresolved.message)
    return figures(status.astype(xp.int32), gap, low, high)
