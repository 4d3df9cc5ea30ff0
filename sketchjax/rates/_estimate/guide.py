"""The norm in which the chains are measured.

Any norm gives the true rate in the end. In that of the slowest second moment, every error loses
the gap on average, so no transient has to be waited out.
"""

import equinox as eqx
from jaxtyping import Array, Float, Inexact

from sketchjax._linalg import adjoint, lapack, namespace
from sketchjax.rates._arrays import each_times, inner
from sketchjax.rates._exact.enclosure import enclosure
from sketchjax.rates._model.expectations import Expectations
from sketchjax.rates._model.flat import Flat
from sketchjax.rates._model.moments import affordable

TOLERABLE_BIAS = 0.2  # as a share of the gap; an interval that took in more would say little
_LEAST_MU_NU = 1e-6  # it keeps the stretch under 1000, so that single precision can hold it


class Guide(eqx.Module):
    root: Inexact[Array, "d d"] | None  # of the slowest moment, if that is known
    slowest: Inexact[Array, "r _"] | None  # else the error that loses least in one step
    stretch: Float[Array, ""] | None  # and how much more the norm makes of that direction
    gap: Float[Array, ""]  # roughly
    bias: Float[Array, ""]  # how far off a run with no time to settle would come out

    def weighed(self, flat: Flat, C: Inexact[Array, "count r _"]) -> Array:
        """Arrays whose Frobenius norms are those of the errors C in this norm."""
        if self.root is not None:
            return each_times(flat.error(C).mT, self.root.T)
        assert self.slowest is not None and self.stretch is not None
        along = (self.slowest.conj()[None] * C).sum((1, 2), keepdims=True)
        return C + self.stretch * along * self.slowest[None]


def _from_enclosure(part: Expectations) -> Guide:
    """The slowest moment is about cc* + μν·I, if μν is small."""
    C, xp = part.slowest_error, namespace(part.slowest_error)
    if part.model.source != "block":
        return Guide(None, C, 0 * part.bound.gap, part.bound.gap, xp.inf + part.bound.gap)
    rate, mu_nu = enclosure(part)
    bias = (rate.gap_high - rate.gap_low) / 2
    close = bias < TOLERABLE_BIAS * rate.gap
    stretch = xp.where(close, (1 + 1 / xp.maximum(mu_nu, _LEAST_MU_NU)) ** 0.5 - 1, 0)
    return Guide(None, C, stretch, rate.gap, xp.where(close, bias, xp.inf))


def guide_for(part: Expectations) -> Guide:
    if not affordable(part.outcomes):
        return _from_enclosure(part)
    moments, M = part.moments, part.moments.slowest
    xp = namespace(M)
    gap = other_gap = inner(M, moments.decrease(M))
    if not part.outcomes.enumerated:
        # Half a sample's eigenvector is as far from the whole's as that is from the true one.
        other = moments.slowest_of(moments.bases.part(0, 2), M, tolerance=1e-3)
        other_gap = inner(other, moments.decrease(other))
    M = M * xp.trace(M).conj()
    values, vectors = lapack.eigh(xp.nan_to_num(M + adjoint(M)))
    vectors = moments.E @ vectors
    root = (vectors * abs(values)[None, :] ** 0.5) @ adjoint(vectors)
    return Guide(root, None, None, gap, other_gap - gap)
