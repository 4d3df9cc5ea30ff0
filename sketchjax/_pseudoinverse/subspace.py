"""When subspace iteration has converged, for the sketch routes of both lowerings."""

from sketchjax._linalg import AnyArray, namespace
from sketchjax._pseudoinverse.problem import Filter

PROBES = 4  # enough to estimate a norm within a factor of about 2
TILT = 12  # the error to leave in X, in units of max(κ, 10)·eps
# After this many sweeps, a singular value twice the cut-off has outgrown a tail that lies under it.
EXPOSING_SWEEPS = 7
BOUNDED_SWEEPS = 50  # under max_rank, where there is no other route to turn to


def oversampled(rank: int) -> int:
    return rank + max(10, rank // 10)


def tilt_weights(sigma: AnyArray, cut: Filter) -> AnyArray:
    """σ₁/σ for the Ritz values that matter, and 0 for the others.

    A* maps the left vectors into the basis once they have converged, and what it leaves outside,
    weighted by 1/σ², is the error of X. Values just under the cut-off may yet rise above it.
    """
    xp, cutoff = namespace(sigma), cut.cutoff(sigma[0])
    matters = 2 * sigma > cutoff
    if cut.limit is not None:
        matters &= xp.arange(len(sigma)) < cut.limit
    return matters * sigma[0] / xp.where(matters, xp.maximum(sigma, cutoff), 1)
