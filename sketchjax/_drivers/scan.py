"""A fixed number of steps, as a `lax.scan`."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from sketchjax._arguments import step_count
from sketchjax._drivers import compact
from sketchjax._drivers.problem import Inputs, Problem, Solution, as_inputs
from sketchjax._linalg import compiled, control, precise
from sketchjax._operands import compiler_placed
from sketchjax._operands.closures import close
from sketchjax._status import Status, first_failure


def _checkpointed_scan(body: Callable, state: PyTree, keys: PRNGKeyArray) -> tuple[PyTree, PyTree]:
    """`lax.scan` whose reverse pass stores about 2√steps states."""
    length = math.isqrt(len(keys)) or 1
    whole = len(keys) // length * length
    step = jax.checkpoint(body)
    segment = jax.checkpoint(lambda state, keys: control.scan(step, state, keys))
    state, first = control.scan(segment, state, keys[:whole].reshape(-1, length, *keys.shape[1:]))
    state, rest = segment(state, keys[whole:])
    return state, jax.tree.map(
        lambda a, b: jnp.concatenate([a.reshape(whole, *b.shape[1:]), b]), first, rest
    )


def _iterate(
    problem: Problem, keys: PRNGKeyArray, record: Callable[[Array], PyTree] | None, checkpoint: bool
) -> tuple[Array, PyTree]:
    A, method = problem.A, problem.method

    def body(state: PyTree, key: PRNGKeyArray) -> tuple[PyTree, PyTree]:
        if not problem.empty:
            state = method.step(key, state, A)
        if record is None:
            return state, None
        unscale = jnp.where(problem.admitted, problem.unscale, jnp.nan)
        return state, record(problem.iterate(state).reshape(problem.shape) * unscale)

    scan = _checkpointed_scan if checkpoint and len(keys) else control.scan
    state, history = scan(body, method.init(A, problem.x0), keys)
    return problem.iterate(state), history


@eqx.filter_custom_jvp
def _iterate_compactly(problem: Problem, keys: PRNGKeyArray, checkpoint: bool) -> Array:
    return compact.iterate(problem, keys)


@_iterate_compactly.def_jvp
@precise
def _iterate_compactly_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    # The QR behind the compact form has no derivative at a rank-deficient A; the steps do.
    problem, keys, checkpoint = primals

    def plainly(problem: Problem) -> Array:
        return _iterate(problem, keys, None, checkpoint)[0]

    return eqx.filter_jvp(plainly, (problem,), (tangents[0],))


@compiled
def _run(
    key: PRNGKeyArray,
    inputs: Inputs,
    steps: int,
    record: Callable[[Array], PyTree] | None,
    checkpoint: bool,
) -> Solution:
    problem, keys = Problem(inputs), jax.random.split(key, steps)
    if record is None and compact.pays(problem, steps):
        X, history = _iterate_compactly(problem, keys, checkpoint), None
    else:
        X, history = _iterate(problem, keys, record, checkpoint)
    residual = problem.goal.residual(X, problem.A)
    status = first_failure(
        (problem.goal.unreachable(problem.A), Status.inconsistent),
        (~jnp.isfinite(residual), Status.diverged),
    )
    return problem.solution(X, status, jnp.int32(steps), residual, history)


@compiler_placed
def run(
    key: PRNGKeyArray,
    A: Any,
    method: Any,
    steps: int,
    *,
    x0: Any = None,
    b: Any = None,
    record: Callable[[Array], PyTree] | None = None,
    checkpoint: bool = False,
) -> Solution:
    """Take a fixed number of steps. Derivatives are those of the steps as computed.

    `success` here means that the input was valid and the iterates stayed finite. Read
    `residual` to see how far they got, or use `converge`. With the status `inconsistent`, the
    iterates are still returned.

    For SATAX on a very tall A, or XAATS on a very wide one, a long run without `record` takes
    the same steps on a small square factor, so that their cost ignores the long side.

    Args:
        key: Step k uses `jax.random.split(key, steps)[k]`.
        A: An m×n matrix.
        method: A `Method`, or any object with `init(A, x0)` and `step(key, state, A)`.
        steps: How many steps; static under `jit`.
        x0: The start, used as it is. By default the method's own.
        b: A vector, or a matrix of several. The limit is then A⁺b. For `Kaczmarz`,
            `CoordinateDescent`, `SATAX`, `WithMemory`, and momentum or orders on them.
        record: A function of X, called after each step to fill `history`.
        checkpoint: Recompute steps in the reverse pass, and so store about 2√steps iterates.

    Examples:
        >>> A = jnp.array([[2.0, 0.0, 1.0], [0.0, 1.0, 1.0]])
        >>> method = sj.SATAX(sj.sketches.Gaussian(1))
        >>> sol = sj.run(jax.random.key(0), A, method, 200, record=jnp.linalg.norm)
        >>> sol.history.shape, bool(sol.residual < 1e-5)
        ((200,), True)
    """
    if record is not None and not callable(record):
        raise TypeError(f"record must be a function of X, got {type(record).__name__}.")
    inputs = as_inputs(A, method, x0, b)
    if record is not None:
        record = close(record, jax.ShapeDtypeStruct(inputs.shape(), inputs.A.dtype))
    return _run(key, inputs, step_count(steps, "steps"), record, checkpoint)
