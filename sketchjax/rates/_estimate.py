"""The true rate by Monte Carlo, from renormalised and resampled chains.

The mean squared error is carried by ever rarer slow runs, so independent runs decay too fast.
Here each chain is scaled back to size 1 after every step, and chains are redrawn in proportion
to what is left of their error. The mean loss per step then tends to the true gap.

Any norm gives that limit. In the norm of the slowest second moment, every error loses the gap on
average, so no transient has to be waited out.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from sketchjax._arguments import simulation_size
from sketchjax._linalg import adjoint, control, eps, lapack, normals, safe_divide
from sketchjax._operands import gathered
from sketchjax.rates._arrays import (
    each_times,
    held,
    host_or_staged,
    in_precision,
    inner,
    squared,
    unit,
    xp_of,
)
from sketchjax.rates._bound import slowest_error
from sketchjax.rates._chains import (
    GROUPS,
    Table,
    default_chains,
    drawing_cost,
    over_keys,
    t_quantile,
    table_for,
    variance_ratios,
)
from sketchjax.rates._flat import Flat
from sketchjax.rates._lifted import Lifted, subject_of
from sketchjax.rates._model import Model, losses, removed
from sketchjax.rates._moments import Moments, affordable
from sketchjax.rates._outcomes import Outcomes, outcomes_of
from sketchjax.rates._rate import Estimate, figures
from sketchjax.rates._setting import setting
from sketchjax.rates._trajectories import trajectories_of

_ISLAND = 512  # the most chains that are resampled together


class _Guide(eqx.Module):
    root: Array | None  # of the slowest moment, if that is known
    slowest: Any  # else the error that loses least in one step
    gap: Array  # roughly
    bias: Array  # how much too high a run with no time to settle would come out


def _guide(outcomes: Outcomes, moments: Moments | None) -> _Guide:
    xp = xp_of(outcomes.weights)
    if moments is None:
        C = slowest_error(outcomes, outcomes.model.sides == "symmetric")
        gap = outcomes.total(lambda pairs, p: losses(pairs, C) @ p)
        return _Guide(None, C, gap, xp.inf + gap)
    M = moments.slowest
    gap = bias = inner(M, moments.decrease(M))
    if not outcomes.enumerated:
        # Half a sample's eigenvector is as far from the whole's as that is from the true one.
        other = moments.slowest_of(moments.bases.part(0, 2), M, rough=True)
        bias = inner(other, moments.decrease(other))
    M = M * xp.trace(M).conj()
    values, vectors = lapack.eigh(xp.nan_to_num(M + adjoint(M)))
    vectors = moments.E @ vectors
    return _Guide((vectors * abs(values)[None, :] ** 0.5) @ adjoint(vectors), None, gap, bias - gap)


def _resampled(
    key: PRNGKeyArray, advance: Callable[..., Any], chains: Array, steps: int
) -> Float[Array, " steps"]:
    """The logarithm of each step's factor on the mean squared error.

    advance(key, uniform numbers, chains) gives the next chains, their squared sizes and losses.
    """
    size, real = len(chains), jnp.finfo(chains.dtype).dtype

    def step(chains: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        uniform = jax.random.uniform(key, (size + 1,), real)
        chains, sizes, lost = advance(jax.random.fold_in(key, size + 1), uniform[1:], chains)
        left = jnp.cumsum(sizes)
        levels = (jnp.arange(1, size + 1, dtype=real) - uniform[0]) / size
        survivors = jnp.minimum(jnp.searchsorted(left, levels * left[-1]), size - 1)
        kept = jnp.maximum(left[-1] / size, eps(left) ** 2)
        chains = chains * safe_divide(1, jnp.sqrt(sizes))[:, None, None]
        logs = jnp.where(kept > 0.5, jnp.log1p(-jnp.minimum(lost.mean(), 0.6)), jnp.log(kept))
        return chains[survivors], logs

    return control.scan(step, chains, jax.random.split(key, steps))[1]


def _plain_islands(
    keys: PRNGKeyArray, model: Model, table: Table | None, guide: _Guide, size: int, steps: int
) -> Float[Array, "islands steps"]:
    flat = Flat(model)

    def weighed(C: Array) -> Array:
        return C if guide.root is None else each_times(flat.error(C).mT, guide.root.T)

    def advance(key: PRNGKeyArray, uniform: Array, C: Array) -> tuple[Array, Array, Array]:
        pairs = model.simulated(jax.random.split(key, size)) if table is None else table.at(uniform)
        D = removed(pairs, C)
        C = C - D
        if model.sides == "symmetric" and not jnp.iscomplexobj(C):
            C = (C + C.mT) / 2  # renormalising would blow up the antisymmetric rounding
        left, taken = weighed(C), weighed(D)
        return C, squared(left), inner(2 * left + taken, taken)

    def island(key: PRNGKeyArray) -> Array:
        noise = normals(key, (size, flat.dimension), model.dtype) * flat.active[None, :]
        if guide.root is None:  # the noise reaches all directions, and adds 0.25% to the loss
            C = guide.slowest[None] + 0.05 * abs(guide.gap) ** 0.5 * unit(flat.matrices(noise))
        else:
            C = flat.matrices(noise @ guide.root.T)
        sizes = squared(weighed(C))
        C = C * safe_divide(1, sizes**0.5)[:, None, None]
        levels = (jnp.arange(size) + 0.5) / size * sizes.sum()
        return _resampled(key, advance, C[jnp.searchsorted(jnp.cumsum(sizes), levels)], steps)

    return jax.vmap(island)(keys)


def _lifted_islands(
    keys: PRNGKeyArray, lifted: Lifted, size: int, periods: int
) -> Float[Array, "islands periods"]:
    def advance(key: PRNGKeyArray, _: Array, C: Array) -> tuple[Array, Array, Array]:
        after = lifted.advance(jax.random.split(key, size), C)
        if lifted.model.source == "step" or lifted.period > 1:
            return after, squared(after), 1 - squared(after)
        return after, squared(after), inner(C + after, C - after)

    def island(key: PRNGKeyArray) -> Array:
        active = jnp.tile(lifted.flat.active, lifted.copies)[None, :, None]
        noise = normals(key, (size, lifted.dimension, 1), lifted.dtype)
        return _resampled(key, advance, unit(noise * active), periods)

    return jax.vmap(island)(keys)


def _growth(logs: Array, guided: Array) -> tuple[Array, list[Array]]:
    """The logarithm of a period's mean factor, and its interval's margins below and above."""
    xp, (islands, periods) = xp_of(logs), logs.shape
    # In the guide's norm each factor is unbiased. In any other only their product is, and that is
    # close to log-normal, so its logarithm falls short by half its variance.
    top = logs.max(1)
    averaged = top + xp.log1p(xp.expm1(logs - top[:, None]).mean(1))
    each = xp.where(guided, averaged, logs.mean(1))
    variance = xp.var(each, ddof=1)
    shortfall = xp.where(guided, 0, periods * variance / 2)
    scatter = t_quantile(islands) * xp.sqrt(variance / islands)
    margins = [xp.hypot(scatter, shortfall * (ratio - 1)) for ratio in variance_ratios(islands)]
    return each.mean() + shortfall, margins


def _combined(logs: Array, status: Array, bias: Any, period: int, decay: float) -> Estimate:
    """With too large a bias, the estimate must not drift, and the error must fall by e^decay."""
    xp, (islands, periods) = xp_of(logs), logs.shape
    logs = logs[:, periods // 4 :]
    centre, margins = _growth(logs, xp.isfinite(bias))
    early, late = (part.mean(1) for part in xp.array_split(logs, 2, axis=1))
    drift = abs((late - early).mean())
    scatter = t_quantile(islands) * xp.std(late - early, ddof=1) / islands**0.5
    steady = drift <= 2 * scatter + 0.002 * abs(centre)
    settled = (bias <= margins[0] / 3) | (steady & (abs(centre) * periods >= decay))
    below, above = (xp.maximum(m, xp.where(xp.isinf(bias), drift - scatter, 0)) for m in margins)
    gap, low, high = (-xp.expm1(x / period) for x in (centre, centre + above, centre - below))
    low, high = xp.where(settled, low, xp.nan), xp.where(settled, high, xp.nan)
    return Estimate(*figures(status, gap, low, high), settled, resampled=True)


def _islands(chains: int) -> tuple[int, int]:
    islands = max(GROUPS, -(-chains // _ISLAND))
    return islands, -(-chains // islands)


def estimate_from(
    outcomes: Outcomes,
    moments: Moments | None,
    key: PRNGKeyArray,
    chains: int | None,
    steps: int,
    *how: Any,
) -> Estimate:
    """`how` is the mesh and the progress bar."""
    model, guide = held((outcomes.model, _guide(outcomes, moments)))
    table, d = table_for(model, (chains or 1024) * steps), Flat(model).dimension
    cost = drawing_cost(model, table) + d * (4 * model.width + (d / 4 if moments else 0))
    islands, size = _islands(chains or default_chains(cost, steps))
    arguments = *in_precision((model, table, guide), model.dtype), size, steps
    entries = size * (4 * d + 2 * max(model.setting.problem.A.shape) * model.width * (not table))
    logs = list(over_keys(_plain_islands, arguments, key, islands, entries, *how))
    return _combined(xp_of(logs).concatenate(logs), model.setting.status, guide.bias, 1, 2)


def lifted_estimate(
    lifted: Lifted, key: PRNGKeyArray, chains: int | None, steps: int, *how: Any
) -> Estimate:
    cost = drawing_cost(lifted.model, None) + 4 * lifted.dimension * lifted.flat.width
    islands, size = _islands(chains or default_chains(cost, steps))
    periods, native = max(steps // lifted.period, 8), held(in_precision(lifted, lifted.dtype))
    entries = size * (lifted.dimension * lifted.flat.width + lifted.setting.limit.size)
    logs = list(over_keys(_lifted_islands, (native, size, periods), key, islands, entries, *how))
    joined = xp_of(logs).concatenate(logs)
    return _combined(joined, lifted.setting.status, float("inf"), lifted.period, 8)


@host_or_staged
def _estimate(subject: Model | Lifted, key: PRNGKeyArray, *sizes_and_how: Any) -> Estimate:
    if isinstance(subject, Lifted):
        return lifted_estimate(subject, key, *sizes_and_how)
    outcomes = outcomes_of(held(subject), jax.random.fold_in(key, 2**31 - 1), None)
    moments = Moments(outcomes) if affordable(outcomes) else None
    return estimate_from(outcomes, moments, key, *sizes_and_how)


@gathered
def estimate(
    key: PRNGKeyArray,
    A: Any,
    method: Any,
    *,
    chains: int | None = None,
    steps: int = 300,
    b: Any = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Estimate:
    """The true asymptotic rate by Monte Carlo, with a 95% interval if it has settled.

    The chains form eight or more independent groups, whose scatter gives the interval. The
    first quarter of the steps is discarded.

    Args:
        key: Seeds every chain.
        A: An m×n matrix.
        method: Any method. See `Estimate.resampled` for those with adaptive sketches.
        chains: How many; they run in chunks of bounded memory. By default from 64 to 1024, as
            the problem's size allows.
        steps: The length of each.
        b: As in `run`.
        mesh: A `jax.sharding.Mesh` whose devices share the chains.
        progress: Show a progress bar. By default, on a terminal after two seconds.

    Examples:
        >>> method = sj.SATAX(sj.sketches.Uniform(1))
        >>> found = sj.rates.estimate(jax.random.key(0), jnp.eye(4), method, chains=512, steps=100)
        >>> round(float(found.rho), 2)
        0.75
    """
    s, sizes = setting(A, method, None, b), simulation_size(chains, steps)
    subject = subject_of(s)
    if subject is None:
        return trajectories_of(s, None, key, *sizes, mesh, progress).fitted
    return _estimate(subject, key, *sizes, mesh, progress)
