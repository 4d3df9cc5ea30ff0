"""Sketches that choose columns by their importance."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray

from sketchjax._linalg import AnyArray, control, default_rtol, eps, lapack, norm, safe_divide
from sketchjax._operands import Matrix, finite_part
from sketchjax.sketches._base import Listing, Sized, Sketch, block
from sketchjax.sketches._by_weight import ByWeight
from sketchjax.sketches._subsets import all_multisets, all_subsets, require_enough

_NEVER = -1e30  # a logarithm of zero that can be added and subtracted


def _right_vectors(A: Matrix, power: float) -> tuple[Float[Array, " k"], Inexact[Array, "n k"]]:
    """The block's singular values, over the largest, and its right singular vectors."""
    G = finite_part(lax.stop_gradient(block(A, power)))
    _, values, Vh = lapack.svd(G, full_matrices=False)
    return safe_divide(values, values[0]), Vh.T


def _unprepared(name: str) -> TypeError:
    return TypeError(f"{name} depends on the method. Draw it with method.draw_sketch(key, X, A).")


class Leverage(ByWeight):
    """τ columns of the identity, drawn independently in proportion to the leverage scores.

    These are the diagonal of A⁺A, or of AA⁺ for a method that sketches rows. The drivers compute
    them once, by an SVD.
    """

    _scores: Float[Array, " n"] | None = eqx.field(default=None, kw_only=True, repr=False)

    def prepared_for(self, A: Matrix, power: float) -> Sketch:
        if self._scores is not None:
            return self
        values, V = _right_vectors(A, 1)
        scores = jnp.abs(V) ** 2 @ (values > default_rtol(A)).astype(values.dtype)
        return Leverage(self.size, _scores=jnp.where(scores.any(), scores, 1))

    def _weights(self) -> Array | None:
        return self._scores

    def sample(self, key: PRNGKeyArray, A: Matrix, X: Array) -> Int[Array, " tau"]:
        n, prepared = A.shape[1], self.prepared_for(A, 1)
        assert isinstance(prepared, Leverage)
        return prepared._by_weight(key, self._width(n))

    def list_outcomes(self, A: Matrix, limit: int) -> Listing | None:
        found = all_multisets(A.shape[1], self._width(A.shape[1]), limit)
        if found is None or self._scores is None:
            return None
        scores = (self._scores / self._scores.mean())[found.draws]
        return found.draws, found.weights * scores.prod(axis=1)


class Volume(Sized):
    """τ distinct columns of the identity, with a probability in proportion to det(S*G*GS).

    GS is the block that the method projects on, as for `Weighted`. This is a determinantal point
    process of size τ (Kulesza and Taskar, 2011). The drivers prepare it once, by an SVD.
    """

    _logs: Float[Array, " k"] | None = eqx.field(default=None, kw_only=True, repr=False)
    _vectors: Inexact[Array, "n k"] | None = eqx.field(default=None, kw_only=True, repr=False)

    def prepared_for(self, A: Matrix, power: float) -> Sketch:
        if self._logs is not None:
            return self
        size = self.size or min(self._width(A.shape[1]), *A.shape)
        if size > min(A.shape):
            raise ValueError(f"No {size} columns have a volume here. Use τ ≤ {min(A.shape)}.")
        # The floor completes a subset at random where τ exceeds the rank.
        values, V = _right_vectors(A, min(power, 1))
        logs = 2 * max(power, 1) * jnp.log(jnp.maximum(values, 100 * eps(values)))
        return Volume(size, _logs=logs, _vectors=V)

    def sample(self, key: PRNGKeyArray, A: Matrix, X: Array) -> Int[Array, " tau"]:
        if self._logs is None or self._vectors is None or self.size is None:
            raise _unprepared("Volume")
        logs, index = self._logs, jnp.arange(len(self._logs), dtype=jnp.int32)

        def longer(last: Array, _: None) -> tuple[Array, Array]:
            """From the weight of the subsets that end at each index, to those one longer."""
            return logs + jnp.append(_NEVER, lax.cumlogsumexp(last)[:-1]), last

        def vector(top: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            # Inside shard_map, jax.random.categorical refuses logits that vary more than the key.
            noisy = given[1] + jax.random.gumbel(given[0], logs.shape, logs.dtype)
            chosen = jnp.argmax(jnp.where(index < top, noisy, _NEVER))
            return (chosen.astype(jnp.int32),) * 2  # type: ignore[return-value]

        def column(V: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
            chosen = jax.random.choice(key, len(V), p=norm(V, axis=1) ** 2)
            v = V[chosen] * safe_divide(1, norm(V[chosen]))
            return (V - jnp.outer(V @ v.conj(), v)).at[chosen].set(0), chosen.astype(jnp.int32)

        keys = jax.random.split(key, (2, self.size))
        weights = control.scan(longer, logs, length=self.size)[1]
        chosen = control.scan(vector, jnp.int32(len(logs)), (keys[0], weights[::-1]))[1]
        return control.scan(column, self._vectors[:, chosen], keys[1])[1]

    def list_outcomes(self, A: Matrix, limit: int) -> Listing | None:
        subsets = all_subsets(A.shape[1], self._width(A.shape[1]), limit)
        if subsets is None or self._logs is None or self._vectors is None:
            return None
        G = self._vectors * jnp.exp(self._logs / 2)[None, :]

        def log_volume(subset: Array) -> Array:
            return 2 * jnp.log(jnp.abs(jnp.diag(lapack.qr(G[subset].T, mode="r")))).sum()

        return subsets, jax.nn.softmax(lax.map(log_volume, subsets, batch_size=1024))


class MaxDistance(Sized):
    """The greedy rule: the τ columns of the identity whose own steps would move X farthest.

    With `Kaczmarz` and τ = 1 it is Motzkin's method. Each step needs the whole residual.
    """

    adaptive: ClassVar[bool] = True

    def farthest(self, distances: Float[Array, " n"]) -> Int[Array, " tau"]:
        """The indices of the τ largest distances."""
        require_enough(len(distances), size := self._width(len(distances)))
        return lax.top_k(distances, size)[1]

    def sample(self, key: PRNGKeyArray, A: Matrix, X: AnyArray) -> Int[Array, " tau"]:
        raise TypeError("MaxDistance needs a SketchAndProject method, such as Kaczmarz or SATAX.")
