"""A basis that grows by blocks inside a `while_loop`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, DTypeLike, Inexact, Int

from sketchjax._linalg import adjoint


class Basis(NamedTuple):
    """The first `count` blocks of `rows` hold adjoints of basis vectors; the rest is zero."""

    rows: Inexact[Array, "blocks width n"]
    count: Int[Array, ""]  # type: ignore[assignment]

    @staticmethod
    def empty(blocks: int, width: int, n: int, dtype: DTypeLike) -> "Basis":
        return Basis(jnp.zeros((blocks, width, n), dtype), jnp.int32(0))

    def deflate(self, Y: Inexact[Array, "n k"]) -> tuple[Inexact[Array, "n k"], Array]:
        """The part of Y outside an orthonormal basis, and the coordinates of the rest."""

        def remove(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            Y, H = carry
            coordinates = self.rows[j] @ Y
            return Y - adjoint(self.rows[j]) @ coordinates, H.at[j].set(coordinates)

        H = jnp.zeros((*self.rows.shape[:2], Y.shape[1]), Y.dtype)
        Y, H = lax.fori_loop(0, self.count, remove, (Y, H))
        return Y, H.reshape(-1, Y.shape[1])

    def combine(self, H: Inexact[Array, "rows k"]) -> Inexact[Array, "n k"]:
        """The vectors that have the coordinates H."""
        blocks, width, n = self.rows.shape
        H = H.reshape(blocks, width, -1)
        zero = jnp.zeros((n, H.shape[2]), H.dtype)
        return lax.fori_loop(0, self.count, lambda j, Y: Y + adjoint(self.rows[j]) @ H[j], zero)

    def without(self, N: Inexact[Array, "n k"], blocks: Int[Array, ""]) -> "Basis":
        """The vectors of the first `blocks` blocks, less their part along an orthonormal N."""

        def remove(j: Array, rows: Array) -> Array:
            return rows.at[j].set(rows[j] - (rows[j] @ N) @ adjoint(N))

        return self._replace(rows=lax.fori_loop(0, blocks, remove, self.rows))

    def append(self, Q: Inexact[Array, "n width"]) -> "Basis":
        return Basis(self.rows.at[self.count].set(adjoint(Q)), self.count + 1)

    def leading(self, size: int) -> Inexact[Array, "size n"]:
        """The first `size` rows."""
        return self.rows.reshape(-1, self.rows.shape[2])[:size]
