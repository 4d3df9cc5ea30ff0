"""A route's result in the form that was asked for.

Each function takes the pseudoinverse X of a tall matrix. With `turned`, A is the transpose of that
matrix, and its pseudoinverse is Xᵀ.
"""

from typing import Any

import jax
import numpy as np

from sketchjax._kernels import Kernels
from sketchjax._linalg import adjoint, eps
from sketchjax._pseudoinverse.inverse import Inverse, Route

_MAX_REFINEMENTS = 12


@jax.named_scope("product")
def dense(on: Kernels, X: Inverse, scale: Any, turned: bool, dtype: Any) -> Any:
    left = on.scaled(X.left, scale)
    if X.right is None:
        return left.T if turned else left
    if turned:
        return on.product(X.right.conj(), left.T, dtype)
    return on.product(left, adjoint(X.right), dtype)


def factors(on: Kernels, X: Inverse, turned: bool, width: int, dtype: Any, route: Any) -> Any:
    """(L, R) with A⁺ = LR*, padded with zero columns to the given width."""
    xp, (L, R, _) = on.xp, X
    if R is None or route is Route.gram:  # rounding (A*A)⁺ or applying it would cost κ²·eps
        one = np.finfo(dtype).dtype.type(1)
        L, R = xp.eye(len(L), dtype=dtype), adjoint(dense(on, X, one, False, dtype))
    L, R = (
        xp.pad(M, ((0, 0), (0, width - M.shape[1]))) if M.shape[1] < width else M for M in (L, R)
    )
    return (R.conj(), L.conj()) if turned else (L, R)


@jax.named_scope("solution")
def solution(
    on: Kernels, X: Inverse, A: Any, B: Any, turned: bool, root: Any, route: Any, refined: bool
) -> Any:
    """A⁺B. An explicit inverse leaves a residual of κ·eps or more, so it is refined."""
    xp, (left, right, _) = on.xp, X
    damping = 0 if root is None or route is not Route.gram else root.astype(left.dtype) ** 2

    def corrected(r: Any, inner: Any) -> tuple[Any, Any]:
        """The step for a residual r, and the part of it that damping acts on."""
        if not turned and right is not None:
            r = adjoint(on.dot(adjoint(r), right))
        z = on.dot(left.T if turned else left, r.astype(left.dtype) - damping * inner)
        step = z.astype(B.dtype)
        if turned and right is not None:
            step = on.dot(right, step.conj()).conj()
        return step, inner + z

    def residual(x: Any) -> Any:
        return B - (on.dot(x.T, A).T if turned else on.dot(A, x))

    def refine(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, inner, r, last, number, _ = state
        step, inner = corrected(r, inner)
        new = residual(x + step)
        change = on.norm(new - r, axis=0)
        gaining = (change > eps(B) * on.norm(B, axis=0)) & (2 * change < last)
        return x + step, inner, new, change, number + 1, gaining.any() & (number < _MAX_REFINEMENTS)

    x, inner = corrected(B, 0)
    if not refined or route is Route.sketch or route is Route.subspace:
        return x
    if root is not None and route is not Route.gram:  # X alone does not give a damped residual
        return x
    if route is Route.svd:
        return x + corrected(residual(x), inner)[0]
    change = xp.full(B.shape[1], xp.inf, x.real.dtype)
    start = x, inner, residual(x), change, xp.int32(0), xp.bool_(True)
    return on.while_loop(lambda state: state[-1], refine, start)[0]
