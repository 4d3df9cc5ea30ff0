"""Paige and Saunders's LSQR, on each column of a right-hand side."""

from collections.abc import Callable
from typing import Any, NamedTuple

from sketchjax._kernels import Kernels
from sketchjax._linalg import adjoint


class Map(NamedTuple):
    """A linear map and its adjoint."""

    forward: Callable[[Any], Any]
    backward: Callable[[Any], Any]

    @property
    def H(self) -> "Map":
        return Map(self.backward, self.forward)

    def after(self, first: "Map") -> "Map":
        return Map(
            lambda V: self.forward(first.forward(V)), lambda U: first.backward(self.backward(U))
        )

    @staticmethod
    def of(on: Kernels, A: Any, root: Any = None) -> "Map":
        """A, stacked on root·I if that is given."""
        plain, m = Map(lambda V: on.dot(A, V), lambda U: adjoint(on.dot(adjoint(U), A))), A.shape[0]
        if root is None:
            return plain
        return Map(
            lambda V: on.xp.concatenate([plain.forward(V), root * V]),
            lambda U: plain.backward(U[:m]) + root * U[m:],
        )


class Progress(NamedTuple):
    """Each number is an estimate, with one entry for each column."""

    x: Any
    residual: Any  # ‖b − Ax‖
    gradient: Any  # ‖A*(b − Ax)‖
    largest: Any  # about σ₁
    inverse: Any  # at most 1/σ, for the least σ met so far
    steps: Any
    active: Any


def lsqr(on: Kernels, A: Map, b: Any, done: Callable[[Progress], Any], limit: int) -> Progress:
    """Iterate from zero, and so towards the solution of least norm, until each column is done."""
    xp = on.xp

    def over(sizes: Any) -> Any:
        return 1 / xp.where(sizes > 0, sizes, 1)

    def unit(M: Any) -> tuple[Any, Any]:
        sizes = on.norm(M, axis=0)
        return M * over(sizes)[None, :], sizes

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        last, u, v, w, alpha, pivot = state
        u, beta = unit(A.forward(v) - u * alpha[None, :])
        largest = xp.maximum(last.largest, xp.hypot(alpha, beta))
        v, alpha = unit(A.backward(u) - v * beta[None, :])
        shrink = over(xp.hypot(pivot, beta))
        cos, sin = pivot * shrink, beta * shrink
        w = w * xp.where(last.active, shrink, 0)[None, :]
        x, residual = last.x + w * (cos * last.residual)[None, :], sin * last.residual
        inverse = xp.maximum(last.inverse, on.norm(w, axis=0))
        gradient = residual * alpha * abs(cos)
        new = Progress(x, residual, gradient, largest, inverse, last.steps + 1, last.active)
        new = new._replace(active=last.active & (gradient > 0) & ~done(new))
        return new, u, v, v - w * (sin * alpha)[None, :], alpha, -cos * alpha

    u, beta = unit(b)
    v, alpha = unit(A.backward(u))
    first = Progress(xp.zeros_like(v), beta, alpha * beta, alpha, 0 * alpha, xp.int32(0), alpha > 0)
    return on.while_loop(
        lambda state: state[0].active.any() & (state[0].steps < limit),
        step,
        (first, u, v, v, alpha, alpha),
    )[0]
