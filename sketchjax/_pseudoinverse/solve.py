"""One matrix from input to result: scaling, orientation and status."""

import enum
from typing import Any, NamedTuple

import numpy as np

from sketchjax._kernels import Kernels
from sketchjax._kernels.lsqr import Map
from sketchjax._linalg import adjoint, eps
from sketchjax._operands import Operator
from sketchjax._pseudoinverse import forms, preconditioned, scaling
from sketchjax._pseudoinverse.inverse import Filter, Inverse, Route
from sketchjax._pseudoinverse.iteration import MAX_STEPS, by_iteration
from sketchjax._pseudoinverse.routes import Routes
from sketchjax._pseudoinverse.sketch import by_bounded_sketch
from sketchjax._status import Status


class Form(enum.Enum):
    """How A⁺ is wanted."""

    dense = enum.auto()
    factors = enum.auto()  # (L, R) with A⁺ = scale·LR*, as wide as the rank could be
    compact = enum.auto()  # the same, about as wide as the rank is; on the host only
    solution = enum.auto()  # A⁺B


class Options(NamedTuple):
    form: Form
    hermitian: bool = False
    max_rank: int | None = None
    review: bool = False  # on the host, warn if the scales of the columns decided the cut-off
    iterate: bool = False  # try the iteration first
    direct: bool = True  # arrays as large as A⁺ are affordable

    def width(self, shape: tuple[int, ...]) -> int:
        return min(*shape, self.max_rank or min(shape))

    def shapes(self, A: Any, B: Any) -> list[tuple[int, int]]:
        """Those of the arrays in a result's value."""
        (m, n), k = A.shape, self.width(A.shape)
        if self.form is Form.solution:
            return [(n, B.shape[1])]
        return [(n, m)] if self.form is Form.dense else [(n, k), (m, k)]


class Result(NamedTuple):
    value: tuple[Any, ...]  # NaN after a failure, except that factors are always finite
    scale: Any
    rank: Any
    status: Any
    route: Any


def hermitian_part(A: Any) -> Any:
    return A if isinstance(A, Operator) else A / 2 + A.conj().T / 2


def _asymmetry(on: Kernels, A: Any) -> Any:
    """An estimate of ‖A − A*‖_F / ‖A‖_F."""
    V = on.random(0, (A.shape[1], 4), A.dtype)
    image = on.dot(A, V)
    return on.norm(image - adjoint(on.dot(adjoint(V), A))) / on.xp.maximum(on.norm(image), 1e-30)


def _unit_columns(on: Kernels, B: Any) -> tuple[Any, Any]:
    """(B with finite columns near 1 in size, the powers of two that undo it or else NaN)."""
    xp, largest = on.xp, abs(B).max(axis=0, initial=0)[None, :]
    finite, limit = xp.isfinite(largest), np.finfo(B.dtype).maxexp - 2
    sizes = xp.ldexp(xp.ones_like(largest), xp.clip(xp.frexp(largest)[1], -limit, limit))
    return xp.where(finite, B / sizes, 0), xp.where(finite, sizes, xp.nan)


