"""Renormalised and resampled chains, in independent islands.

The mean squared error is carried by ever rarer slow runs, so independent runs decay too fast.
Here each chain is scaled back to size 1 after every step, and chains are redrawn in proportion
to what is left of their error. The mean loss per step then tends to the true gap.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from sketchjax._linalg import control, eps, normals, safe_divide
from sketchjax.rates._arrays import inner, squared, unit
from sketchjax.rates._estimate.chains import PairTable
from sketchjax.rates._estimate.guide import Guide
from sketchjax.rates._model.flat import Flat
from sketchjax.rates._model.lifted import Lifted
from sketchjax.rates._model.projection import Model, removed

_CANDIDATES = 32  # for a small island's starts; among fewer, all might be short in the guide's norm


def _resampled(
    key: PRNGKeyArray, advance: Callable[..., tuple[Array, Array, Array]], chains: Array, steps: int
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
        # A small loss is accurate only by itself. Its cap keeps the unused branch finite.
        logs = jnp.where(kept > 0.5, jnp.log1p(-jnp.minimum(lost.mean(), 0.6)), jnp.log(kept))
        return chains[survivors], logs

    return control.scan(step, chains, jax.random.split(key, steps))[1]


def plain_islands(
    keys: PRNGKeyArray, model: Model, table: PairTable | None, guide: Guide, size: int, steps: int
) -> Float[Array, "islands steps"]:
    flat, candidates = Flat(model), max(size, _CANDIDATES)
    weighed = functools.partial(guide.weighed, flat)

    def advance(key: PRNGKeyArray, uniform: Array, C: Array) -> tuple[Array, Array, Array]:
        pairs = model.simulated(jax.random.split(key, size)) if table is None else table.at(uniform)
        D = removed(pairs, C)
        C = C - D
        if model.sides == "symmetric" and not jnp.iscomplexobj(C):
            C = (C + C.mT) / 2  # renormalising would blow up the antisymmetric rounding
        left, taken = weighed(C), weighed(D)
        return C, squared(left), inner(2 * left + taken, taken)

    def island(key: PRNGKeyArray) -> Array:
        noise = normals(key, (candidates, flat.dimension), model.dtype) * flat.active[None, :]
        if guide.root is None:
            assert guide.slowest is not None
            # the noise reaches all directions, and adds 0.25% to the loss
            C = guide.slowest[None] + 0.05 * abs(guide.gap) ** 0.5 * unit(flat.matrices(noise))
        else:
            C = flat.matrices(noise @ guide.root.T)
        sizes = squared(weighed(C))
        C = C * safe_divide(1, sizes**0.5)[:, None, None]
        levels = (jnp.arange(size) + 0.5) / size * sizes.sum()
        return _resampled(key, advance, C[jnp.searchsorted(jnp.cumsum(sizes), levels)], steps)

    return jax.vmap(island)(keys)


def lifted_islands(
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
