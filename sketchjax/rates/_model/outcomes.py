"""Expectations over the sketch: exact where it can be enumerated, otherwise sampled."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from sketchjax._arguments import positive_integer
from sketchjax._linalg import compiled, control, namespace, precise
from sketchjax.rates._arrays import fetched, in_precision
from sketchjax.rates._model.projection import Model
from sketchjax.sketches._base import Listed

LISTED = 50_000  # outcomes that may be listed at any size; each expectation passes over all
_CHUNK_ENTRIES = 2**21  # 16 MB, which a large cache holds
_STORED_ENTRIES = 2**26  # half a gigabyte
_LISTING_BUDGET = 5e9  # operations: a few seconds
_VECTORS = 32  # for each dimension in a sample, which bounds the bias of its least eigenvalue
_SAMPLE = 1024, 8192  # the fewest sketches for an interval of some percent, and the most to afford


@dataclasses.dataclass
class Outcomes:
    """Weighted outcomes in equal chunks. `make` turns a chunk of items into stacked values."""

    model: Model
    items: PyTree
    weights: Float[Array, "chunks size"]
    make: Callable[[PyTree], PyTree]
    entries: int  # of one value
    enumerated: bool
    count: int

    def total(
        self, function: Callable[[PyTree, Array], Array], combine: Callable = operator.add
    ) -> Array:
        """The sum over the chunks of function(stacked values, their probabilities)."""

        def term(i: Array | int) -> Array:
            return function(self.make(jax.tree.map(lambda x: x[i], self.items)), self.weights[i])

        if namespace(self.weights) is np:
            return functools.reduce(combine, map(term, range(len(self.weights))))
        zero = jnp.zeros_like(jax.eval_shape(lambda: term(0)))
        chunks = jnp.arange(len(self.weights))
        return control.scan(lambda total, i: (combine(total, term(i)), None), zero, chunks)[0]

    def side(self, index: int) -> "Outcomes":
        """The left or the right basis of each pair."""
        return self.mapped(lambda pairs: pairs[index], self.entries)

    def mapped(self, function: Callable[[PyTree], PyTree], entries: int) -> "Outcomes":
        return dataclasses.replace(
            self, make=lambda items: function(self.make(items)), entries=entries
        )

    def stored(self) -> "Outcomes":
        """The same, with the values computed once if they fit in memory."""
        if self.count * self.entries > _STORED_ENTRIES:
            return self
        if namespace(self.weights) is jnp:
            items = lax.map(self.make, self.items)
        else:
            chunks = range(len(self.weights))
            made = (self.make(jax.tree.map(lambda x, i=i: x[i], self.items)) for i in chunks)
            items = jax.tree.map(lambda *parts: np.stack(parts), *made)
        return dataclasses.replace(self, items=items, make=lambda values: values)

    def part(self, index: int, parts: int) -> "Outcomes":
        """Every `parts`-th outcome of a sample."""
        items, weights = jax.tree.map(lambda x: x[:, index::parts], (self.items, self.weights))
        return dataclasses.replace(
            self, items=items, weights=weights / weights.sum(), count=self.count // parts
        )


@compiled
def _draws(model: Model, key: PRNGKeyArray | None, index: Array) -> PyTree:
    key = jax.random.key(0) if key is None else key
    return model.draws(jax.vmap(lambda i: jax.random.fold_in(key, i))(index))


_pairs = eqx.filter_jit(precise(Model.pairs))


def _chunked(
    model: Model, weights: Array | np.ndarray, draw: Callable[..., PyTree], enumerated: bool
) -> Outcomes:
    xp, count, width = namespace(model.setting.sigma), len(weights), model.width
    each = (sum(model.setting.problem.A.shape) + model.two_sided * model.rank * width) * width
    chunks = -(-count // max(_CHUNK_ENTRIES // each, 4))
    index = xp.arange(chunks * -(-count // chunks), dtype=xp.int32).reshape(chunks, -1)
    weights = xp.asarray(weights, model.setting.sigma.dtype)
    weights = xp.where(index < count, (weights / weights.sum())[index % count], 0)
    native = in_precision(model, model.dtype)

    def make(index: Array) -> PyTree:
        draws = draw(native, index)
        if xp is np and model.source == "block":
            return model.pairs(fetched(draws, double=True))
        pairs = _pairs(native, draws)
        return pairs if xp is jnp else fetched(pairs, double=True)

    return Outcomes(model, index % count, weights, make, model.rank * width, enumerated, count)


def sampled(model: Model, key: PRNGKeyArray | None, count: int, skip: int = 0) -> Outcomes:
    return _chunked(model, np.ones(count), lambda m, i: _draws(m, key, i + skip), False)


def listed(model: Model, limit: int) -> Listed | None:
    """The sketch's own list of outcomes and weights, checked."""
    found = model.listing(limit)
    if found is None:
        return None
    xp = namespace(model.setting.sigma)
    draws, weights = map(xp.asarray, found)
    indices = draws.ndim == 2 and draws.dtype.kind in "iu"
    usable = weights.shape == draws.shape[:1] and (indices or draws.ndim == 3)
    if usable and xp is np and model.setting.status == 0:
        usable = weights.min() >= 0 < weights.sum() < math.inf
    if not usable:
        raise ValueError(
            "list_outcomes must return indices of shape (count, τ) or matrices of shape "
            f"(count, n, τ), and count weights ≥ 0; got {draws.shape} and {weights.shape}."
        )
    return Listed(draws, weights)


def enumerated(model: Model, limit: int) -> Outcomes | None:
    found = listed(model, limit)
    return found and _chunked(model, found.weights, lambda _, index: found.draws[index], True)


def outcomes_of(
    model: Model, key: PRNGKeyArray | None, samples: int | None, budget: float = 4e8
) -> Outcomes:
    """All outcomes if there are at most `samples`, otherwise a sample. The default follows cost."""
    side, width = min(model.setting.problem.A.shape), model.width
    limit = int(np.clip(_LISTING_BUDGET / (width * side**2), LISTED, 4 * LISTED))
    count = int(np.clip(max(budget / side, _VECTORS * side**2) / (width * side), *_SAMPLE))
    if samples is not None:
        limit = count = positive_integer(samples, "samples")
    return (enumerated(model, limit) or sampled(model, key, count)).stored()
