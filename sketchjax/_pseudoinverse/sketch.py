"""The sketch route: sketch-and-project with memory, in O(mn·rank).

If V spans every sketch of A's rows so far, projecting on all of them at once gives X = V(AV)⁺.
Where the spectrum has no gap, sweeps of subspace iteration turn V towards the singular vectors.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from sketchjax._kernels import Kernels
from sketchjax._linalg import adjoint, eps
from sketchjax._pseudoinverse.inverse import Filter, Inverse
from sketchjax._status import Status

_PROBES = 4
_TILT = 12  # the error to leave in X, in units of max(κ, 10)·eps
# After this many sweeps, a singular value twice the cut-off has outgrown a tail that lies under it.
_EXPOSING_SWEEPS = 7


def _decomposed(on: Kernels, B: Any, cut: Filter, wide: Any, sharded: bool) -> tuple[Any, ...]:
    """(Q, σ, W, whether they hold) with B = Q·diag(σ)·W*, by the Gram matrix if that resolves σ."""
    xp = on.xp
    W = on.eigh(on.gram(B, wide))[1][:, ::-1]
    Q = on.product(B, W, B.dtype)
    sigma = on.norm(Q, axis=0)
    least = xp.where(sigma > cut.cutoff(sigma[0]), sigma, sigma[0]).min()
    resolved = sigma[0] * np.finfo(wide).eps <= 30 * least * eps(B)
    found = Q / xp.where(sigma > 0, sigma, 1)[None, :], sigma, W.astype(B.dtype), resolved
    if wide != B.dtype:
        return found

    def orthogonally() -> tuple[Any, ...]:
        Q, R = on.qr(B, sharded)
        U, sigma, Wh = on.svd(R)
        return on.dot(Q, U), sigma, adjoint(Wh), xp.bool_(True)

    return on.cond(resolved, lambda: found, orthogonally)


class _Sweep(NamedTuple):
    V: Any
    X: Inverse
    status: Any
    number: Any


@jax.named_scope("sketch")
def by_sketch(
    on: Kernels,
    A: Any,
    V: Any,
    cut: Filter,
    seed: Any,
    wide: Any,
    sweeps: Any,
    max_rank: int | None = None,
) -> tuple[Inverse, Any]:
    """(X, status) from an orthonormal V, after at least `sweeps` sweeps."""
    xp, (m, n), k = on.xp, A.shape, V.shape[1]
    bounded = max_rank is not None
    weights = on.random(seed + 1, (k, _PROBES), A.dtype) / _PROBES**0.5

    def outside(V: Any, Y: Any) -> Any:
        Y = adjoint(on.dot(adjoint(Y), A))
        return on.norm(Y - on.dot(V, on.dot(adjoint(V), Y)))

    def sweep(last: _Sweep) -> _Sweep:
        V = on.cond(
            last.number == 0,
            lambda: last.V,
            lambda: on.qr(adjoint(on.dot(adjoint(last.X.right), A)), bounded)[0],
        )
        Q, sigma, W, resolved = _decomposed(on, on.dot(A, V), cut, wide, bounded)
        cutoff = cut.cutoff(sigma[0])
        rank = xp.sum(sigma > cutoff, dtype=xp.int32)
        left = on.dot(V, W * cut.reciprocals(on, sigma, xp.arange(k) < rank)[None, :])

        # A* maps the left vectors into V once they have converged, and what it leaves outside,
        # weighted by 1/σ², is the error of X. Values just under the cut-off may yet rise above it.
        inverse = xp.where(2 * sigma > cutoff, sigma[0] / xp.maximum(sigma, cutoff), 0)
        tilt = outside(V, on.dot(Q, weights * inverse[:, None] ** 2))
        allowed = _TILT * xp.maximum(inverse.max(), 10) * eps(A)
        done = resolved & (tilt <= allowed * on.norm(inverse) * sigma[0])
        exposed = last.number + 1 >= sweeps
        if bounded:  # no probe has seen what V misses
            missed = outside(V, on.random(seed + 2, (m, _PROBES), A.dtype)) / _PROBES**0.5
            exposed |= 1.5 * missed <= cutoff / 2
        done &= exposed
        status = xp.where(done, Status.success, Status.max_steps)
        status = xp.where(rank > (max_rank or k), Status.max_rank, status)
        return _Sweep(V, Inverse(left, Q, rank), xp.int32(status), last.number + 1)

    empty = Inverse(xp.zeros((n, k), A.dtype), xp.zeros((m, k), A.dtype), xp.int32(0))
    end = on.while_loop(
        lambda last: (last.status == Status.max_steps) & (last.number < (50 if bounded else 10)),
        sweep,
        _Sweep(V, empty, xp.int32(Status.max_steps), xp.int32(0)),
    )
    return end.X, end.status


def by_bounded_sketch(
    on: Kernels, A: Any, cut: Filter, seed: Any, wide: Any, max_rank: int
) -> tuple[Inverse, Any]:
    """The same from one sketch of fixed size. A is used only through products with thin blocks."""
    m, n = A.shape
    k = min(n, max_rank + max(10, max_rank // 10))
    V = on.qr(adjoint(on.dot(on.random(seed, (k, m), A.dtype), A)), True)[0]
    X, status = by_sketch(on, A, V, cut, seed, wide, _EXPOSING_SWEEPS, max_rank)
    return Inverse(X.left[:, :max_rank], X.right[:, :max_rank], X.rank), status
