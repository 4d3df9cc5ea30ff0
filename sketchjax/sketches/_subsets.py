"""Sets of indices: one at random, or all of them."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Int, PRNGKeyArray

from sketchjax._linalg import control
from sketchjax.sketches._base import Listed


def require_enough(n: int, size: int) -> None:
    if size > n:
        raise ValueError(
            f"The sketch size τ = {size} exceeds the {n} columns to choose from. "
            f"Use a size of at most {n}, or WithReplacement."
        )


@functools.partial(jax.jit, static_argnums=(1, 2))
def subset(key: PRNGKeyArray, n: int, size: int) -> Int[Array, " size"]:
    """Distinct indices, every subset equally likely (Floyd's method: no work of order n)."""
    require_enough(n, size)
    tops = jnp.arange(n - size, n, dtype=jnp.int32)
    picks = jax.random.randint(key, (size,), 0, tops + 1, jnp.int32)
    if size < 2:
        return picks

    def settle(j: Array, chosen: Array) -> Array:
        return chosen.at[j].set(jnp.where(jnp.any(chosen == picks[j]), tops[j], picks[j]))

    return control.fori_loop(0, size, settle, jnp.full_like(picks, -1))


def all_subsets(n: int, size: int, limit: int) -> Int[np.ndarray, "count size"] | None:
    require_enough(n, size)
    if math.comb(n, size) > limit:
        return None
    return np.array(list(itertools.combinations(range(n), size)), np.int32)


def all_multisets(n: int, size: int, limit: int) -> Listed | None:
    """Each has a weight in proportion to the number of its orders."""
    if math.comb(n + size - 1, size) > limit:
        return None
    indices = np.array(list(itertools.combinations_with_replacement(range(n), size)), np.int32)
    repeats = np.stack([(indices == indices[:, [j]]).sum(axis=1) for j in range(size)], axis=1)
    logs = -(scipy.special.gammaln(repeats + 1) / repeats).sum(axis=1)
    return Listed(indices, scipy.special.softmax(logs))
