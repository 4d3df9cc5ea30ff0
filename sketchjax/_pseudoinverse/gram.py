"""The Gram route: X = (A*A)⁺A*, for a tall matrix of any rank.

This projects on every coordinate sketch at once. It squares κ, which does no harm to a float32
matrix if it works in float64. In A's own precision a second pass undoes the harm, up to κ ≈ 1e6
in float64.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from sketchjax._kernels import Kernels
from sketchjax._linalg import adjoint, eps
from sketchjax._pseudoinverse import check
from sketchjax._pseudoinverse.deflate import Limits, deflate
from sketchjax._pseudoinverse.inverse import Filter, Inverse

_DEFLATED = 256  # with fewer columns, the eigenvectors cost less than the search
_POLISHED = 40


class _Core(NamedTuple):
    M: Any  # (A*A + damping)⁺
    W: Any  # at full rank, M = WW*
    rank: Any
    smallest: Any
    largest: Any
    cutoff: Any


@jax.named_scope("eigenvectors")
def _by_eigenvectors(on: Kernels, G: Any, cut: Filter, damping: Any, unit: float) -> Any:
    xp = on.xp
    values, V = on.eigh(G)
    limits = Limits.at(on, xp.sqrt(abs(values[-1])), 0, cut, eps(G), unit)
    keep = values > limits.cutoff**2
    rank, kept = keep.sum(dtype=xp.int32), xp.where(keep, values, abs(values[-1]) + ~keep.any())
    W = V * (keep / xp.sqrt(kept + damping))[None, :]
    M = on.gram(adjoint(W[:, len(G) - on.size(xp.maximum(rank, 1), len(G)) :]), G.dtype)
    return _Core(M, W, rank, xp.sqrt(kept.min()), *limits[:2]), xp.bool_(True)


@jax.named_scope("cholesky")
def _by_cholesky(on: Kernels, G: Any, cut: Filter, damping: Any, unit: float, seed: Any) -> Any:
    limits = Limits.of(on, G, True, cut, unit, seed)
    top, found = limits.largest**2, deflate(on, G, True, True, limits, seed)

    def invert() -> Any:
        factors = found.factors
        if cut.root is not None:
            damped = G + damping * on.xp.eye(len(G), dtype=G.dtype)
            factors = on.Cholesky.of(found.lifts.added(on, damped, lambda sigma: top - sigma**2))
        M, W = factors.inverse()
        M = found.lifts.added(on, M, lambda sigma: 0 * sigma - 1 / (top + damping))
        return _Core(M, W, found.rank, found.smallest, *limits[:2]), found.smallest > limits.cutoff

    return on.attempt(
        ~found.hopeless,
        lambda: on.cond(found.crowded, lambda: _by_eigenvectors(on, G, cut, damping, unit), invert),
    )


@jax.named_scope("polish")
def _polished(on: Kernels, M: Any, G: Any, normal: Callable[[Any], Any], seed: Any) -> Any:
    """A Newton step on M within the span of A's smallest and largest singular vectors.

    Squaring κ does most of its harm there, so a few thin products often spare the second pass.
    """
    U = on.random(seed, (len(M), min(_POLISHED, len(M))), M.dtype)
    ends = (M, U[:, _POLISHED // 5 :]), (G, U[:, : _POLISHED // 5])
    U = on.qr(on.xp.hstack([on.dot(C, on.dot(C, V)) for C, V in ends]))[0]
    Y = normal(on.dot(M, on.dot(M, U)))  # MU, without the part that rounding put in the null space
    D = Y - on.dot(M, normal(Y))
    D = D - on.dot(U, on.dot(adjoint(U), D)) / 2
    return on.plus_dot(M, on.xp.hstack([D, U]), adjoint(on.xp.hstack([U, D])))


@jax.named_scope("second pass")
def _second_pass(on: Kernels, A: Any, core: _Core, damping: Any) -> Inverse:
    """Q = AW is nearly orthonormal, so the inverse of Q*Q is nearly 2I − Q*Q."""
    W, Q = core.W, on.dot(A, core.W)
    G = on.gram(Q, Q.dtype)
    G = G if isinstance(damping, int) else G + damping * on.gram(W, W.dtype)
    return Inverse(on.plus_dot(2 * W, -W, G), Q, core.rank)


@jax.named_scope("gram")
def by_gram(
    on: Kernels,
    A: Any,
    cut: Filter,
    seed: Any,
    wide: Any,
    finish: Callable[[Inverse], Any],
    refined: bool,
) -> tuple[Any, Any]:
    """(finish(X), whether X passed its check). X's left factor may be of the dtype `wide`.

    If `finish` applies X with iterative refinement, that stands in for the second pass.
    """
    xp, n, G = on.xp, A.shape[1], on.gram(A, wide)
    widened = wide != A.dtype
    damping = 0 if cut.root is None else cut.root.astype(G.real.dtype) ** 2
    if n < _DEFLATED:
        core, usable = _by_eigenvectors(on, G, cut, damping, eps(A))
    else:
        core, usable = _by_cholesky(on, G, cut, damping, eps(A), seed)

    def normal(V: Any) -> Any:
        GV = on.dot(G, V) if widened else adjoint(on.dot(adjoint(on.dot(A, V)), A))
        return GV + damping * V

    def judged() -> tuple[Any, Any]:
        V = on.random(seed, (n, check.PROBES), wide)
        condition = xp.sqrt((core.largest**2 + damping) / (core.smallest**2 + damping))
        allowed = check.allowance(on, condition, eps(A))
        blind = (core.rank < n) & (core.cutoff > cut.cutoff(core.largest))
        mended = refined & (blind | (core.rank == n))  # but not a tilt towards dropped values
        enough = xp.where(mended, xp.maximum(allowed, eps(A) ** 0.25), allowed)

        def judge(state: tuple[Any, ...]) -> tuple[Any, ...]:
            M, _, _, number = state
            if not widened:
                M = on.unless(number == 0, M, lambda M: _polished(on, M, G, normal, seed))

            def project(V: Any, turned: bool = False) -> Any:
                return normal(on.dot(M, V)) if turned else on.dot(M, normal(V))

            def null_space_holds() -> Any:
                """G shows nothing under about √eps·σ₁, so ask A about what was dropped."""
                N = on.fori_loop(0, 3, lambda _, V: V - project(V), V) / check.PROBES**0.5
                dropped = on.norm(on.dot(A, N.astype(A.dtype))) <= cut.cutoff(core.largest) / 2
                return dropped & (on.norm(on.dot(adjoint(N), W)) <= allowed * on.norm(W))

            # X(Av) is furthest from v along the large singular vectors. Lean on those, unless a
            # second pass is needless or would fill in a sparse matrix.
            W = on.dot(M, V)
            error = check.error(on, project, W, V if widened or on.is_sparse(A) else on.dot(G, V))
            ok = on.cond(blind & (error <= enough), null_space_holds, lambda: error <= enough)
            return M, error, ok, number + 1

        M, error, ok, _ = on.while_loop(
            lambda state: ~state[2] & (state[3] < (1 if widened else 2)),
            judge,
            (core.M, allowed, xp.bool_(False), xp.int32(0)),
        )

        def again() -> tuple[Any, Any]:
            # The error before any polish is a fraction of κ²·eps. The second pass squares it.
            ok = (
                (core.rank == n)
                & ((condition**2 * eps(A) / 8) ** 2 <= allowed)
                & (error**2 <= allowed)
            )
            return on.attempt(ok, lambda: (finish(_second_pass(on, A, core, damping)), ok))

        if widened or refined:
            return on.attempt(ok, lambda: (finish(Inverse(M, A, core.rank)), ok))
        return on.cond(ok, lambda: (finish(Inverse(M, A, core.rank)), ok), again)

    return on.attempt(usable, judged)
