"""The optax transformations."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree, UInt32

from sketchjax._arguments import in_range
from sketchjax._linalg import (
    all_finite,
    control,
    eps,
    frozen,
    lapack,
    norm,
    precise,
    raw_key,
    safe_divide,
    unit_scale,
    unshared,
)
from sketchjax._operands import entry_point, finite_part, gathered, require_memory
from sketchjax._status import Status, first_failure
from sketchjax.optim._curvature import Curvature
from sketchjax.optim._flat_parameters import FlatProblem, as_parameters, curvature_of, flatten
from sketchjax.optim._newton.damping import line_search
from sketchjax.optim._newton.inverse_curvature import (
    Block,
    Dense,
    InverseForm,
    LowRank,
    Rule,
    definite_basis,
)

_DENSE_LIMIT = 1024  # parameters; past it, n² numbers outweigh the curvature's products
_START = 1e-4  # the first λ, relative to the curvature along the first gradient


class CurvatureState(NamedTuple):
    """The state of `scale_by_curvature`. All its leaves are plain arrays of fixed shape and dtype.

    Attributes:
        count: The updates that were applied.
        key: The key's raw data.
        damping: The current λ.
        status: `nonfinite_input` if the last update was skipped for a NaN or inf; else success.
        scale: Internal: the curvature along the first gradient.
        previous: Internal: the last step.
        inverse: Internal: X, as the form holds it.
    """

    count: Int[Array, ""]  # type: ignore[assignment]
    key: UInt32[Array, " _"]
    damping: Float[Array, ""]
    status: Int[Array, ""]
    scale: Float[Array, ""]
    previous: Float[Array, " n"]
    inverse: PyTree


def _unit(v: Array) -> Array:
    v = v * unit_scale(v)
    return v * safe_divide(1, norm(v))


def _best_step(B: Block, CB: Block, gradient: Array, damping: Array) -> tuple[Array, Array]:
    """(d, dᵀCd) for the d in the span of B whose negative minimises the damped quadratic model.

    With negative curvature turned round, d·gradient is positive unless B is orthogonal to it.
    """
    Y = CB + damping * B
    T, signs = definite_basis(B, Y)
    H = T.T @ (B.T @ Y) @ T * signs[None, :] + jnp.diag(signs == 0)
    weights = T @ lapack.solve(H, T.T @ (gradient @ B))
    return B @ weights, (B @ weights) @ (CB @ weights)


@eqx.filter_jit
@precise
def _step(
    problem: FlatProblem,
    given: Array,
    position: Array,
    state: CurvatureState,
    form: InverseForm,
    rule: Rule,
    damping: Array | None,
    refresh: PyTree,
) -> tuple[Array, CurvatureState]:
    # Adaptive damping measures the change in a large parameter relative to its size.
    sizes = jnp.maximum(jnp.abs(finite_part(position)) * (damping is None), 1)
    g = finite_part(given).astype(state.previous.dtype) * sizes
    times = jax.vmap(lambda v: sizes * problem.product(sizes * v), in_axes=1, out_axes=1)

    def from_first_gradient() -> tuple[Array, Array, PyTree]:
        u = _unit(g)
        size = norm(times(u[:, None]))
        scale = jnp.where(size > 0, size, u @ g)  # with no curvature, a step of length 1
        start = _START * scale if damping is None else jnp.asarray(damping, g.dtype)
        return scale, start, form._rescaled(state.inverse, safe_divide(1, start), rule)

    scale, shift, inverse = control.cond(
        state.count == 0,
        from_first_gradient,
        lambda: (state.scale, state.damping, form._stretched(state.inverse, 1 / sizes, rule)),
    )
    shift = shift if damping is None else jnp.asarray(damping, g.dtype)
    sketch_key = jax.random.fold_in(jax.random.wrap_key_data(state.key), state.count)
    inverse = control.cond(
        state.count % refresh == 0,
        lambda: form._refreshed(sketch_key, inverse, times, shift, rule),
        lambda: inverse,
    )
    newton = form._apply(inverse, _unit(g), shift, rule)
    B = jnp.stack([_unit(v) for v in (newton, state.previous / sizes, g)], axis=1)
    CB = times(B)
    step, dCd = _best_step(B, CB, g, shift)
    step, slope = step * sizes, g @ step
    if damping is None:
        assert problem.loss is not None and problem.start is not None
        loss, (start, own_gradient) = problem.loss, problem.start
        direction, slope, dCd = frozen((step, slope, dCd))
        length, factor = line_search(
            lambda t: loss(t * direction), start, own_gradient @ direction, slope, dCd
        )
        step = length * step
        shift = jnp.clip(shift * factor, eps(g) ** 2 * scale, scale / eps(g) ** 2)
    inverse = form._stretched(inverse, sizes, rule)
    after = CurvatureState(state.count + 1, state.key, shift, state.status, scale, step, inverse)
    finite = all_finite((given, CB, after))
    usable = finite & g.any()
    after = jax.tree.map(lambda new, old: jnp.where(usable, new, old), after, state)
    status = first_failure((~finite & given.any(), Status.nonfinite_input))
    return jnp.where(usable, step, 0), unshared(after._replace(status=status))


def scale_by_curvature(
    *,
    rule: Rule = "bfgs",
    form: Dense | LowRank | None = None,
    damping: ArrayLike | None = None,
    refresh: ArrayLike = 1,
    key: PRNGKeyArray | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Turn gradients g into damped Newton steps, about (C + λI)⁻¹g, with a sketched curvature C.

    Each refresh improves X ≈ (C + λI)⁻¹ by one sketch. The step is the combination of Xg, g and
    the last step that is best for the damped quadratic model, at three more products. So its
    negative is a descent direction under either rule, and 1 is the natural learning rate.

    Call `update(grads, state, params, curvature=...)` with a `Curvature`, or pass optax's
    `value_fn=loss` for the Hessian; it gets any further keywords that it names. Inside
    `optax.masked` or `optax.partition`, also pass `full_params=params`. A non-finite gradient or
    curvature gives a zero update.

    Args:
        rule: "bfgs" for block BFGS, or "saxas".
        form: By default `Dense()` up to 1024 parameters, and `LowRank()` past that.
        damping: A fixed λ. By default λ follows how well the model predicts the loss, and a
            step that would raise the loss is shortened.
        refresh: Sketch the curvature at every this many steps.
        key: Seeds the sketches; the default is fixed.
    """
    if rule not in ("bfgs", "saxas"):
        raise ValueError(f'rule must be "bfgs" or "saxas", got {rule!r}.')
    if form is not None and not isinstance(form, InverseForm):
        raise TypeError(f"form must be optim.Dense(size) or optim.LowRank(rank), got {form!r}.")
    in_range(damping, "damping", lambda x: x > 0, "be positive, or None to adapt")
    in_range(refresh, "refresh", lambda x: x >= 1, "be at least 1")

    def form_for(n: int) -> InverseForm:
        return form or (Dense() if n <= _DENSE_LIMIT else LowRank())

    @entry_point
    def init(params: PyTree) -> CurvatureState:
        flat, _ = flatten(as_parameters(params))
        if isinstance(form_for(flat.size), Dense):
            require_memory(
                (flat.size,) * 2, flat.dtype, "The dense form", "Use optim.LowRank(rank)."
            )
        zero = jnp.zeros((), flat.dtype)
        data = raw_key(jax.random.key(0) if key is None else key)
        inverse = form_for(flat.size)._empty(flat.size, flat.dtype)
        none = jnp.int32(0)
        return unshared(CurvatureState(none, data, zero, none, zero, jnp.zeros_like(flat), inverse))

    @entry_point
    def update(
        updates: PyTree,
        state: CurvatureState,
        params: PyTree = None,
        *,
        curvature: Curvature | None = None,
        value_fn: Callable[[PyTree], Array] | None = None,
        full_params: PyTree = None,
        **extra: PyTree,
    ) -> tuple[PyTree, CurvatureState]:
        curvature = curvature_of(curvature, value_fn, extra)
        if params is None or not isinstance(curvature, Curvature):
            raise TypeError(
                "Call update(grads, state, params, curvature=...) with optim.hessian(loss), "
                "optim.gauss_newton(model, loss) or optim.fisher(losses)."
            )
        updates, params = as_parameters((updates, params))
        given, as_updates = flatten(updates)
        position = flatten(params)[0]
        if given.shape != position.shape:
            raise ValueError("grads must have an array for each floating array of params.")
        if not given.size:  # a part of optax.partition that has no parameters
            return updates, state
        problem = FlatProblem.of(curvature, params, full_params, search=damping is None)
        settings = (None if value is None else jnp.asarray(value) for value in (damping, refresh))
        step, state = gathered(_step)(
            problem, given, position, state, form_for(given.size), rule, *settings
        )
        return eqx.combine(as_updates(step), updates), state

    return optax.GradientTransformationExtraArgs(init, update)


def sketched_newton(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    rule: Rule = "bfgs",
    form: Dense | LowRank | None = None,
    damping: ArrayLike | None = None,
    refresh: ArrayLike = 1,
    key: PRNGKeyArray | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The optimiser: `scale_by_curvature`, whose arguments it takes, then −learning_rate.

    Examples:
        >>> def loss(w):
        ...     return jnp.sum((jnp.array([1.0, 100.0]) * (w - 3)) ** 2)
        >>> optimizer, w = sj.optim.sketched_newton(), jnp.zeros(2)
        >>> def step(carry, _):
        ...     w, state = carry
        ...     updates, state = optimizer.update(jax.grad(loss)(w), state, w, value_fn=loss)
        ...     return (w + updates, state), None
        >>> (w, _), _ = jax.lax.scan(step, (w, optimizer.init(w)), length=20)
        >>> w.round(3).tolist()
        [3.0, 3.0]
    """
    return optax.chain(
        scale_by_curvature(rule=rule, form=form, damping=damping, refresh=refresh, key=key),
        optax.scale_by_learning_rate(learning_rate),
    )
