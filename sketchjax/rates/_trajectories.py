"""Plain, independent runs of any method."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from sketchjax._arguments import positive_integer
from sketchjax._linalg import adjoint, control, eps, norm, safe_divide
from sketchjax._methods.families import SketchAndProject
from sketchjax._operands import frobenius, gathered
from sketchjax._status import Status
from sketchjax.rates._chains import over_keys, t_quantile
from sketchjax.rates._model import Model, Setting, model_of, removed, setting, squared
from sketchjax.rates._outcomes import Table, table_for
from sketchjax.rates._rate import Rate, figures

GROUPS = 8
_BLOCK = 64
_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_KEPT = 2**24  # errors kept for the quantiles, over all runs and steps
_EFFECTIVE_RUNS = 64


class Trajectories(eqx.Module):
    """‖Xₖ − A⁺‖_F² over independent runs, for k = 0, …, steps.

    Attributes:
        mean: Its mean. Past `trusted_steps` it is too low, or stuck at rounding error.
        quantiles: One row for each of `levels`, from the first 2²⁴/steps runs.
        levels: 5%, 25%, 50%, 75% and 95%.
        trusted_steps: The last step at which the mean rests on about 64 runs or more, and lies
            above rounding error.
        typical: The rate of a typical run: that of the mean logarithm. It is faster than the
            rate of the mean.
        fitted: The rate of `mean` over the later half of the trusted steps.
    """

    mean: Float[Array, " steps+1"]
    quantiles: Float[Array, "levels steps+1"]
    levels: tuple[float, ...] = eqx.field(static=True)
    trusted_steps: Int[Array, ""]
    typical: Rate
    fitted: Rate

    @property
    def warning(self) -> str | None:
        """Where the mean stops being trustworthy, in words; None if it holds to the end."""
        if self.trusted_steps >= len(self.mean) - 1:
            return None
        return (
            f"Do not trust the plain mean past step {self.trusted_steps}: it then rests on a "
            "few slow runs, or on rounding error."
        )


def check_sizes(chains: Any, steps: Any) -> tuple[int, int]:
    chains, steps = positive_integer(chains, "chains"), positive_integer(steps, "steps")
    if chains < 2 * GROUPS or steps < 4:
        raise ValueError(
            f"An interval needs at least {2 * GROUPS} chains and 4 steps, got {chains} and {steps}."
        )
    return chains, steps


def _errors(key: PRNGKeyArray, s: Setting, steps: int) -> Float[Array, " steps+1"]:
    A, method = s.problem.A, s.problem.method

    def step(state: Any, key: PRNGKeyArray) -> tuple[Any, Array]:
        state = method.step(key, state, A)
        return state, squared(method.value(state) - s.limit)

    errors = control.scan(step, method.init(A, s.problem.x0), jax.random.split(key, steps))[1]
    return jnp.append(squared(s.first_error()), errors)


def _tabled_errors(
    key: PRNGKeyArray, model: Model, table: Table, steps: int
) -> Float[Array, "runs steps+1"]:
    """The same for a block of runs, in the model's few coordinates."""
    start = model.reduce(model.setting.first_error())
    if not model.two_sided:
        start = adjoint(jnp.linalg.qr(adjoint(start), mode="r"))  # the same RR*, in r columns

    def step(C: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        C = C - jax.vmap(removed)(table.draw(key, _BLOCK), C)
        return C, jax.vmap(squared)(C)

    errors = control.scan(
        step, jnp.tile(start[None], (_BLOCK, 1, 1)), jax.random.split(key, steps)
    )[1]
    return jnp.insert(errors.T, 0, squared(start), axis=1) + model.untouched()


def _last(holds: Array) -> Int[Array, ""]:
    """The last step up to which a condition has held throughout."""
    return jnp.cumprod(holds[1:]).sum().astype(jnp.int32)


def _slope(log_mean: Array, log_groups: Array, last: Array, status: Array) -> Rate:
    """The rate over the later half of the steps up to `last`; the groups give its interval."""
    last = jnp.maximum(last, 1)

    def slope(curve: Array) -> Array:
        return (curve[..., last] - curve[..., last // 2]) / (last - last // 2)

    margin = t_quantile(GROUPS) * jnp.std(slope(log_groups), ddof=1) / GROUPS**0.5
    gaps = -jnp.expm1(slope(log_mean) + jnp.array([0, 1, -1], margin.dtype) * margin)
    return Rate(*figures(status, *gaps))


@jax.jit
def _summary(
    sums: Array, kept: Array, s_status: Array, floor: Array, unscale: Array
) -> Trajectories:
    counts, total, squares, logs = sums  # each for the groups and the steps
    mean = total.sum(0) / counts.sum(0)
    effective = safe_divide(total.sum(0), jnp.sqrt(squares.sum(0))) ** 2
    trusted = _last((effective >= jnp.minimum(_EFFECTIVE_RUNS, counts.sum(0) / 4)) & (mean > floor))
    quantiles = lax.map(
        lambda errors: jnp.quantile(errors, jnp.array(_LEVELS, mean.dtype)), kept.T
    ).T
    status = jnp.where(
        (s_status == Status.success) & ~jnp.isfinite(mean[-1]), Status.diverged, s_status
    )
    tiny = jnp.finfo(mean.dtype).tiny
    typical = _slope(
        logs.sum(0) / counts.sum(0), logs / counts, _last(quantiles[0] > floor), status
    )
    fitted = _slope(jnp.log(mean + tiny), jnp.log(total / counts + tiny), trusted, status)
    factor = jnp.where(s_status == Status.success, unscale**2, jnp.nan)
    return Trajectories(mean * factor, quantiles * factor, _LEVELS, trusted, typical, fitted)


@jax.jit
def _sums(errors: Array, first: int, floor: Array) -> Array:
    member = (first + jnp.arange(len(errors)))[None, :] % GROUPS == jnp.arange(GROUPS)[:, None]
    terms = jnp.ones_like(errors), errors, errors**2, jnp.log(jnp.maximum(errors, floor))
    return jnp.matmul(member.astype(errors.dtype)[None], jnp.stack(terms), precision="highest")


def trajectories_of(
    key: PRNGKeyArray,
    s: Setting,
    model: Model | None,
    chains: int,
    steps: int,
    mesh: Mesh | None,
    progress: bool | None,
) -> Trajectories:
    chains, steps = check_sizes(chains, steps)
    rounding = 10 * eps(s.limit) * frobenius(s.problem.A) * norm(s.limit) ** 2
    if not s.problem.method._goal.degree:
        rounding = 100 * eps(s.limit) * norm(s.limit)
    floor = rounding**2 + jnp.finfo(rounding.dtype).tiny
    sums: Any = 0
    kept, done = [], 0
    table = model and table_for(model, chains * steps)
    if table is None:
        chunks = over_keys(
            _errors, (s, steps), key, chains, 2 * (s.limit.size + steps), mesh, progress
        )
    else:
        blocks, entries = -(-chains // _BLOCK), _BLOCK * (16 * len(s.active) ** 2 + 2 * steps)
        chunks = over_keys(
            _tabled_errors, (model, table, steps), key, blocks, entries, mesh, progress
        )
    for chunk in chunks:
        errors = chunk.reshape(-1, steps + 1)[: chains - done]
        sums += _sums(errors, done, floor)
        kept.append(errors[: max(max(_KEPT // steps, 256) - done, 0)])
        done += len(errors)
    return _summary(sums, jnp.concatenate(kept), s.status, floor, s.problem.unscale)


@gathered
def trajectories(
    key: PRNGKeyArray,
    A: Any,
    method: Any,
    *,
    chains: int,
    steps: int,
    x0: Any = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Trajectories:
    """The squared error of independent runs, for any method or sketch.

    `x0` is that of `run`, and the other arguments are those of `estimate`.
    """
    s = setting(A, method, x0)
    model = model_of(s) if isinstance(s.problem.method, SketchAndProject) else None
    return trajectories_of(key, s, model, chains, steps, mesh, progress)
