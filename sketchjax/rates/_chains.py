"""Independent simulations as a `vmap` over keys, in chunks and across devices."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import scipy.special
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PRNGKeyArray
from tqdm import tqdm

from sketchjax._linalg import is_traced, precise

_CHUNK_ENTRIES = 2**22


@eqx.filter_jit
@precise
def _chunk(
    function: Callable[..., Any],
    arguments: tuple,
    key: PRNGKeyArray,
    first: Array,
    size: int,
    mesh: Mesh | None,
) -> Any:
    def place(x: Any, *axes: Any) -> Any:
        if mesh is None:
            return x
        return jax.lax.with_sharding_constraint(x, NamedSharding(mesh, PartitionSpec(*axes)))

    index = place(first + jnp.arange(size), mesh and mesh.axis_names)
    return place(jax.vmap(lambda i: function(jax.random.fold_in(key, i), *arguments))(index))


def over_keys(
    function: Callable[..., Any],
    arguments: tuple,
    key: PRNGKeyArray,
    count: int,
    entries: int,
    mesh: Mesh | None,
    progress: bool | None,
) -> Iterator[Any]:
    """Stacked results of function(fold_in(key, i), *arguments) for i < count, chunk by chunk.

    `entries` is the working size of one call. The results do not depend on the chunks or mesh.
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
            results = _chunk(function, arguments, key, jnp.int32(first), size, mesh)
            used = min(size, count - first)
            yield jax.tree.map(lambda x, used=used: x[:used], jax.block_until_ready(results))
            bar.update(used)


def t_quantile(groups: int) -> float:
    """The half-width of a 95% interval from this many independent groups, in standard errors."""
    return float(scipy.special.stdtrit(groups - 1, 0.975))