def solve(
    on: Kernels, A: Any, cut: Filter, seed: Any, B: Any, options: Options, widen: bool
) -> Result:
    """A⁺ in the form asked for. With `widen`, Gram matrices are in double precision."""
    xp, (m, n), dtype, form = on.xp, A.shape, A.dtype, options.form
    wide = np.promote_types(dtype, np.float64) if widen else dtype
    width, turned = options.width(A.shape), m < n
    scale, finite = on.safe_scale(A)
    skew = _asymmetry(on, on.viewed(A, scale)) if options.hermitian else 0
    status = xp.where(skew > eps(A) ** 0.5, Status.not_hermitian, Status.success)
    valid = (cut.rtol >= 0) & (cut.atol >= 0) & (cut.root is None or cut.root >= 0)
    status = xp.where(valid, status, Status.invalid_input)
    status = xp.int32(xp.where(finite, status, Status.nonfinite_input))
    B, sizes = (None, None) if B is None else _unit_columns(on, B)

    # Damping far above A only divides the answer, so most of it is taken out to keep it in range.
    root, factor = None, scale
    if cut.root is not None:
        root = xp.minimum(cut.root * scale, 2.0 ** (np.finfo(dtype).maxexp // 4))
        share = xp.where(root < cut.root * scale, root / scale / xp.where(root > 0, cut.root, 1), 1)
        factor = scale * share * share
    own = Filter(cut.rtol, cut.atol * scale, root)

    def solved(x: Any, rank: Any, route: Any, status: Any = status) -> Result:
        x = xp.where(status == Status.success, x * factor * sizes, xp.nan)
        return Result((x,), scale, xp.int32(rank), xp.int32(status), xp.int32(route))

    def nothing() -> Result:
        fill = xp.nan if form in (Form.dense, Form.solution) else 0
        fill = xp.where(status == Status.success, 0, fill)
        value = tuple(xp.full(shape, fill, dtype) for shape in options.shapes(A, B))
        return Result(value, scale, xp.int32(0), status, xp.int32(Route.none))

    def directly() -> Result:
        M = A
        if options.hermitian:
            M = on.cond(skew > 8 * eps(A), lambda: hermitian_part(A), lambda: A)
        M = on.viewed(M, scale) if options.max_rank else on.prepare(M, scale, form is Form.solution)
        tall = M.T if turned else M

        def finish(X: Inverse, route: Any, status: Any = status) -> Result:
            def apply(B: Any, refine: bool = False) -> Any:
                return forms.solution(on, X, tall, B, turned, root, route, refine)

            k = width
            if route is Route.sketch and form is not Form.factors:
                # Whole blocks, so that code which uses the factors seldom compiles anew.
                block = 1 if form is not Form.compact else 128 if width >= 1024 else 64
                k = on.size(xp.maximum(-(-X.rank // block), 1) * block, X.left.shape[1])
                X = Inverse(X.left[:, :k], X.right[:, :k], X.rank)
            if (
                options.review
                and not on.COMPILES
                and root is None
                and X.rank < width
                and not status
            ):
                scaling.review(M, apply, cut.rtol, width - X.rank)
            if form is Form.solution:
                return solved(apply(B, True), X.rank, route, status)
            if form is Form.dense:
                value: tuple[Any, ...] = (forms.dense(on, X, factor, turned, dtype),)
            else:
                L, R = forms.factors(on, X, turned, k, dtype, route)
                value = L if root is None else L * (factor / scale), R
            return Result(value, scale, X.rank, status, xp.int32(route))

        def rescue() -> tuple[Result, Any]:
            x, ok = preconditioned.by_preconditioning(on, tall, B, turned, own, seed)
            return solved(x, width, Route.preconditioned), ok

        if options.max_rank is not None:
            X, outcome = by_bounded_sketch(on, tall, own, seed, wide, width)
            return finish(X, Route.subspace, outcome)
        refined = form is Form.solution
        rescued = refined and not on.is_sparse(M) and preconditioned.pays(M.shape, B.shape[1])
        routes = Routes(
            on, own, seed, options.hermitian, wide, finish, rescue if rescued else None, refined
        )
        return routes.solve(tall)

    def iteratively() -> Result:
        stacked = B if root is None else xp.vstack([B, xp.zeros((n, B.shape[1]), dtype)])
        limit = min(MAX_STEPS, max(width // 4, 200)) if options.direct else MAX_STEPS
        x, ok = by_iteration(on, Map.of(on, on.viewed(A, scale), root), stacked, own, eps(A), limit)
        result = solved(x, -1, Route.iteration, xp.where(ok, Status.success, Status.max_steps))
        return on.unless(ok, result, lambda _: directly()) if options.direct else result

    if not width:
        return nothing()
    return on.cond(status == Status.success, iteratively if options.iterate else directly, nothing)
