"""The order in which routes are tried. Each hands over to a safer one if its check fails."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from jaxtyping import Array

from sketchjax._linalg import is_traced
from sketchjax._operands import Matrix
from sketchjax._pseudoinverse import gram, lapack, lu, sketch
from sketchjax._pseudoinverse.control import at_size, attempt_if, branch
from sketchjax._pseudoinverse.inverse import Attempt, Inverse, Route

_T = TypeVar("_T")


def is_tiny(shape: tuple[int, ...]) -> bool:
    """Whether LAPACK's SVD is too quick for anything else to be worth compiling."""
    return min(shape) <= 8 or max(shape) * min(shape) ** 2 <= 64**3


def _ladder(width: int, blocks: int, rungs: int) -> list[int]:
    """At most `rungs` sizes in whole blocks, in geometric steps up to the capacity.

    Under `jit` the rank is unknown, so the last steps are compiled for each of these sizes.
    """
    return sorted({width * round(blocks ** (i / (rungs - 1))) for i in range(rungs)})


class Routes(NamedTuple, Generic[_T]):
    """The routes for a finite A of safe scale with m ≥ n.

    `finish(X, rank, route)` turns the winner's result into a form that all routes share.
    """

    A: Matrix
    rtol: Array
    seed: Array
    hermitian: bool
    finish: Callable[[Inverse, Array, Route], _T]

    def solve(self) -> _T:
        if is_tiny(self.A.shape):
            return self._svd()
        return self._sketch() if self.A.shape[1] >= sketch.MIN_SIZE else self._high_rank()

    def _accept(self, attempt: Attempt, route: Route, otherwise: Callable[[], _T]) -> _T:
        X, rank, passed = attempt
        return branch(passed, lambda: self.finish(X, rank, route), otherwise)

    def _sketch(self) -> _T:
        A, rtol, seed = self.A, self.rtol, self.seed
        V, complete = sketch.row_space(A, seed)
        blocks, width = V.rows.shape[:2]
        if not is_traced(complete):
            blocks = max(int(V.count), 1)
        used = V.count * width

        def project() -> sketch.Projection:
            first = sketch.project(A, V, rtol, seed, blocks)
            rows, rank, passed = branch(
                first.passed,
                lambda: (first.Z.rows, first.rank, first.passed),
                lambda: at_size(
                    used, _ladder(width, blocks, 4), lambda k: sketch.truncate(V, first, rtol, k)
                ),
            )
            return first._replace(Z=first.Z._replace(rows=rows), rank=rank, passed=passed)

        def finish(size: int) -> _T:
            return self.finish(sketch.assemble(X.Z, X.Q, size), X.rank, Route.sketch)

        X, passed = attempt_if(complete, project, lambda result: result.passed)
        sizes = _ladder(width, blocks, 12)
        return branch(passed, lambda: at_size(used, sizes, finish), self._high_rank)

    def _high_rank(self) -> _T:
        if self.A.shape[0] > self.A.shape[1]:
            return self._gram()
        return self._accept(lu.attempt(self.A, self.rtol, self.seed), Route.lu, self._gram)

    def _gram(self) -> _T:
        A, rtol, seed = self.A, self.rtol, self.seed
        G, full = gram.factorize(A, seed)
        factor = branch(full.usable, lambda: full, lambda: gram.deflate(A, G, full.top, rtol, seed))
        first, passed = attempt_if(
            factor.usable, lambda: gram.invert(A, factor, rtol, seed), lambda r: r.attempt.passed
        )

        def refine() -> _T:
            worthwhile = factor.usable & (first is not None and first.refinable)
            second, passed = attempt_if(
                worthwhile, lambda: gram.refine(A, first, seed), lambda r: r.passed
            )
            return branch(passed, lambda: self.finish(*second[:2], Route.gram), self._qr)

        def finish() -> _T:
            return self.finish(Inverse(first.attempt.inverse.left, A), factor.rank, Route.gram)

        return branch(passed, finish, refine)

    def _qr(self) -> _T:
        m, n = self.A.shape
        if 4 * m < 5 * n:  # too near square for a QR to pay before an SVD
            return self._svd()
        attempt, R = lapack.by_qr(self.A, self.rtol, self.seed)

        def truncate() -> _T:
            X, rank, _ = lapack.by_svd_of_triangle(attempt.inverse.right, R, self.rtol)
            return self.finish(X, rank, Route.svd)

        return self._accept(attempt, Route.qr, truncate)

    def _svd(self) -> _T:
        X, rank, _ = lapack.by_svd(self.A, self.rtol, self.hermitian)
        return self.finish(X, rank, Route.svd)
