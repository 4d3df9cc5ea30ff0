"""A⁺B in JAX alone: the iteration, or one of pinv's routes with iterative refinement."""

import jax.numpy as jnp
from jaxtyping import Array

from sketchjax._least_squares.options.weights import unit_columns
from sketchjax._least_squares.routes.iteration import by_iteration, step_limit
from sketchjax._linalg import adjoint, control, eps
from sketchjax._linalg.lsqr import Map
from sketchjax._pseudoinverse.problem import Options, Problem, Result, Route
from sketchjax._pseudoinverse.staged.one_matrix import Solve
from sketchjax._pseudoinverse.staged.root_form import Inverse
from sketchjax._status import Status, first_failure


def _refined(solve: Solve, X: Inverse, B: Array) -> Array:
    """For a wide A this solves the conjugate problem T*x = B, as x = Ty with (T*T + λI)y = B."""
    T, W, R, root = solve.tall, X.root, X.right, solve.cut.root

    def primal(_: Array, x: Array) -> Array:
        z = B - T @ x if R is None else adjoint(R) @ (B - T @ x)
        return x + W @ (z if root is None else z - root**2 * (adjoint(W) @ x))

    if not solve.transposed:
        return control.fori_loop(0, X.refinements, primal, W @ (B if R is None else adjoint(R) @ B))
    assert R is not None  # only a square X has none

    def dual(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        x, y = pair
        r = B.conj() - adjoint(T) @ x
        z = adjoint(W) @ (r if root is None else r - root**2 * y)
        return x + R @ z, y + W @ z

    z = adjoint(W) @ B.conj()
    return control.fori_loop(0, X.refinements, dual, (R @ z, W @ z))[0].conj()


def solution(problem: Problem, options: Options) -> Result:
    solve, (B, sizes) = Solve(problem, options), unit_columns(problem.B)
    A, cut = solve.A, solve.cut

    def directly() -> Result:
        return solve.result(lambda X: (_refined(solve, X, B), None), B.shape[1])

    def iteratively() -> Result:
        sides = B if cut.root is None else jnp.pad(B, ((0, A.shape[1]), (0, 0)))
        x, holds = by_iteration(Map.of(A, cut.root), sides, cut, eps(A), step_limit(options))
        refused = solve.status != Status.success
        status = first_failure((refused, solve.status), (~holds, Status.max_steps))
        rank, route = (jnp.where(refused, 0, jnp.int32(each)) for each in (-1, Route.iteration))
        result = Result(x, None, None, solve.scale, rank, status, route, jnp.array(False))
        return control.cond(holds, lambda: result, directly) if options.direct else result

    result = iteratively() if options.iterate else directly()
    factor = jnp.where(result.status == Status.success, solve.scale * solve.share, jnp.nan)
    return result._replace(value=result.value * factor * sizes)
