"""A⁺B on the host: the iteration, or one of pinv's routes with iterative refinement."""

import numpy as np
from numpy.typing import NDArray

from sketchjax._least_squares.options.weights import unit_columns
from sketchjax._least_squares.routes.iteration import by_iteration, step_limit
from sketchjax._least_squares.routes.preconditioned import by_preconditioning, pays
from sketchjax._least_squares.routes.substitution import by_substitution
from sketchjax._linalg import adjoint, eps, lengths
from sketchjax._linalg.lsqr import Map
from sketchjax._pseudoinverse.host.kernels.blas import adjoint_dot, dot
from sketchjax._pseudoinverse.host.one_matrix import Solve
from sketchjax._pseudoinverse.host.root_form import Inverse
from sketchjax._pseudoinverse.host.small_batches import Stack, batch_dot
from sketchjax._pseudoinverse.problem import Options, Problem, Result, Route
from sketchjax._status import Status

_MAX_REFINEMENTS = 12  # a guard: each must halve the change, and two or three are usual


def _refined(solve: Solve, X: Inverse, B: NDArray) -> NDArray:
    """An explicit inverse leaves a residual of κ·eps or more, and a Gram matrix κ²·eps.

    For a wide A this solves the conjugate problem T*x = B, as x = Ty with (T*T + λI)y = B.
    """
    T, W, damping = solve.tall, X.root, float(solve.cut.root or 0) ** 2
    B = B.conj() if solve.transposed else B
    x, y = (np.zeros((size, B.shape[1]), B.dtype) for size in (solve.A.shape[1], len(W)))
    r, last = B, np.full(B.shape[1], np.inf)
    steps = {Route.sketch: 0, Route.subspace: 0, Route.svd: 1}.get(X.route, _MAX_REFINEMENTS)
    for number in range(steps + 1):
        if solve.transposed:
            z = adjoint_dot(W, r - damping * y)
            x, y = x + X.right_times(z).astype(B.dtype), y + dot(W, z) if damping else y
        else:
            z = X.right_adjoint_times(r)
            y = y + dot(W, z - damping * adjoint_dot(W, y) if damping and number else z)
            x = y.astype(B.dtype)
        if number == steps:
            break
        earlier, r = r, B - (adjoint_dot(T, x) if solve.transposed else dot(T, x))
        change = lengths(r - earlier)
        if number and not ((change > eps(B) * lengths(B)) & (2 * change < last)).any():
            break
        last = change if number else last
    return x.conj() if solve.transposed else x


def solution(problem: Problem, options: Options, _: NDArray | None) -> Result:
    solve, (B, sizes) = Solve(problem, options), unit_columns(problem.B)
    if not solve.solvable:
        return solve.unsolved(B.shape[1])
    A, cut = solve.A, solve.cut

    def finished(x: NDArray, result: Result) -> Result:
        factor = solve.scale * solve.share if result.status == Status.success else np.nan
        return result._replace(value=x * factor * sizes)

    def report(rank: int, route: Route, status: Status = Status.success) -> Result:
        return Result(None, None, None, solve.scale, rank, status, route, False)

    if options.iterate:
        sides = B if cut.root is None else np.pad(B, ((0, A.shape[1]), (0, 0)))
        x, holds = by_iteration(Map.of(A, cut.root, dot), sides, cut, eps(A), step_limit(options))
        if holds or not options.direct:
            status = Status.success if holds else Status.max_steps
            return finished(x, report(-1, Route.iteration, status))

    # A derivative needs the root itself, and neither substitution nor preconditioning has one.
    plain, n = not options.differentiated and cut.limit is None, A.shape[1]
    if options.triangular and plain and cut.root is None and not options.bounded:
        x = by_substitution(np.ascontiguousarray(A[:n]), B[:n], cut, solve.seed)
        if x is not None:
            return finished(x, report(n, Route.qr))
    X = solve.predicted(refined=not options.differentiated)
    if X is None and plain and isinstance(solve.A, np.ndarray) and pays(A.shape, B.shape[1]):
        sides = B.conj() if solve.transposed else B
        x = by_preconditioning(solve.tall, sides, solve.transposed, cut, solve.seed)
        if x is not None:
            x = x.conj() if solve.transposed else x
            return finished(x, report(options.width, Route.preconditioned))
    X, result = solve.reviewed(X or solve.fallback())
    return finished(_refined(solve, X, B), result)


def solutions(problem: Problem, options: Options) -> Result:
    """The same for many small matrices."""
    stack = Stack(problem, options)
    T, W, R, B = stack.T, stack.W, stack.R, stack.widened(problem.B)
    if R is None:
        x = batch_dot(W, batch_dot(adjoint(W), B if stack.dual else batch_dot(adjoint(T), B)))
        x = batch_dot(T, x) if stack.dual else x
    else:  # with no precision to spare, one step of refinement
        left, right = (R, W) if stack.dual else (W, R)
        z = batch_dot(adjoint(right), B)
        x = batch_dot(left, z)
        step = batch_dot(adjoint(right), B - batch_dot(adjoint(T) if stack.dual else T, x))
        if stack.damping is not None:
            step -= stack.damping[:, None, None] * batch_dot(adjoint(W), batch_dot(W, z))
        x += batch_dot(left, step)
    np.copyto(x, np.nan, where=np.isinf(x))
    return stack.result(x)
