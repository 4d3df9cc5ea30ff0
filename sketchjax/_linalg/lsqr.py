"""Paige and Saunders's LSQR, on each column of a right-hand side in NumPy or in JAX."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from sketchjax._linalg import control
from sketchjax._linalg.basics import adjoint, lengths, namespace

Block: TypeAlias = Any  # NumPy's array or JAX's, throughout one solve


class Map(NamedTuple):
    """A linear map and its adjoint."""

    forward: Callable[[Block], Block]
    backward: Callable[[Block], Block]

    @property
    def H(self) -> "Map":
        return Map(self.backward, self.forward)

    def after(self, first: "Map") -> "Map":
        return Map(
            lambda V: self.forward(first.forward(V)), lambda U: first.backward(self.backward(U))
        )

    @staticmethod
    def of(A: Block, root: Block | None = None, dot: Callable = operator.matmul) -> "Map":
        """A, stacked on root·I if that is given."""
        plain, m = Map(lambda V: dot(A, V), lambda U: adjoint(dot(adjoint(U), A))), A.shape[0]
        if root is None:
            return plain
        return Map(
            lambda V: namespace(V).concatenate([plain.forward(V), root * V]),
            lambda U: plain.backward(U[:m]) + root * U[m:],
        )


class Progress(NamedTuple):
    """Each number is an estimate, with one entry for each column."""

    x: Block
    residual: Block  # ‖b − Ax‖
    gradient: Block  # ‖A*(b − Ax)‖
    largest: Block  # about σ₁
    inverse: Block  # at most 1/σ, for the least σ met so far
    steps: Block
    active: Block


class _Bidiagonalisation(NamedTuple):
    progress: Progress
    u: Block  # the last pair of Golub-Kahan vectors
    v: Block
    direction: Block
    alpha: Block
    pivot: Block


def lsqr(A: Map, b: Block, done: Callable[[Progress], Block], limit: int) -> Progress:
    """Iterate from zero, and so towards the solution of least norm, until each column is done."""
    xp = namespace(b)

    def over(sizes: Block) -> Block:
        return 1 / xp.where(sizes > 0, sizes, 1)

    def unit(M: Block) -> tuple[Block, Block]:
        sizes = lengths(M)
        return M * over(sizes)[None, :], sizes

    def step(state: _Bidiagonalisation) -> _Bidiagonalisation:
        last, u, v, w, alpha, pivot = state
        u, beta = unit(A.forward(v) - u * alpha[None, :])
        largest = xp.maximum(last.largest, xp.hypot(alpha, beta))
        v, alpha = unit(A.backward(u) - v * beta[None, :])
        shrink = over(xp.hypot(pivot, beta))
        cos, sin = pivot * shrink, beta * shrink
        w = w * xp.where(last.active, shrink, 0)[None, :]
        x, residual = last.x + w * (cos * last.residual)[None, :], sin * last.residual
        inverse = xp.maximum(last.inverse, lengths(w))
        gradient = residual * alpha * abs(cos)
        new = Progress(x, residual, gradient, largest, inverse, last.steps + 1, last.active)
        new = new._replace(active=last.active & (gradient > 0) & ~done(new))
        return _Bidiagonalisation(new, u, v, v - w * (sin * alpha)[None, :], alpha, -cos * alpha)

    def unfinished(state: _Bidiagonalisation) -> Block:
        return state.progress.active.any() & (state.progress.steps < limit)

    u, beta = unit(b)
    v, alpha = unit(A.backward(u))
    first = Progress(xp.zeros_like(v), beta, alpha * beta, alpha, 0 * alpha, xp.int32(0), alpha > 0)
    start = _Bidiagonalisation(first, u, v, v, alpha, alpha)
    return control.repeat_while(unfinished, step, start).progress
