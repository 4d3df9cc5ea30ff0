"""The LU route, for a square matrix of full or nearly full rank."""

from typing import Any

import jax

from sketchjax._kernels import Kernels
from sketchjax._linalg import adjoint, eps
from sketchjax._pseudoinverse import check
from sketchjax._pseudoinverse.deflate import Limits, deflate
from sketchjax._pseudoinverse.inverse import Filter, Inverse

_DEFLATED = 192  # the least size beside which a block of small vectors is worth it
_BLURRED = 1000  # a cut-off under this many eps·σ₁ is itself blurred by rounding


def damped(on: Kernels, C: Any, root: Any) -> Any:
    """(C*C + root²)⁻¹C*, by the QR factors of root·I on top of C, which suits any root."""
    n = len(C)
    Q, R = on.qr(on.xp.concatenate([root * on.xp.eye(n, dtype=C.dtype), C]))
    return on.divide(R, adjoint(Q[n:]))


def _checked(on: Kernels, X: Any, A: Any, condition: Any, seed: Any) -> tuple[Any, Any]:
    """(X, whether it passes). A Newton step mends what pivot growth does to a benign A."""
    V = on.random(seed, (len(A), check.PROBES), A.dtype)
    allowed = check.allowance(on, condition, eps(A))

    def judge(state: tuple[Any, ...]) -> tuple[Any, ...]:
        X, _, number = state
        X = on.unless(number == 0, X, lambda X: on.plus_dot(2 * X, -on.dot(X, A), X))

        def project(V: Any, turned: bool) -> Any:
            if turned:
                return adjoint(on.dot(on.dot(adjoint(V), X), A))
            return on.dot(X, on.dot(A, V))

        return X, check.error(on, project, on.dot(X, V), V), number + 1

    def mendable(state: tuple[Any, ...]) -> Any:
        _, error, number = state
        return (number == 0) | ((number == 1) & (error > allowed) & (error**2 < allowed))

    X, error, _ = on.while_loop(mendable, judge, (X, allowed, on.xp.int32(0)))
    return X, error <= allowed


@jax.named_scope("trim")
def _trimmed(on: Kernels, X: Any, rank: Any, limits: Limits) -> tuple[Any, Any, Any]:
    """(X without its values from 1/cutoff up, its rank, whether none was in doubt)."""
    values, V = on.eigh(on.gram(adjoint(X), X.dtype))
    drop = values * limits.cutoff**2 >= 1
    count = drop.sum(dtype=on.xp.int32)
    V = (V * drop[None, :])[:, len(X) - on.size(count, len(X) // 2) :]
    sure = (drop | (values * limits.doubt**2 <= 1)).all() & (count <= V.shape[1])
    return on.plus_dot(X, -V, on.dot(adjoint(V), X)), rank - count, sure


def _small(on: Kernels, A: Any, cut: Filter) -> tuple[Inverse, Any]:
    """Exact bounds cost a small matrix less than estimates do."""
    xp, X = on.xp, on.LU.of(A).inverse()
    sizes = on.norm(xp.stack([A, X, on.dot(X, A) - xp.eye(len(A), dtype=A.dtype)]), axis=1)
    (top, inverse, error), longest = on.norm(sizes, axis=1), sizes.max(axis=1)
    ok = (cut.cutoff(top) * inverse < 1) & (
        error <= check.allowance(on, longest[0] * longest[1], eps(A))
    )
    return Inverse(X if cut.root is None else damped(on, A, cut.root), None, xp.int32(len(A))), ok


@jax.named_scope("lu")
def by_lu(on: Kernels, A: Any, cut: Filter, seed: Any) -> tuple[Inverse, Any]:
    """(X, whether it passed its check)."""
    if len(A) < _DEFLATED:
        return _small(on, A, cut)
    limits = Limits.of(on, A, False, cut, eps(A), seed)
    largest, cutoff = limits[:2]
    # A guess, which only decides how soon to give up: the fallback costs a Hermitian A less.
    hermitian = (abs(A[0] - A[:, 0].conj()) <= 2 * eps(A) * abs(A[0])).all()
    factors, lifts, rank, smallest, crowded, hopeless = deflate(
        on, A, False, hermitian, limits, seed
    )

    def invert() -> tuple[Inverse, Any]:
        root = 0 if cut.root is None else cut.root
        if cut.root is None:
            X = factors.inverse()
        else:
            X = damped(on, lifts.added(on, A, lambda sigma: largest - sigma), root)
        X = lifts.added(on, X, lambda sigma: 0 * sigma - largest / (largest**2 + root**2), True)
        if cut.root is not None:
            return Inverse(X, None, rank), smallest > cutoff
        X, kept, sure = on.unless(
            ~crowded, (X, rank, smallest > cutoff), lambda last: _trimmed(on, last[0], rank, limits)
        )
        condition = largest / on.xp.maximum(smallest, cutoff)
        X, passed = _checked(on, X, A, condition, seed)
        return Inverse(X, None, kept), sure & passed

    # Trimming parts close values less cleanly than the SVD, which shows unless rounding blurs them.
    blurred = (cutoff < _BLURRED * eps(A) * largest) & (12 * smallest > cutoff)
    trimmable = blurred & ~hermitian & (cut.root is None)
    return on.attempt(~hopeless & (trimmable | ~crowded), invert)
