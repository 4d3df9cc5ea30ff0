"""The QR route: the fallback for a tall matrix whose Gram matrix would lose too much."""

from typing import Any

import jax

from sketchjax._kernels import Kernels
from sketchjax._linalg import adjoint
from sketchjax._pseudoinverse.inverse import Filter, Inverse, Route
from sketchjax._pseudoinverse.lu import by_lu, damped
from sketchjax._pseudoinverse.svd import by_svd


def triangle_inverse(on: Kernels, R: Any, cut: Filter, seed: Any) -> tuple[Any, Any, Any]:
    """(R⁺, rank, route): by substitution if R is clear of the cut-off, and at worst by the SVD."""
    xp, n = on.xp, len(R)

    def truncated(_: Any) -> tuple[Any, Any, Any]:
        if not on.COMPILES:  # under jit, a second use of `deflate` would take a second to compile
            X, ok = by_lu(on, R, cut, seed)
            if ok:
                return X.left, X.rank, xp.int32(Route.qr)
        X = by_svd(on, R, cut, False)
        return on.dot(X.left, adjoint(X.right)), X.rank, xp.int32(Route.svd)

    M = on.divide(R, xp.eye(n, dtype=R.dtype))
    clear = cut.cutoff(on.norm(R)) * on.norm(M) < 1
    M = M if cut.root is None else on.cond(clear, lambda: damped(on, R, cut.root), lambda: M)
    return on.unless(clear, (M, xp.int32(n), xp.int32(Route.qr)), truncated)


@jax.named_scope("qr")
def by_qr(on: Kernels, A: Any, cut: Filter, seed: Any) -> tuple[Inverse, Any]:
    """(R⁺Q*, the route that R took)."""
    Q, R = on.qr(A)
    M, rank, route = triangle_inverse(on, R, cut, seed)
    return Inverse(M, Q, rank), route
