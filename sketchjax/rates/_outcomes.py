"""Expectations over the sketch: exact where it can be enumerated, otherwise sampled."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from sketchjax._arguments import positive_integer
from sketchjax._linalg import control, eps, precise
from sketchjax.rates._model import Model, Pair

SAMPLES = 8192
_ENUMERATED = 50_000
_CHUNK_ENTRIES = 2**21
_STORED_ENTRIES = 2**26


def _width(model: Model) -> int:
    return jax.eval_shape(model.sample, jax.random.key(0))[0].shape[1]


class Outcomes(eqx.Module):
    """Weighted outcomes in equal chunks. An item is whatever `pair` turns into (U, V)."""

    model: Model
    items: Any
    weights: Float[Array, "chunks size"]
    pair: Callable[[Model, Any], Pair] = eqx.field(static=True)
    enumerated: bool = eqx.field(static=True)
    count: int = eqx.field(static=True)

    def pairs(self, items: Any) -> Pair:
        return jax.vmap(lambda item: self.pair(self.model, item))(items)

    def total(self, function: Callable[[Pair, Array], Array]) -> Array:
        """The sum over the chunks of function(stacked pairs, their probabilities)."""

        def term(chunk: tuple[Any, Array]) -> Array:
            return function(self.pairs(chunk[0]), chunk[1])

        chunks = self.items, self.weights
        zero = jnp.zeros_like(jax.eval_shape(term, jax.tree.map(lambda x: x[0], chunks)))
        return control.scan(lambda total, chunk: (total + term(chunk), None), zero, chunks)[0]

    def mean(self, function: Callable[[Pair], Array]) -> Array:
        """E[function(pair)], for a function with a small result."""
        return self.total(lambda pairs, p: jnp.tensordot(p, jax.vmap(function)(pairs), 1))

    def outer(
        self, basis: Callable[[Pair], Any], middle: Callable[[Array], Array] | None = None
    ) -> Inexact[Array, "d d"]:
        """E[W·middle(W)·W*] for W = basis(pair), as one product for each chunk."""

        def term(pairs: Pair, p: Array) -> Array:
            W = jax.vmap(basis)(pairs)
            left = W if middle is None else W @ jax.vmap(middle)(W)
            return jnp.einsum("sit,sjt->ij", left * p[:, None, None], W.conj())

        return self.total(term)

    def fits(self) -> bool:
        return self.count * len(self.model.setting.active) * _width(self.model) <= _STORED_ENTRIES

    def stored(self) -> "Outcomes":
        """The same, with the pairs computed once if they fit in memory."""
        if self.pair is _itself or not self.fits():
            return self
        items = lax.map(self.pairs, self.items)
        return Outcomes(self.model, items, self.weights, _itself, self.enumerated, self.count)


def _itself(model: Model, pair: Pair) -> Pair:
    return pair


def _chunked(model: Model, items: Array, weights: Array, enumerated: bool) -> Outcomes:
    count, r, width = len(weights), len(model.setting.active), _width(model)
    each = (sum(model.setting.limit.shape) + model.two_sided * r * r) * width
    chunks = -(-count // max(_CHUNK_ENTRIES // each, 1))
    index = jnp.arange(chunks * -(-count // chunks)).reshape(chunks, -1)
    real = model.setting.problem.unscale.dtype
    weights = jnp.where(index < count, (weights / weights.sum())[index % count], 0).astype(real)
    pair = Model.pair_for if enumerated else Model.sample
    return Outcomes(model, items[index % count], weights, pair, enumerated, count)


def sampled(model: Model, key: PRNGKeyArray, count: int) -> Outcomes:
    return _chunked(model, jax.random.split(key, count), jnp.ones(count), enumerated=False)


def enumerated(model: Model, limit: int = _ENUMERATED) -> Outcomes | None:
    support = model.support(limit)
    return None if support is None else _chunked(model, *support, enumerated=True)


def outcomes_of(model: Model, key: PRNGKeyArray | None, samples: int | None) -> Outcomes:
    """All outcomes if there are at most `samples` (by default 50,000), otherwise a sample."""
    samples = samples if samples is None else positive_integer(samples, "samples")
    every = enumerated(model, samples or _ENUMERATED)
    return every or sampled(model, _keys(key)[0], samples or SAMPLES)


class Table(eqx.Module):
    """Every outcome's (U, V). Looking one up costs far less than orthonormalising a sketch."""

    pairs: Pair
    cumulative: Float[Array, " outcomes"]

    def draw(self, key: PRNGKeyArray, count: int) -> Pair:
        level = (1 - jax.random.uniform(key, (count,), self.cumulative.dtype)) * self.cumulative[-1]
        index = jnp.searchsorted(self.cumulative, level)
        return jax.tree.map(lambda W: W[index], self.pairs)


@eqx.filter_jit
@precise
def _tabulate(outcomes: Outcomes) -> Table:
    pairs = jax.tree.map(lambda W: W.reshape(-1, *W.shape[2:]), outcomes.stored().items)
    return Table(pairs, jnp.cumsum(outcomes.weights.ravel()))


def table_for(model: Model, draws: int) -> Table | None:
    """The table, if it fits in memory and is smaller than the number of draws to come."""
    outcomes = enumerated(model, min(draws, _ENUMERATED))
    return _tabulate(outcomes) if outcomes and outcomes.fits() else None


def _keys(key: PRNGKeyArray | None) -> PRNGKeyArray:
    return jax.random.split(jax.random.key(0) if key is None else key)


def gap_with_interval(
    outcomes: Outcomes, key: PRNGKeyArray | None, loss: Callable[[Pair], Array]
) -> tuple[Array, Array, Array]:
    """E[loss] at a unit vector that minimises it over `outcomes`, with a 95% interval.

    A minimum over a sample is too low on average. The same vector on a fresh sample is too
    high, since it is not the true minimiser. The interval runs from the one to the other.
    """

    def moments(sample: Outcomes) -> tuple[Array, Array]:
        first, second = sample.mean(lambda pair: jnp.stack([value := loss(pair), value**2]))
        return first, jnp.sqrt(jnp.maximum(lax.stop_gradient(second - first**2), 0) / sample.count)

    gap, error = moments(outcomes)
    # Under this floor lies what rounding leaves in a direction that no sketch reaches.
    gap = jnp.where(gap < min(eps(gap) ** 1.5, 1e-13), 0, jnp.minimum(gap, 1))
    gap = jnp.where(outcomes.model.setting.active.any(), gap, 1)
    if outcomes.enumerated:
        return gap, gap, gap
    fresh, fresh_error = moments(sampled(outcomes.model, _keys(key)[1], outcomes.count))
    # A direction that no sample met may still be reached up to 3/count of the time.
    unseen = jnp.where(gap == 0, 3 / outcomes.count, 0)
    high = jnp.maximum(fresh + 2 * fresh_error + unseen, gap + 2 * error)
    return gap, jnp.maximum(gap - 2 * jnp.maximum(error, fresh_error), 0), jnp.minimum(high, 1)
