"""Gauss-Newton steps on minibatches: the batch is a row sketch of the system Jd = r."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, DTypeLike, Float, Int, PyTree

from sketchjax._arguments import in_range
from sketchjax._linalg import eps, lapack, norm, precise, safe_divide, unshared
from sketchjax._operands import entry_point, finite_part, gathered
from sketchjax._operands.closures import Closed, close
from sketchjax._operands.sharding import replicated, resharded
from sketchjax._status import Status, first_failure
from sketchjax.optim._curvature import Curvature, PerExample
from sketchjax.optim._flat_parameters import as_parameters, completed, floating, named_masks

_START = 1e-2  # the first λ
_RATE = 0.1  # the largest η that is chosen
_TRUST = 0.5  # how far the residuals may stray from their linear model, relative to its change
_WINDOW = 32  # the first count at which progress is judged; then at each doubling
_STALLED, _FALLING = 0.8, 0.4  # ratios of two windows' losses; a loss that falls as 1/k gives 0.5
_RAISE, _LOWER = 1.5, 0.95  # factors on λ, which balance when one step in nine is shortened


class _Pace(NamedTuple):
    rate: Float[Array, ""]
    total: Float[Array, ""]  # of the mean squared residuals in this window
    previous: Float[Array, ""]  # their mean over the last window; 0 before the first


class KaczmarzState(NamedTuple):
    """The state of `kaczmarz_newton`. All its leaves are plain arrays.

    Attributes:
        count: The updates that were applied.
        damping: The current λ, relative to the mean of the diagonal of JJᵀ.
        status: `nonfinite_input` if the last update was skipped for a NaN or inf; else success.
        pace: Internal: η, and the losses that set it.
        direction: Internal: the last d, a tree like that of the parameters.
    """

    count: Int[Array, ""]  # type: ignore[assignment]
    damping: Float[Array, ""]
    status: Int[Array, ""]
    pace: _Pace
    direction: PyTree


def _paced(pace: _Pace, count: Array, loss: Array) -> _Pace:
    """Halve η when a doubling of the run has not lowered the loss: noise then holds it up."""
    total = pace.total + lax.stop_gradient(loss)
    mean = total / jnp.where(count > _WINDOW, count // 2, count)
    ratio = safe_divide(mean, pace.previous)
    factor = jnp.select([ratio > _STALLED, ratio < _FALLING], [0.5, 2], 1).astype(loss.dtype)
    reviewed = _Pace(jnp.minimum(pace.rate * factor, _RATE), 0 * total, mean)
    due = (count >= _WINDOW) & (count & (count - 1) == 0)
    return jax.tree.map(lambda a, b: jnp.where(due, a, b), reviewed, pace._replace(total=total))


def _jacobian(
    residual: Closed, params: list[Array], examples: PyTree, dtype: DTypeLike
) -> tuple[list[Float[Array, "k _"]], Float[Array, " k"]]:
    """J, as a block of columns for each array of parameters, and r."""

    def rows(example: PyTree) -> tuple[list[Array], Array]:
        return jax.jacrev(lambda p: (r := residual(p, example), r), has_aux=True)(params)

    blocks, r = jax.vmap(rows)(examples)
    return [block.reshape(r.size, -1).astype(dtype) for block in blocks], r.ravel().astype(dtype)


@gathered
@eqx.filter_jit
@precise
def _step(
    residual: Closed,
    params: list[Array],
    examples: PyTree,
    state: KaczmarzState,
    rate: Array | None,
    momentum: Array,
    damping: Array | None,
) -> tuple[list[Array], KaczmarzState]:
    J, r = _jacobian(residual, params, examples, state.damping.dtype)
    K = jnp.stack([block @ block.T for block in J]).sum(0)
    finite = jnp.isfinite(jnp.trace(K)) & jnp.isfinite(norm(r))
    K, r = jnp.where(finite, K, 0), jnp.where(finite, r, 0)
    rate = state.pace.rate if rate is None else rate
    least = eps(K) * len(K) / 2  # rounding moves K's eigenvalues by about this much
    shift = jnp.maximum(state.damping if damping is None else damping, least)

    last, tree = jax.tree.flatten(state.direction)
    carried = momentum * sum(b @ d.ravel() for b, d in zip(J, last, strict=True))
    scale = safe_divide(len(K), jnp.trace(K))
    L = lapack.cholesky(K * scale + shift * jnp.eye(len(K), dtype=K.dtype))
    alpha = lapack.solve_triangular(L, r - carried, lower=True)
    alpha = finite_part(lapack.solve_triangular(L, alpha, lower=True, trans="T") * scale)
    direction = [
        momentum * d + (alpha @ block).reshape(d.shape) for block, d in zip(J, last, strict=True)
    ]

    # The linear model's error is quadratic in the step, so one trial tells the length to take.
    trial = [p - (rate * d).astype(p.dtype) for p, d in zip(params, direction, strict=True)]
    change = rate * (carried + K @ alpha)
    error = norm(jax.vmap(lambda one: residual(trial, one))(examples).ravel() - (r - change))
    allowed, solved = _TRUST * norm(change), jnp.isfinite(L).all()
    distrusted = ~(error <= allowed) | ~solved
    shortened = finite_part(safe_divide(allowed, error)) * solved
    length = jnp.where(distrusted, shortened, 1).astype(K.dtype)
    direction = [length * d for d in direction]
    if damping is None:
        factor = jnp.where(distrusted, _RAISE, _LOWER).astype(K.dtype)
        shift = jnp.minimum(shift * factor, 1 / eps(K))

    pace = _paced(state.pace, state.count + 1, jnp.mean(r**2))
    after = KaczmarzState(
        state.count + 1, shift, state.status, pace, jax.tree.unflatten(tree, direction)
    )
    after = jax.tree.map(lambda new, old: jnp.where(finite, new, old), after, state)
    status = first_failure((~finite, Status.nonfinite_input))
    steps = [jnp.where(finite, -rate * d, 0) for d in direction]
    return steps, unshared(after._replace(status=status))


def kaczmarz_newton(
    learning_rate: optax.ScalarOrSchedule | None = None,
    *,
    momentum: ArrayLike = 0.9,
    damping: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Gauss-Newton steps from minibatches, for least squares and physics-informed networks.

    With J and r the batch's Jacobian and residuals, the last direction is projected on Jd = r
    (SPRING: Goldshlager, Abrahamsen and Lin, 2024), and the update is −ηd:

        d ← μd + Jᵀ(JJᵀ + λ·mean(diag JJᵀ)·I)⁻¹ (r − μJd)

    A step that leaves the reach of the linear model is shortened. For k residuals in a batch, a
    step takes k numbers of memory and 2k² operations for each parameter.

    Call `update(grads, state, params, curvature=per_example(residual, batch))`. Only the structure
    of `grads` is used, so transformations of the update belong after this one in a chain. Inside
    `optax.masked` or `optax.partition`, also pass `full_params=params`. A non-finite residual or
    Jacobian gives a zero update.

    Args:
        learning_rate: η. By default 0.1, halved whenever doubling the run has not lowered the loss.
        momentum: μ.
        damping: A fixed λ. By default it rises when a step is shortened, and otherwise falls.

    Examples:
        >>> x, w = jnp.linspace(0, 1, 8), jnp.zeros(2)
        >>> curvature = sj.optim.per_example(lambda w, x: w[0] + w[1] * x - (1 + 2 * x), x)
        >>> optimizer = sj.optim.kaczmarz_newton()
        >>> def step(carry, _):
        ...     w, state = carry
        ...     updates, state = optimizer.update(w, state, w, curvature=curvature)
        ...     return (w + updates, state), None
        >>> (w, _), _ = jax.lax.scan(step, (w, optimizer.init(w)), length=200)
        >>> w.round(3).tolist()
        [1.0, 2.0]
    """
    in_range(damping, "damping", lambda x: x > 0, "be positive, or None to adapt")
    in_range(momentum, "momentum", lambda x: 0 <= x < 1, "lie in [0, 1)")

    @entry_point
    def init(params: PyTree) -> KaczmarzState:
        leaves, rebuild = floating(as_parameters(params))
        dtype = jnp.result_type(jnp.float32, *leaves)
        zeros = rebuild([jnp.zeros(leaf.shape, dtype) for leaf in leaves])
        first, *pace = (jnp.array(value, dtype) for value in (_START, _RATE, 0, 0))
        return unshared(KaczmarzState(jnp.int32(0), first, jnp.int32(0), _Pace(*pace), zeros))

    @entry_point
    def update(
        updates: PyTree,
        state: KaczmarzState,
        params: PyTree = None,
        *,
        curvature: Curvature | None = None,
        full_params: PyTree = None,
        **extra: PyTree,
    ) -> tuple[PyTree, KaczmarzState]:
        if params is None or not isinstance(curvature, PerExample):
            raise TypeError(
                "Call update(grads, state, params, curvature=optim.per_example(residual, batch))."
            )
        updates, params = as_parameters((updates, params))
        own, rebuild = floating(params)
        if not own:  # a part of optax.partition that has no parameters
            return updates, state
        leaves, examples = replicated((own, curvature.examples))

        def flat(leaves: list[Array], example: PyTree) -> Float[Array, " outputs"]:
            whole = completed(eqx.combine(rebuild(leaves), params), full_params)
            parts = jax.tree.leaves(curvature.residual(whole, example))
            return jnp.concatenate([jnp.ravel(part) for part in parts])

        with named_masks(params, full_params):
            residual = close(flat, leaves, jax.tree.map(lambda x: x[0], examples), numbers=True)
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        dtype = state.damping.dtype
        settings: PyTree = (
            x if x is None else jnp.asarray(x, dtype) for x in (rate, momentum, damping)
        )
        steps, state = _step(residual, leaves, examples, state, *settings)
        steps = [resharded(s.astype(p.dtype), p) for s, p in zip(steps, own, strict=True)]
        return eqx.combine(rebuild(steps), updates), state

    return optax.GradientTransformationExtraArgs(init, update)
