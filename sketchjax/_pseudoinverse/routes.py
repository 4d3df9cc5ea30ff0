"""The order in which routes are tried. Each hands over to a safer one if its check fails."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from sketchjax._linalg import is_traced
from sketchjax._operands import Matrix
from sketchjax._pseudoinverse import gram, lapack, lu, sketch
from sketchjax._pseudoinverse.control import at_size, attempt_if, branch
from sketchjax._pseudoinverse.inverse import Attempt, Inverse, Route

_T = TypeVar("_T")


def is_small(shape: tuple[int, ...]) -> bool:
    """Whether the SVD is so quick that only one cheap attempt, in one program, can beat it."""
    return max(shape) * min(shape) ** 2 < 256**3


def svd_only(shape: tuple[int, ...], hermitian: bool) -> bool:
    """Whether no attempt is worth it, so that a batch can go to LAPACK all at once."""
    m, n = max(shape), min(shape)
    if n <= 8 or (hermitian and is_small(shape)):
        return True
    # Square attempts are cheap enough to take a batch one by one, but only on a CPU.
    return m * n * n <= 64**3 and (m > n or jax.default_backend() != "cpu")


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
        if svd_only(self.A.shape, self.hermitian):
            return self._svd()
        if is_small(self.A.shape):
            return self._small()
        return self._sketch() if self.A.shape[1] >= sketch.MIN_SIZE else self._high_rank(np.False_)

    def _accept(self, attempt: Attempt, route: Route, otherwise: Callable[[], _T]) -> _T:
        X, rank, passed = attempt
        return branch(passed, lambda: self.finish(X, rank, route), otherwise)

    def _small(self) -> _T:
        A, rtol, seed = self.A, self.rtol, self.seed
        if A.shape[0] == A.shape[1]:
            return self._accept(lu.attempt_small(A, rtol), Route.lu, self._svd)
        _, factor = gram.factorize(A, seed)
        first, passed = self._invert(factor, factor.usable)
        return branch(passed, lambda: self._finish_gram(first), self._svd)

    def _sketch(self) -> _T:
        A, rtol, seed = self.A, self.rtol, self.seed
        V, complete, steep = sketch.row_space(A, seed)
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
        return branch(passed, lambda: at_size(used, sizes, finish), lambda: self._high_rank(steep))

    def _high_rank(self, steep: Any) -> _T:
        if self.A.shape[0] > self.A.shape[1]:
            return self._gram(steep)
        attempt = lu.attempt(self.A, self.rtol, self.seed)
        return self._accept(attempt, Route.lu, lambda: self._gram(steep))

    def _gram(self, steep: Any) -> _T:
        A, rtol, seed = self.A, self.rtol, self.seed

        def factorize() -> gram.Cholesky:
            G, full = gram.factorize(A, seed)
            return branch(
                full.usable, lambda: full, lambda: gram.deflate(A, G, full.top, rtol, seed)
            )

        factor, usable = attempt_if(~steep, factorize, lambda result: result.usable)
        first, passed = self._invert(factor, usable)

        def refine() -> _T:
            worthwhile = usable & (first is not None and first.refinable)
            second, passed = attempt_if(
                worthwhile, lambda: gram.refine(A, first, seed), lambda r: r.passed
            )
            return branch(passed, lambda: self.finish(*second[:2], Route.gram), self._qr)

        return branch(passed, lambda: self._finish_gram(first), refine)

    def _invert(self, factor: gram.Cholesky, usable: Array) -> tuple[gram.Inversion, Array]:
        return attempt_if(
            usable,
            lambda: gram.invert(self.A, factor, self.rtol, self.seed),
            lambda result: result.attempt.passed,
        )

    def _finish_gram(self, result: gram.Inversion) -> _T:
        X, rank, _ = result.attempt
        return self.finish(Inverse(X.left, self.A), rank, Route.gram)

    def _qr(self) -> _T:
        m, n = self.A.shape
        if 4 * m < 5 * n:  # too near square for a QR to pay before an SVD
            return self._svd()
        attempt, R = lapack.by_qr(self.A, self.rtol, self.seed)

        def truncate() -> _T:
            X, rank, _ = lapack.by_svd_of_triangle(attempt, R, self.rtol)
            return self.finish(X, rank, Route.svd)

        return self._accept(attempt, Route.qr, truncate)

    def _svd(self) -> _T:
        X, rank, _ = lapack.by_svd(self.A, self.rtol, self.hermitian)
        return self.finish(X, rank, Route.svd)
