"""What the routes of both lowerings accept as accurate, and as converged."""

from sketchjax._linalg import SameArray, namespace
from sketchjax._pseudoinverse.problem import Filter, Leaf

# Errors in X, in units of max(κ, 10)·eps. pinv promises 100, and few vectors estimate them roughly.
_ALLOWED = 40
TILT = 12  # what subspace iteration may leave
# After this many sweeps, a singular value twice the cut-off has outgrown a tail that lies under it.
EXPOSING_SWEEPS = 7
MARGIN = 3  # on an estimate of what a basis misses, for it to show that sooner
BOUNDED_SWEEPS = 50  # under max_rank, where there is no other route to turn to
_LEAST_CONDITION = 10  # the promise's floor on κ: a perfect A also suffers some roundings


def allowance(condition: Leaf, eps: float, units: int = _ALLOWED) -> Leaf:
    """The relative error that rounding excuses, given a lower estimate of κ."""
    return units * namespace(condition).maximum(condition, _LEAST_CONDITION) * eps


def oversampled(rank: int) -> int:
    """The size of a sketch that is all but sure to catch that rank (Halko et al., 2011)."""
    return rank + max(10, rank // 10)


def tilt_weights(sigma: SameArray, cut: Filter) -> SameArray:
    """σ₁/σ for the Ritz values that matter, and 0 for the others.

    A* maps the left vectors into the basis once they have converged, and what it leaves outside,
    weighted by 1/σ², is the error of X. Values just under the cut-off may yet rise above it.
    """
    xp, cutoff = namespace(sigma), cut.cutoff(sigma[0])
    matters = 2 * sigma > cutoff
    if cut.limit is not None:
        matters &= xp.arange(len(sigma)) < cut.limit
    return matters * sigma[0] / xp.where(matters, xp.maximum(sigma, cutoff), 1)
