"""The choice of route, for a finite A of safe scale with m ≥ n.

    if                                    route     if that does not hold
    A is tiny                             svd
    the probe finds a rank up to n/2      sketch    as below, for its shape
    A is square                           lu        svd
    A is tall                             gram      svd, or in A's own precision: qr

`qr` reduces A to a triangle, and ends in the SVD of that if it cannot invert it. `lu` and
`gram` give up after their first factorisation where its pivots show that they will not hold.
"""

import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

from sketchjax._kernels import Kernels
from sketchjax._linalg import adjoint
from sketchjax._pseudoinverse.gram import by_gram
from sketchjax._pseudoinverse.inverse import Filter, Route
from sketchjax._pseudoinverse.lu import by_lu
from sketchjax._pseudoinverse.probe import capacity, is_steep, probe
from sketchjax._pseudoinverse.qr import by_qr
from sketchjax._pseudoinverse.sketch import by_sketch
from sketchjax._pseudoinverse.svd import by_svd
from sketchjax._status import Status

_T = TypeVar("_T")
_SHARES = 0.4, 0.8, 1  # of the probe's capacity: under jit, the sketch route is compiled for each
_PROBED = 192  # with fewer columns, two blocks of the probe cost as much as a whole route


def is_small(shape: tuple[int, ...]) -> bool:
    """Whether the SVD takes about a millisecond at most."""
    return max(shape) * min(shape) ** 2 <= 128**3


def is_tiny(shape: tuple[int, ...], hermitian: bool) -> bool:
    """Whether no other route could beat LAPACK's."""
    m, n = max(shape), min(shape)
    return n <= 8 or (hermitian and is_small(shape)) or (m > n and m * n * n <= 64**3)


class Routes(NamedTuple, Generic[_T]):
    """`finish(X, route)` turns a route's result into a form that all routes share."""

    on: Kernels
    cut: Filter
    seed: Any
    hermitian: bool
    wide: Any  # the dtype of Gram matrices
    finish: Callable[..., _T]
    rescue: Callable[[], tuple[_T, Any]] | None = None  # a way round QR, for a solution
    refined: bool = False

    def solve(self, A: Any) -> _T:
        on = self.on
        if is_tiny(A.shape, self.hermitian):
            return self.finish(by_svd(on, on.dense(A), self.cut, self.hermitian), Route.svd)
        result, ok = self._high_rank(A) if A.shape[1] < _PROBED else self._predicted(A)
        if self.rescue is not None:
            result, ok = on.unless(ok, (result, ok), lambda _: self.rescue())  # type: ignore[misc]
        return on.unless(ok, result, lambda _: self._fallback(on.dense(A)))

    def _predicted(self, A: Any) -> tuple[_T, Any]:
        on, n = self.on, A.shape[1]
        look = functools.partial(probe, on, cut=self.cut, seed=self.seed, wide=self.wide)
        if not on.COMPILES and not on.is_sparse(A) and len(A) >= 16 * n:
            # Some of the rows can rule out a low rank. Under jit this would compile twice.
            found = look(A[:: len(A) // (2 * n)].copy())
            if not found.low_rank:
                return self._high_rank(A, is_steep(on, found))
        found, (blocks, width) = look(A), capacity(n)

        def sketch(size: int) -> tuple[_T, Any]:
            V = adjoint(found.rows.reshape(-1, n)[:size])
            X, status = by_sketch(on, A, V, self.cut, self.seed, self.wide, found.sweeps)
            return self.finish(X, Route.sketch), status == Status.success

        sizes = sorted({min(128, blocks * width), *(round(f * blocks) * width for f in _SHARES)})
        return on.cond(
            found.low_rank,
            lambda: on.at_size(found.blocks * width, sizes, sketch),
            lambda: self._high_rank(A, is_steep(on, found)),
        )

    def _high_rank(self, A: Any, steep: Any = None) -> tuple[_T, Any]:
        on, (m, n) = self.on, A.shape
        if m == n and (self.cut.root is None or self.wide == A.dtype):
            X, ok = by_lu(on, on.dense(A), self.cut, self.seed)
            return on.attempt(ok, lambda: (self.finish(X, Route.lu), ok))

        def gram() -> tuple[_T, Any]:
            finish = functools.partial(self.finish, route=Route.gram)
            return by_gram(on, A, self.cut, self.seed, self.wide, finish, self.refined)

        regardless = steep is None or self.wide != A.dtype or on.is_sparse(A)
        return gram() if regardless else on.attempt(~steep, gram)

    def _fallback(self, A: Any) -> _T:
        on, (m, n) = self.on, A.shape
        if m == n:
            return self.finish(by_svd(on, A, self.cut, on.is_hermitian(A)), Route.svd)
        if self.wide != A.dtype:
            return self.finish(by_svd(on, A, self.cut, False), Route.svd)
        return self.finish(*by_qr(on, A, self.cut, self.seed))
