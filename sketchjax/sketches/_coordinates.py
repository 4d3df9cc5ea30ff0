"""Sketches that choose columns, of the identity or of the iterate."""

import itertools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int, PRNGKeyArray

from sketchjax._linalg import adjoint, control, unit_scale
from sketchjax._operands import Matrix, columns
from sketchjax.sketches._base import Sized, Sketch, as_weights, is_distribution


def _require_enough(n: int, size: int) -> None:
    if size > n:
        raise ValueError(
            f"The sketch size τ = {size} exceeds the {n} columns to choose from. "
            f"Use a size of at most {n}, or WithReplacement."
        )


def _subset(key: PRNGKeyArray, n: int, size: int) -> Int[Array, " size"]:
    """Distinct indices, every subset equally likely (Floyd's method: no work of order n)."""
    _require_enough(n, size)
    tops = jnp.arange(n - size, n, dtype=jnp.int32)
    picks = jax.random.randint(key, (size,), 0, tops + 1, jnp.int32)
    if size < 2:
        return picks

    def settle(j: Array, chosen: Array) -> Array:
        return chosen.at[j].set(jnp.where(jnp.any(chosen == picks[j]), tops[j], picks[j]))

    return control.fori_loop(0, size, settle, jnp.full_like(picks, -1))


def _all_subsets(n: int, size: int, limit: int) -> Int[Array, "count size"] | None:
    _require_enough(n, size)
    if math.comb(n, size) > limit:
        return None
    return jnp.asarray(np.array(list(itertools.combinations(range(n), size)), np.int32))


class Uniform(Sized):
    """τ distinct columns of the identity, every subset equally likely."""

    def sample(self, key: PRNGKeyArray, A: Matrix, X: Array) -> Int[Array, " tau"]:
        n = A.shape[1]
        return _subset(key, n, self._width(n))

    def _support(self, n: int, limit: int) -> tuple[Array, Array] | None:
        subsets = _all_subsets(n, self._width(n), limit)
        return None if subsets is None else (subsets, jnp.ones(len(subsets)))


class WithReplacement(Sized):
    """τ columns of the identity, drawn independently and uniformly."""

    def sample(self, key: PRNGKeyArray, A: Matrix, X: Array) -> Int[Array, " tau"]:
        n = A.shape[1]
        return jax.random.randint(key, (self._width(n),), 0, n, jnp.int32)

    def _support(self, n: int, limit: int) -> tuple[Array, Array] | None:
        size = self._width(n)
        if math.comb(n + size - 1, size) > limit:
            return None
        bags = list(itertools.combinations_with_replacement(range(n), size))
        orders = [
            math.factorial(size)
            / (math.prod(map(math.factorial, map(bag.count, set(bag)))) * n**size)
            for bag in bags
        ]
        return jnp.asarray(np.array(bags, np.int32)), jnp.asarray(np.array(orders))


class Adaptive(Sized):
    """τ distinct columns of the iterate X, chosen uniformly. X must not start at zero.

    Attributes:
        size: τ.
        gram: Take the columns from XX* instead, which tends to (A*A)⁺. It all but ignores
            directions where X is small, and so can stall SAXAS.
    """

    gram: bool = eqx.field(static=True, default=False, kw_only=True)
    adaptive: ClassVar[bool] = True

    def sample(self, key: PRNGKeyArray, A: Matrix, X: Matrix) -> Inexact[Array, "n tau"]:
        m, n = A.shape
        if not self.gram:
            return columns(X, _subset(key, m, self.size or min(self._width(n), m)))
        rows = columns(adjoint(X), _subset(key, n, self._width(n)))
        return X @ (rows * unit_scale(rows))


def _optional_weights(weights: Any) -> Array | None:
    return None if weights is None else as_weights(weights, "weights")


class Weighted(Sized):
    """τ distinct columns of the identity; a subset's probability follows its total weight.

    The default weights give the paper's convenient probabilities, p ∝ Tr(S*G²S), where GS is
    the block that the method projects on: G = A*A for SATAX and G = A for SAXAS. The drivers
    compute them once. A bare step computes them at every call, so give it `weights`.

    Attributes:
        size: τ.
        weights: One non-negative number per column, in place of the default.
    """

    weights: Float[Array, " n"] | None = eqx.field(
        default=None, converter=_optional_weights, kw_only=True
    )

    def sample(self, key: PRNGKeyArray, A: Matrix, X: Array) -> Int[Array, " tau"]:
        n = A.shape[1]
        size = self._width(n)
        _require_enough(n, size)
        if self.weights is None or self.weights.shape != (n,):
            raise ValueError(f"Weighted needs {n} weights here, one per column. Pass weights=...")
        # One index by weight and the rest uniformly gives P(C) ∝ Σ weights[C].
        first_key, rest_key = jax.random.split(key)
        first = jax.random.choice(first_key, n, (1,), p=self.weights).astype(jnp.int32)
        rest = _subset(rest_key, n - 1, size - 1)
        return jnp.concatenate([first, jnp.where(rest >= first, rest + 1, rest)])

    def _prepare(self, weights: Callable[[], Float[Array, " n"]]) -> Sketch:
        if self.weights is not None:
            return self
        values = lax.stop_gradient(weights())
        return Weighted(self.size, weights=jnp.where(is_distribution(values), values, 1))

    def _support(self, n: int, limit: int) -> tuple[Array, Array] | None:
        subsets = _all_subsets(n, self._width(n), limit)
        if subsets is None or self.weights is None:
            return None
        return subsets, self.weights[subsets].sum(axis=1)

    def _valid(self) -> Bool[Array, ""]:
        return jnp.array(True) if self.weights is None else is_distribution(self.weights)
