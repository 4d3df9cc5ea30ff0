"""Sketches that choose columns, of the identity or of the iterate."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int, PRNGKeyArray

from sketchjax._linalg import adjoint, unit_scale
from sketchjax._operands import Matrix, Values, columns
from sketchjax.sketches._base import (
    Listing,
    Sized,
    Sketch,
    as_weights,
    block_squares,
    is_distribution,
)
from sketchjax.sketches._by_weight import ByWeight
from sketchjax.sketches._subsets import all_multisets, all_subsets, require_enough, subset


class Uniform(Sized):
    """τ distinct columns of the identity, every subset equally likely."""

    def sample(self, key: PRNGKeyArray, A: Matrix, X: Array) -> Int[Array, " tau"]:
        n = A.shape[1]
        return subset(key, n, self._width(n))

    def list_outcomes(self, A: Matrix, limit: int) -> Listing | None:
        subsets = all_subsets(A.shape[1], self._width(A.shape[1]), limit)
        return None if subsets is None else (subsets, np.ones(len(subsets)))


class WithReplacement(Sized):
    """τ columns of the identity, drawn independently and uniformly."""

    def sample(self, key: PRNGKeyArray, A: Matrix, X: Array) -> Int[Array, " tau"]:
        n = A.shape[1]
        return jax.random.randint(key, (self._width(n),), 0, n, jnp.int32)

    def list_outcomes(self, A: Matrix, limit: int) -> Listing | None:
        return all_multisets(A.shape[1], self._width(A.shape[1]), limit)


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
        if X.shape[1] != m:
            raise ValueError("Adaptive takes columns of an n×m iterate, so it cannot go with b.")
        if not self.gram:
            return columns(X, subset(key, m, self.size or min(self._width(n), m)))
        rows = columns(adjoint(X), subset(key, n, self._width(n)))
        return X @ (rows * unit_scale(rows))


def _optional_weights(weights: Values | None) -> Array | None:
    return None if weights is None else as_weights(weights, "weights")


class Weighted(ByWeight):
    """τ distinct columns of the identity; a subset's probability follows its total weight.

    The default weights give the paper's convenient probabilities, p ∝ Tr(S*G²S), where GS is
    the block that the method projects on: G = A*A for SATAX, A for SAXAS and A* for Kaczmarz.
    The drivers compute them once. A bare step computes them at every call, so give it `weights`.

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
        require_enough(n, size)
        if self.weights is None or self.weights.shape != (n,):
            raise ValueError(f"Weighted needs {n} weights here, one per column. Pass weights=...")
        # One index by weight and the rest uniformly gives P(C) ∝ Σ weights[C].
        first_key, rest_key = jax.random.split(key)
        first = self._by_weight(first_key, 1)
        rest = subset(rest_key, n - 1, size - 1)
        return jnp.concatenate([first, jnp.where(rest >= first, rest + 1, rest)])

    def prepared_for(self, A: Matrix, power: float) -> Sketch:
        if self.weights is not None:
            return self
        values = block_squares(A, power)
        return Weighted(self.size, weights=jnp.where(is_distribution(values), values, 1))

    def _weights(self) -> Array | None:
        return self.weights

    def list_outcomes(self, A: Matrix, limit: int) -> Listing | None:
        subsets = all_subsets(A.shape[1], self._width(A.shape[1]), limit)
        if subsets is None or self.weights is None:
            return None
        return subsets, self.weights[subsets].sum(axis=1)

    def is_usable(self) -> Bool[Array, ""]:
        return jnp.array(True) if self.weights is None else is_distribution(self.weights)
