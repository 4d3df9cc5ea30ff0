"""A fixed number of steps, as a `lax.scan`."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from sketchjax._arguments import step_count
from sketchjax._drivers import compact
from sketchjax._drivers.set_up import Inputs, ScaledProblem, Solution, as_inputs
from sketchjax._linalg import compiled, control, shortcut
from sketchjax._operands import MatrixLike, Values, compiler_placed
from sketchjax._operands.closures import close
from sketchjax._protocol import MethodLike, phases_of
from sketchjax._status import Status, first_failure


def _checkpointed_scan(body: Callable, state: PyTree, draws: PyTree) -> tuple[PyTree, PyTree]:
    """`lax.scan` whose reverse pass stores about 2√steps states."""
    steps = len(jax.tree.leaves(draws)[0])
    length = math.isqrt(steps)
    whole = steps // length * length
    step = jax.checkpoint(body)
    segment = jax.checkpoint(lambda state, draws: control.scan(step, state, draws))
    segments = jax.tree.map(lambda a: a[:whole].reshape(-1, length, *a.shape[1:]), draws)
    state, first = control.scan(segment, state, segments)
    state, rest = segment(state, jax.tree.map(lambda a: a[whole:], draws))
    return state, jax.tree.map(
        lambda a, b: jnp.concatenate([a.reshape(whole, *b.shape[1:]), b]), first, rest
    )


def _iterate(
    problem: ScaledProblem,
    keys: PRNGKeyArray,
    record: Callable[[Array], PyTree] | None,
    checkpoint: bool,
) -> tuple[Array, PyTree]:
    draw, apply = phases_of(problem.method, problem.A)

    def body(state: PyTree, drawn: PyTree) -> tuple[PyTree, PyTree]:
        state = apply(drawn, state)
        if record is None:
            return state, None
        unscale = jnp.where(problem.admitted, problem.unscale, jnp.nan)
        return state, record(problem.iterate(state).reshape(problem.shape) * unscale)

    scan = _checkpointed_scan if checkpoint and len(keys) else control.scan
    state, history = scan(body, problem.method.init(problem.A, problem.x0), jax.vmap(draw)(keys))
    return problem.iterate(state), history


@compiled
def _run(
    key: PRNGKeyArray,
    inputs: Inputs,
    steps: int,
    record: Callable[[Array], PyTree] | None,
    checkpoint: bool,
) -> Solution:
    problem, keys = ScaledProblem(inputs), jax.random.split(key, steps)
    if record is None and compact.pays(problem, steps):
        # The QR behind the compact form has no derivative at a rank-deficient A; the steps do.
        iterate = shortcut(
            compact.iterate, lambda problem, keys: _iterate(problem, keys, None, checkpoint)[0]
        )
        X, history = iterate(problem, keys), None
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
    A: MatrixLike,
    method: MethodLike,
    steps: int,
    *,
    x0: Values | None = None,
    b: Values | None = None,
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
            `ExtendedKaczmarz`, `CoordinateDescent`, `SATAX`, `WithMemory`, and methods around them.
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
