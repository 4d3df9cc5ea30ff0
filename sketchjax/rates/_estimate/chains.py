"""Independent simulations over keys: their size, their sketches, chunks and devices."""

import math
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, PRNGKeyArray
from tqdm import tqdm

from sketchjax._arguments import positive_integer
from sketchjax._linalg import AnyArray, compiled, is_traced, namespace
from sketchjax.rates._arrays import fetched, in_precision
from sketchjax.rates._model.outcomes import LISTED, enumerated
from sketchjax.rates._model.projection import Model, Pairs

GROUPS = 8  # independent ones, whose scatter gives an interval
_MOST_CHAINS = 1024  # by default, on a problem so small that the budget does not bind
_CHUNK_ENTRIES = 2**20  # of the chains that run together, so that they stay in the cache
_TABLE_ENTRIES = 2**24  # 128 MB
_BUDGET = 4e8  # operations on single numbers: a few seconds


class Simulation(NamedTuple):
    """The user's arguments that size and place the chains."""

    chains: int | None
    steps: int
    mesh: Mesh | None = None
    progress: bool | None = None

    def checked(self) -> "Simulation":
        chains = None if self.chains is None else positive_integer(self.chains, "chains")
        steps = positive_integer(self.steps, "steps")
        if (chains or 2 * GROUPS) < 2 * GROUPS or steps < 4:
            raise ValueError(
                f"An interval needs at least 16 chains and 4 steps, got {chains} and {steps}."
            )
        return self._replace(chains=chains, steps=steps)

    def sized(self, operations: float, least: int) -> int:
        """The chains asked for, or as many as the budget allows at this cost for a step of one."""
        affordable = int(np.clip(_BUDGET / (operations * self.steps), least, _MOST_CHAINS))
        return self.chains or affordable // 16 * 16

    @property
    def shows_progress(self) -> bool:
        """Whether to show progress: by default, in a terminal or a notebook."""
        if self.progress is not None:
            return self.progress
        return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class PairTable(eqx.Module):
    """Every outcome's pair. Looking one up costs far less than orthonormalising a sketch."""

    pairs: Pairs
    cumulative: Float[Array, " outcomes"]

    def at(self, uniform: Float[Array, " count"]) -> Pairs:
        index = jnp.searchsorted(self.cumulative, (1 - uniform) * self.cumulative[-1])
        return jax.tree.map(lambda W: W[index], self.pairs)


def table_for(model: Model, simulation: Simulation) -> PairTable | None:
    """The table, if it fits in memory and is smaller than the number of draws to come."""
    draws = (simulation.chains or _MOST_CHAINS) * simulation.steps
    limit = min(draws, LISTED, _TABLE_ENTRIES // (model.rank * model.width))
    outcomes = enumerated(model, limit)
    if outcomes is None or outcomes.count > limit:
        return None
    pairs = jax.tree.map(lambda W: W.reshape(-1, *W.shape[2:]), outcomes.stored().items)
    cumulative = namespace(outcomes.weights).cumsum(outcomes.weights.ravel())
    return in_precision(PairTable(pairs, cumulative), model.dtype)


def drawing_cost(model: Model, table: PairTable | None) -> float:
    """About the operations that one pair takes."""
    r, width, A = model.rank, model.width, model.setting.problem.A
    if table is not None:
        return r * width
    column = 20 * max(A.shape) if model.source == "block" else math.prod(A.shape)
    return (4 * r * width + column) * width


@compiled
def _chunk(
    function: Callable[..., AnyArray],
    arguments: tuple,
    key: PRNGKeyArray,
    first: np.ndarray,
    size: int,
    mesh: Mesh | None,
) -> AnyArray:
    def place(x: AnyArray, *axes: tuple[str, ...] | None) -> AnyArray:
        if mesh is None:
            return x
        return jax.lax.with_sharding_constraint(x, NamedSharding(mesh, PartitionSpec(*axes)))

    index = place(first + jnp.arange(size), mesh.axis_names if mesh else None)
    return place(function(jax.vmap(lambda i: jax.random.fold_in(key, i))(index), *arguments))


def over_keys(
    function: Callable[..., AnyArray],
    arguments: tuple,
    key: PRNGKeyArray,
    count: int,
    entries: int,
    simulation: Simulation,
) -> Iterator[AnyArray]:
    """function(keys, *arguments) for the keys fold_in(key, i) with i < count, chunk by chunk.

    `entries` is the working size for one key. The results do not depend on the chunks or mesh.
    """
    mesh = simulation.mesh
    devices = 1 if mesh is None else mesh.size
    mesh = mesh and Mesh(mesh.devices, mesh.axis_names)  # lets the compiler place the arrays
    chunks = -(-count // (max(_CHUNK_ENTRIES // entries, 1) * devices))
    size = -(-count // (chunks * devices)) * devices
    with tqdm(
        total=count,
        disable=not simulation.shows_progress or is_traced((arguments, key)),
        delay=0 if simulation.progress else 2,
        leave=bool(simulation.progress),
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
    ) as bar:
        for first in range(0, count, size):
            used = min(size, count - first)
            found = _chunk(function, arguments, key, np.array(first, np.int32), size, mesh)
            yield fetched(found)[:used]
            bar.update(used)
