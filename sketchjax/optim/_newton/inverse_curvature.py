"""The two ways to hold X ≈ (C + λI)⁻¹, each with the two rules to update it."""

import abc
from collections.abc import Callable
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, DTypeLike, Float, PRNGKeyArray, PyTree

from sketchjax._arguments import positive_integer
from sketchjax._linalg import eps, lapack, norm, probes, range_basis, safe_divide, seed_of
from sketchjax._methods.block_bfgs import factored_update, orthonormal_draw
from sketchjax._methods.projections.saxas import symmetric_update
from sketchjax._operands import finite_part

Rule = Literal["bfgs", "saxas"]
Block = Float[Array, "n k"]
_NOISE = 100  # in eps: the products carry the rounding errors of a whole backward pass


def definite_basis(S: Block, Y: Block) -> tuple[Float[Array, "k k"], Float[Array, " k"]]:
    """(T, signs) with (ST)ᵀ(YT) = diag(signs), each 1, −1 or 0. Neither carries a gradient.

    Multiplying YT by the signs turns negative curvature round, and a column of T is zero where
    the curvature is lost in rounding.
    """
    S, Y = lax.stop_gradient((S, Y))
    H = S.T @ Y
    noise = eps(H) * norm(S, 0) * norm(Y, 0)
    scale = safe_divide(1, jnp.sqrt(jnp.maximum(jnp.abs(jnp.diag(H)), noise)))
    values, vectors = lapack.eigh(finite_part(scale[:, None] * H * scale[None, :]))
    values = jnp.where(jnp.abs(values) > _NOISE * eps(H) * jnp.abs(values).max(), values, 0)
    T = scale[:, None] * vectors * safe_divide(1, jnp.sqrt(jnp.abs(values)))[None, :]
    return T, jnp.sign(values)


def _unit_columns(M: Block) -> Block:
    return M * safe_divide(1, norm(M, axis=0))[None, :]


class InverseForm(eqx.Module):
    @abc.abstractmethod
    def _empty(self, n: int, dtype: DTypeLike) -> PyTree:
        """The state for X = I."""

    def _rescaled(self, state: PyTree, multiple: Array, rule: Rule) -> PyTree:
        """The empty state for X = multiple·I, once the curvature's scale is known."""
        return state

    def _stretched(self, state: PyTree, sizes: Float[Array, " n"], rule: Rule) -> PyTree:
        """The state for parameters that are multiplied by `sizes`, if it outlives a refresh."""
        return state

    @abc.abstractmethod
    def _refreshed(
        self,
        key: PRNGKeyArray,
        state: PyTree,
        times: Callable[[Block], Block],
        damping: Array,
        rule: Rule,
    ) -> PyTree:
        """The state after one sketch of the curvature, which `times` multiplies by."""

    @abc.abstractmethod
    def _apply(self, state: PyTree, v: Float[Array, " n"], damping: Array, rule: Rule) -> Array:
        """Xv."""


class Dense(InverseForm):
    """X as an n×n array that gathers every sketch so far. It suits up to a few thousand parameters.

    Attributes:
        size: The curvature-vector products in each refresh.
    """

    size: int = eqx.field(static=True, default=64, converter=lambda k: positive_integer(k, "size"))

    def _empty(self, n: int, dtype: DTypeLike) -> Array:
        return jnp.eye(n, dtype=dtype)  # X for SAXAS, and its factor for block BFGS

    def _rescaled(self, state: Array, multiple: Array, rule: Rule) -> Array:
        return state * (multiple if rule == "saxas" else jnp.sqrt(multiple))

    def _stretched(self, state: Array, sizes: Array, rule: Rule) -> Array:
        return sizes[:, None] * (state * sizes[None, :] if rule == "saxas" else state)

    def _refreshed(
        self,
        key: PRNGKeyArray,
        state: Array,
        times: Callable[[Block], Block],
        damping: Array,
        rule: Rule,
    ) -> Array:
        n = len(state)
        G = jax.random.permutation(key, n)[: self.size]
        if rule == "saxas":
            S = orthonormal_draw(state[:, G], n, state.dtype)
            Y = times(S) + damping * S
            return symmetric_update(state, S, *range_basis(Y, jnp.zeros_like(damping)))
        S = state[:, G]
        Y = times(S) + damping * S
        T, signs = definite_basis(S, Y)
        flip = (T * (signs - 1)[None, :]) @ (T * signs[None, :]).T @ lax.stop_gradient(S.T @ Y)
        G = jax.nn.one_hot(G, n, dtype=state.dtype, axis=0)
        return factored_update(state, G, S, Y + Y @ flip).L

    def _apply(self, state: Array, v: Array, damping: Array, rule: Rule) -> Array:
        return state @ (v if rule == "saxas" else v @ state)


class _Subspace(NamedTuple):
    S: Block  # orthonormal, by falling curvature
    Y: Block  # |C|S
    H: Float[Array, "k k"]  # SᵀY, diagonal but for its gradient


class LowRank(InverseForm):
    """X as one step of the rule from a multiple of I, in memory O(n·rank).

    Its sketch is carried from step to step by subspace iteration, so that it follows the
    directions of highest curvature.

    Attributes:
        rank: The columns of the sketch, and the curvature-vector products in each refresh.
    """

    rank: int = eqx.field(static=True, default=32, converter=lambda k: positive_integer(k, "rank"))

    def _empty(self, n: int, dtype: DTypeLike) -> _Subspace:
        k = min(self.rank, n)
        return _Subspace(
            jnp.zeros((n, k), dtype), jnp.zeros((n, k), dtype), jnp.zeros((k, k), dtype)
        )

    def _refreshed(
        self,
        key: PRNGKeyArray,
        state: _Subspace,
        times: Callable[[Block], Block],
        damping: Array,
        rule: Rule,
    ) -> _Subspace:
        # Columns that the curvature has wiped out, and the weakest one, start again at random.
        fresh = ~state.Y.any(axis=0) | (jnp.arange(len(state.H)) == max(len(state.H) - 1, 1))
        random = probes(seed_of(key), state.Y.shape, state.Y.dtype)
        carried = jnp.where(fresh[None, :], random, state.Y)
        S = range_basis(_unit_columns(carried), jnp.zeros_like(damping)).Q
        Y = times(S)
        values, vectors = lapack.eigh(finite_part(lax.stop_gradient(S.T @ Y)))
        order = jnp.argsort(-jnp.abs(values))
        S = S @ vectors[:, order]
        Y = Y @ (vectors * jnp.where(values < 0, -1, 1)[None, :])[:, order]
        return _Subspace(S, Y, S.T @ Y)

    def _apply(self, state: _Subspace, v: Array, damping: Array, rule: Rule) -> Array:
        S, H = state.S, state.H + damping * jnp.eye(len(state.H), dtype=v.dtype)
        rest = 1 / jnp.abs(H[-1, -1])  # what lies outside the sketch curves no more than this
        if rule == "saxas":
            Y = state.Y + damping * S
            unit = safe_divide(1, norm(Y, axis=0))
            U, T = range_basis(Y * unit[None, :], jnp.zeros_like(damping))
            T, seen = unit[:, None] * T, v @ U
            return rest * (v - U @ seen) + U @ (T.T @ (H @ (T @ seen)))
        inside = lapack.solve(H, v @ S)
        outside = rest * (v - state.Y @ inside - damping * (S @ inside))
        overlap = lapack.solve(H, outside @ state.Y + damping * (outside @ S))
        return outside + S @ (inside - overlap)
