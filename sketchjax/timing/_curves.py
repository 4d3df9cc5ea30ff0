"""A method's progress against the clock and against flops, with compilation left out."""

import math
import time
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from sketchjax._drivers.set_up import ScaledProblem, as_inputs
from sketchjax._linalg import default_rtol, eps, lapack, norm, precise, probes, safe_divide
from sketchjax._operands import MatrixLike, Values, as_matrix, dense
from sketchjax._protocol import MethodLike, goal_of
from sketchjax._status import Status

_PROBES = 32  # which measure a residual to about 12%
_GROWTH = 1.15  # of the step count between two points
_BRIEF = 2**22  # entries; below it, a first step's one-off costs would show, so it is rehearsed
_FLOOR = 30  # in eps: a smaller residual is rounding error, and the curve ends
_MOST_CALLS = 50  # the best time of more is no better


def warm_time(function: Callable[[], PyTree], seconds: float = 1.0) -> tuple[PyTree, float]:
    """A function's result, and its best time over at least one call after the first."""
    times: list[float] = []
    result = jax.block_until_ready(function())
    while sum(times) < seconds and len(times) < _MOST_CALLS:
        del result
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return result, min(times)


def svd_reference(A: MatrixLike) -> tuple[Array, float]:
    """A⁺ by the SVD, and the seconds that takes when warm."""
    M, pinv = dense(as_matrix(A)), jax.jit(precise(lapack.svd_pinv))
    return warm_time(lambda: pinv(M, default_rtol(M)), 0.2)


@eqx.filter_jit(donate="all-except-first")
@precise
def _advance(fixed: tuple[PRNGKeyArray, ScaledProblem, Array, Array], state: PyTree) -> PyTree:
    key, problem, first, last = fixed
    return problem.stepper(key)(state, first, last)


@eqx.filter_jit
@precise
def _measure(problem: ScaledProblem, state: PyTree, reference: Array) -> tuple[Array, Array]:
    A, X, goal = problem.A, problem.iterate(state), goal_of(problem.method)
    image = A @ probes(0, (A.shape[1], _PROBES), A.dtype)
    limit = reference / problem.unscale if goal.degree else None
    error = jnp.array(jnp.nan) if limit is None else safe_divide(norm(X - limit), norm(limit))
    return goal.residual(X, A, image), error


def curve(
    key: PRNGKeyArray,
    A: MatrixLike,
    method: MethodLike,
    reference: Array,
    seconds: float,
    x0: Values | None = None,
) -> Iterator[dict[str, float]]:
    """Points along one run, until `seconds` are spent or the residual is at rounding level.

    Only the steps are on the clock. The residual is measured on 32 random vectors. `reference`
    is A⁺. A point has the entries step, seconds, flops, residual, residual_to_initial and error.
    """
    problem = eqx.filter_jit(precise(lambda inputs: ScaledProblem(inputs)))(
        as_inputs(A, method, x0)
    )
    if not problem.admitted:
        raise ValueError(Status(int(problem.status)).message)
    state = jax.tree.map(jnp.array, problem.method.init(problem.A, problem.x0))
    if reference.size < _BRIEF:
        spare = jax.tree.map(jnp.array, state)
        jax.block_until_ready(_advance((key, problem, jnp.int32(0), jnp.int32(1)), spare))
    steps, stop, elapsed, flops, initial = 0, 0, 0.0, 0.0, None
    while True:
        fixed = key, problem, jnp.int32(steps), jnp.int32(stop)
        start = time.perf_counter()
        state = jax.block_until_ready(_advance(fixed, state))
        elapsed += (time.perf_counter() - start) * (stop > steps)  # the empty first call compiles
        flops += (stop - steps) * problem.method.step_flops(problem.A, (steps + stop) // 2)
        steps, (residual, error) = stop, map(float, _measure(problem, state, reference))
        initial = initial or residual or 1.0
        measures = {"residual": residual, "residual_to_initial": residual / initial, "error": error}
        yield {"step": steps, "seconds": elapsed, "flops": flops} | measures
        if elapsed >= seconds or not _FLOOR * eps(reference) < residual < math.inf:
            return
        affordable = steps * (seconds - elapsed) / elapsed if elapsed else 1
        stop = steps + max(1, min(int((_GROWTH - 1) * steps), math.ceil(affordable)))
