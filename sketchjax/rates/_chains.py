"""Independent simulations over keys: their size, their sketches, chunks and devices."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, PRNGKeyArray
from tqdm import tqdm

from sketchjax._linalg import is_traced, precise
from sketchjax.rates._arrays import fetched, in_precision, xp_of
from sketchjax.rates._model import Model, Pairs
from sketchjax.rates._outcomes import enumerated

GROUPS = 8
_CHUNK_ENTRIES = 2**20
_TABLE_ENTRIES = 2**24
_BUDGET = 1e9  # operations on single numbers: a few seconds


def default_chains(operations: float, steps: int) -> int:
    """As many chains as the budget allows, given the cost of one step of one."""
    return int(np.clip(_BUDGET / (operations * steps), 64, 1024)) // 16 * 16


class Table(eqx.Module):
    """Every outcome's pair. Looking one up costs far less than orthonormalising a sketch."""

    pairs: Pairs
    cumulative: Float[Array, " outcomes"]

    def at(self, uniform: Float[Array, " count"]) -> Pairs:
        index = jnp.searchsorted(self.cumulative, (1 - uniform) * self.cumulative[-1])
        return jax.tree.map(lambda W: W[index], self.pairs)


def table_for(model: Model, draws: int) -> Table | None:
    """The table, if it fits in memory and is smaller than the number of draws to come."""
    limit = min(draws, 50_000, _TABLE_ENTRIES // (model.rank * model.width))
    outcomes = enumerated(model, limit)
    if outcomes is None or outcomes.count > limit:
        return None
    pairs = jax.tree.map(lambda W: W.reshape(-1, *W.shape[2:]), outcomes.stored().items)
    cumulative = xp_of(outcomes.weights).cumsum(outcomes.weights.ravel())
    return in_precision(Table(pairs, cumulative), model.dtype)


def drawing_cost(model: Model, table: Table | None) -> float:
    """About the operations that one pair takes."""
    r, width, A = model.rank, model.width, model.setting.problem.A
    if table is not None:
        return r * width
    return (
        4 * r * width**2
        + (20 * max(A.shape) if model.source == "block" else math.prod(A.shape)) * width
    )


@eqx.filter_jit
@precise
def _chunk(
    function: Callable[..., Any],
    arguments: tuple,
    key: PRNGKeyArray,
    first: np.ndarray,
    size: int,
    mesh: Mesh | None,
) -> Any:
    def place(x: Any, *axes: Any) -> Any:
        if mesh is None:
            return x
        return jax.lax.with_sharding_constraint(x, NamedSharding(mesh, PartitionSpec(*axes)))

    index = place(first + jnp.arange(size), mesh and mesh.axis_names)
    return place(function(jax.vmap(lambda i: jax.random.fold_in(key, i))(index), *arguments))


def over_keys(
    function: Callable[..., Any],
    arguments: tuple,
    key: PRNGKeyArray,
    count: int,
    entries: int,
    mesh: Mesh | None,
    progress: bool | None,
) -> Iterator[Any]:
    """function(keys, *arguments) for the keys fold_in(key, i) with i < count, chunk by chunk.

    `entries` is the working size for one key. The results do not depend on the chunks or mesh.
    """
    devices = 1 if mesh is None else mesh.size
    mesh = mesh and Mesh(mesh.devices, mesh.axis_names)  # lets the compiler place the arrays
    chunks = -(-count // (max(_CHUNK_ENTRIES // entries, 1) * devices))
    size = -(-count // (chunks * devices)) * devices
    hidden = progress is False or is_traced((arguments, key))
    with tqdm(
        total=count,
        disable=hidden or (False if progress else None),
        delay=0 if progress else 2,
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
    ) as bar:
        for first in range(0, count, size):
            used = min(size, count - first)
            yield fetched(_chunk(function, arguments, key, np.array(first, np.int32), size, mesh))[
                :used
            ]
            bar.update(used)


def t_quantile(groups: int) -> float:
    """The half-width of a 95% interval from this many independent groups, in standard errors."""
    return float(scipy.special.stdtrit(groups - 1, 0.975))


def variance_ratios(groups: int) -> list[float]:
    """The ends of a 95% interval for a variance, as multiples of its estimate from the groups."""
    return [float((groups - 1) / scipy.special.chdtri(groups - 1, p)) for p in (0.025, 0.975)]
