"""One projection's outcomes, with all that the three answers need of them computed once."""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from sketchjax._arguments import warn
from sketchjax._linalg import adjoint, eps, frozen, namespace
from sketchjax._status import Status
from sketchjax.rates._arrays import each_times, summed
from sketchjax.rates._eigen import eigenbasis, lowest, padded
from sketchjax.rates._model.flat import Flat
from sketchjax.rates._model.moments import Eigenbasis, Moments, tolerance
from sketchjax.rates._model.outcomes import Outcomes, outcomes_of, sampled
from sketchjax.rates._model.projection import (
    Coupled,
    Model,
    Pairs,
    loss_direction,
    losses,
    sketched,
)
from sketchjax.rates._rate import Figures, figures

_ZERO_GAP = 1e-13  # a gap over it always counts, however rough the pairs are


def mean_removed(outcomes: Outcomes, C: Array, as_loss: bool) -> Array:
    """E[D(C)] for the two-sided D(C) = U*U·C·V*V, or E[2D(C) − D(D(C))]; no array is r²×r²."""

    def term(pairs: tuple[Array, Array], p: Array) -> Array:
        part = loss_direction(pairs, sketched(pairs, C)) if as_loss else sketched(pairs, C)
        return summed(pairs[0], (part * p[:, None, None]) @ pairs[1])

    return outcomes.total(term)


def slowest_error(outcomes: Outcomes, symmetric: bool) -> Inexact[Array, "r _"]:
    """The unit error that loses least in one step, on average. It carries no gradient."""
    model, xp = outcomes.model, namespace(outcomes.weights)
    active = model.setting.active
    if not model.two_sided:
        loss = outcomes.total(
            lambda UV, p: summed(UV[0], loss_direction(UV, UV[0]) * p[:, None, None])
        )
        return eigenbasis(padded(loss, active))[:, :1]

    left = Eigenbasis(outcomes.side(0), active).E
    right = Eigenbasis(outcomes.side(1), active).E if model.sides == "both" else left

    def diagonal(pairs: tuple[Array, Array], p: Array) -> Array:
        U, V = (
            (abs(each_times(W, E)) ** 2).sum(1) for W, E in zip(pairs, (left, right), strict=True)
        )
        return (U.T * p[None, :]) @ V

    # In the eigenbasis of E[Z], the diagonal of E[Z⊗Z] holds its grading.
    scales = frozen(outcomes.total(diagonal)) + eps(left) ** 2

    def precondition(C: Array) -> Array:
        C = left @ (adjoint(left) @ C @ right / scales) @ adjoint(right)
        C = C * xp.outer(active, active)
        return (C + C.T) / 2 if symmetric and not xp.iscomplexobj(C) else C

    start = precondition(xp.asarray(np.random.default_rng(0).normal(size=scales.shape), left.dtype))
    cost = 0 if outcomes.enumerated else 4 * outcomes.count * outcomes.entries * len(left)
    return lowest(
        lambda C: frozen(mean_removed(outcomes, C, True)),
        precondition,
        start,
        tolerance(outcomes, cost),
    )


class Expectations:
    def __init__(self, model: Model, key: PRNGKeyArray | None, samples: int | None) -> None:
        self.model, self.key, self.outcomes = model, key, outcomes_of(model, key, samples)

    @functools.cached_property
    def mean(self) -> Eigenbasis:
        """E[Z] on one side."""
        return Eigenbasis(self.outcomes.side(0), self.model.setting.active)

    @functools.cached_property
    def slowest_error(self) -> Inexact[Array, "r _"]:
        """Among symmetric errors, if the method keeps them so."""
        if self.model.source == "block" and not self.model.two_sided:
            return self.mean.E[:, :1]
        return slowest_error(self.outcomes, self.model.sides == "symmetric")

    @functools.cached_property
    def bound(self) -> Figures:
        C = self.slowest_error  # found here, since the losses are traced inside a loop
        return self.rate(lambda pairs: losses(pairs, C))

    @functools.cached_property
    def moments(self) -> Moments:
        return Moments(self.outcomes, Flat(self.model), None if self.model.two_sided else self.mean)

    @property
    def moments_from_start(self) -> Moments:
        """The same, with room for an x0 that is not symmetric."""
        if self.model.sides == "symmetric" and self.model.setting.problem.x0 is not None:
            return Moments(self.outcomes, Flat(self.model, symmetric_errors=False), None)
        return self.moments

    @functools.cached_property
    def _fresh(self) -> Outcomes:
        count = self.outcomes.count
        return sampled(self.model, self.key, count, skip=count).stored()

    def rate(self, losses: Callable[[Pairs], Float[Array, " count"]]) -> Figures:
        """The gap, from the losses of a unit vector whose mean loss is least.

        A minimum over a sample is too low on average. The same vector on a fresh sample is too
        high, since it is not the true minimiser. The interval runs from the one to the other.
        """
        model, s, outcomes = self.model, self.model.setting, self.outcomes
        xp = namespace(outcomes.weights)
        floor = min(model.least_gap, _ZERO_GAP)

        def mean_and_error(sample: Outcomes) -> tuple[Array, Array]:
            mean, square = sample.total(lambda pairs, p: xp.stack([v := losses(pairs), v**2]) @ p)
            error = xp.sqrt(xp.maximum(frozen(square - mean**2), 0) / sample.count)
            mean = xp.where(mean < floor, 0, xp.minimum(mean, 1))
            return xp.where(s.active.any(), mean, 1), error

        gap, error = mean_and_error(outcomes)
        low = high = gap
        if not outcomes.enumerated:
            fresh, fresh_error = mean_and_error(self._fresh)
            # A direction that no sample met may still be reached up to 3/count of the time.
            unseen = xp.where(fresh == 0, 3 / outcomes.count, 0)
            low = xp.maximum(gap - 2 * xp.maximum(error, fresh_error), 0)
            high = xp.minimum(xp.maximum(fresh + 2 * fresh_error + unseen, gap + 2 * error), 1)
            missed = (gap < fresh / 4) | (fresh == 0)  # the minimiser found a hole in the sample
            gap = xp.where(missed, fresh, gap)
            if xp is np and missed and s.status == Status.success:
                warn(
                    "sample",
                    f"{outcomes.count} sketches are too few to reach every direction of the error, "
                    "so the gap is known only roughly. Read its interval, or raise `samples`.",
                )
        power = model.method.block_power if model.source == "block" and not model.two_sided else 2
        # A gap is about κ^(−2·power) over the rank, so a zero may then be one that was not seen.
        hidden = (gap == 0) & (s.condition ** (-2.0 * power) < 1e4 * floor)
        status = xp.where((s.status == Status.success) & hidden, Status.unresolved, s.status)
        if xp is np and status == Status.unresolved:
            warn("unresolved", Status.unresolved.message)
        return figures(status.astype(xp.int32), gap, low, high)


def expectations_of(
    subject: Model | Coupled, key: PRNGKeyArray | None, samples: int | None
) -> list[Expectations]:
    """One for each projection of a step. The last is the one that moves X."""
    models = [subject.columns, subject.rows] if isinstance(subject, Coupled) else [subject]
    return [Expectations(model, key, samples) for model in models]
