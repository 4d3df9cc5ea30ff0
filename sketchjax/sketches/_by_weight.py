"""Indices drawn by weight, in O(log n) each once the weights have been added up."""

import abc
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from sketchjax.sketches._base import Sized

_T = TypeVar("_T")


class ByWeight(Sized):
    # Only a driver's own copy has these, so they are never saved and never out of date.
    _totals: Float[Array, " n"] | None = eqx.field(default=None, kw_only=True, repr=False)

    @abc.abstractmethod
    def _weights(self) -> Float[Array, " n"] | None: ...

    def _by_weight(self, key: PRNGKeyArray, size: int) -> Int[Array, " size"]:
        totals = jnp.asarray(self._weights()).cumsum() if self._totals is None else self._totals
        levels = totals[-1] * (1 - jax.random.uniform(key, (size,), totals.dtype))
        return jnp.searchsorted(totals, levels).astype(jnp.int32)


def with_totals(method: _T) -> _T:
    """A prepared method, with the running totals of its sketches' weights."""

    def totalled(node: object) -> object:
        if not isinstance(node, ByWeight) or (weights := node._weights()) is None:
            return node
        return eqx.tree_at(lambda s: s._totals, node, weights.cumsum(), is_leaf=lambda x: x is None)

    return jax.tree.map(totalled, method, is_leaf=lambda node: isinstance(node, ByWeight))
