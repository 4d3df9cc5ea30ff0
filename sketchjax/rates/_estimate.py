"""The true rate by Monte Carlo, from renormalised and resampled chains.

The mean squared error is carried by ever rarer slow runs, so independent runs decay too fast.
Here each chain is scaled back to norm 1 after every step, and chains are redrawn in proportion
to what is left of their error. The mean loss per step then tends to the true gap.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from sketchjax._derivative import frozen
from sketchjax._linalg import control, eps, norm, precise, safe_divide
from sketchjax._operands import gathered
from sketchjax.rates._bound import slowest_error
from sketchjax.rates._chains import over_keys, t_quantile
from sketchjax.rates._model import Model, loss, model_of, removed, setting, squared
from sketchjax.rates._outcomes import Outcomes, Table, enumerated, sampled, table_for
from sketchjax.rates._rate import Rate, figures
from sketchjax.rates._trajectories import GROUPS, Trajectories, check_sizes, trajectories_of

_ISLAND = 512  # the most chains that are resampled together
_PILOT = 2048


class Estimate(Rate):
    """A Monte-Carlo estimate of the true rate, with a 95% interval.

    Attributes:
        resampled: False if the method has no linear error map, as with adaptive sketches. The
            figures are then `Trajectories.fitted`, which describes the steps that were run, and
            neither the bound nor an asymptotic rate applies.
        settled: False if the rate still drifted, or if the error fell by less than e² over the
            run. The interval does not cover that bias: take more steps.
    """

    settled: Bool[Array, ""]
    resampled: bool = eqx.field(static=True)

    __repr__ = Rate.__repr__


@eqx.filter_jit
@precise
def _slowest(outcomes: Outcomes) -> tuple[Array, Float[Array, ""]]:
    """The error that loses least in one step, and its mean loss."""
    outcomes = outcomes.stored()
    slowest = slowest_error(outcomes, outcomes.model.sides == "symmetric")
    return slowest, outcomes.mean(lambda pair: loss(pair, slowest))


def _island(
    key: PRNGKeyArray,
    model: Model,
    table: Table | None,
    slowest: Array,
    gap: Array,
    size: int,
    steps: int,
) -> Float[Array, " steps"]:
    """The logarithm of each step's factor on the mean squared error of `size` chains."""
    active = model.setting.active
    start_key, key = jax.random.split(key)

    def unit(C: Array) -> Array:
        if model.sides == "symmetric" and not jnp.iscomplexobj(C):
            C = C + C.T  # renormalising would blow up the antisymmetric part of the rounding
        return C * safe_divide(1, norm(C))

    def step(chains: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        sketch_key, offset_key = jax.random.split(key)
        pairs = (
            table.draw(sketch_key, size)
            if table
            else jax.vmap(model.sample)(jax.random.split(sketch_key, size))
        )
        lost = jax.vmap(loss)(pairs, chains).mean()
        chains = chains - jax.vmap(removed)(pairs, chains)
        left = jnp.cumsum(jax.vmap(squared)(chains))
        levels = (jnp.arange(size) + 1 - jax.random.uniform(offset_key, (), left.dtype)) / size
        survivors = jnp.minimum(jnp.searchsorted(left, levels * left[-1]), size - 1)
        kept = jnp.maximum(left[-1] / size, eps(left) ** 2)
        return jax.vmap(unit)(chains[survivors]), jnp.where(
            kept > 0.5, jnp.log1p(-lost), jnp.log(kept)
        )

    # Starting near the slowest direction shortens the transient. The noise reaches all others,
    # and adds at most 0.25% to the loss.
    mask = jnp.outer(active, active) if model.two_sided else active[:, None]
    noise = jax.random.normal(start_key, (size, *slowest.shape), slowest.dtype) * mask[None]
    start = jax.vmap(lambda C: unit(slowest + 0.05 * jnp.sqrt(jnp.abs(gap)) * unit(C)))(noise)
    return control.scan(step, start, jax.random.split(key, steps))[1]


@jax.jit
def _combine(logs: Float[Array, "islands steps"], status: Array) -> Estimate:
    islands, steps = logs.shape
    quantile = t_quantile(islands)
    logs = logs[:, steps // 4 :]
    totals = logs.sum(1)
    # exp(total) is unbiased and close to log-normal, so total falls short by half its variance.
    variance = jnp.var(totals, ddof=1)
    centre = (totals.mean() + variance / 2) / logs.shape[1]
    margin = (
        quantile * jnp.sqrt(variance / islands + variance**2 / (2 * islands - 2)) / logs.shape[1]
    )
    gaps = -jnp.expm1(centre + jnp.array([0, 1, -1], margin.dtype) * margin)
    early, late = (part.mean(1) for part in jnp.array_split(logs, 2, axis=1))
    drift = (
        jnp.abs((late - early).mean()) - 2 * quantile * jnp.std(late - early, ddof=1) / islands**0.5
    )
    settled = (drift <= 0.002 * jnp.abs(centre)) & (-centre * steps >= 2)
    return Estimate(*figures(status, *gaps), settled, resampled=True)


def estimate_of(
    key: PRNGKeyArray,
    model: Model,
    chains: int,
    steps: int,
    mesh: Mesh | None,
    progress: bool | None,
) -> Estimate:
    chains, steps = check_sizes(chains, steps)
    model, (pilot_key, key) = frozen(model), jax.random.split(key)
    slowest, gap = _slowest(enumerated(model) or sampled(model, pilot_key, _PILOT))
    islands = max(GROUPS, -(-chains // _ISLAND))
    size = -(-chains // islands)
    entries = size * 8 * (slowest.size + 4 * sum(model.setting.limit.shape))
    arguments = model, table_for(model, chains * steps), slowest, gap, size, steps
    logs = over_keys(_island, arguments, key, islands, entries, mesh, progress)
    return _combine(jnp.concatenate(list(logs)), model.setting.status)


def from_runs(runs: Trajectories) -> Estimate:
    fit = runs.fitted
    return Estimate(
        fit.gap, fit.gap_low, fit.gap_high, fit.status, jnp.array(False), resampled=False
    )


@gathered
def estimate(
    key: PRNGKeyArray,
    A: Any,
    method: Any,
    *,
    chains: int,
    steps: int,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Estimate:
    """The true asymptotic rate by Monte Carlo, with a 95% interval.

    The chains form eight or more independent groups, whose scatter gives the interval. The
    first quarter of the steps is discarded.

    Args:
        key: Seeds every chain.
        A: An m×n matrix.
        method: Any method. See `Estimate.resampled` for those with adaptive sketches.
        chains: How many; they run in chunks of bounded memory.
        steps: The length of each.
        mesh: A `jax.sharding.Mesh` whose devices share the chains.
        progress: Show a progress bar. By default, on a terminal after two seconds.

    Examples:
        >>> method = sj.SATAX(sj.sketches.Uniform(1))
        >>> found = sj.rates.estimate(jax.random.key(0), jnp.eye(4), method, chains=512, steps=100)
        >>> round(float(found.rho), 2)
        0.75
    """
    s = setting(A, method)
    model = model_of(s)
    if model is None:
        return from_runs(trajectories_of(key, s, None, chains, steps, mesh, progress))
    return estimate_of(key, model, chains, steps, mesh, progress)
