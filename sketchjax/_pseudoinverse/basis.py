"""An orthonormal basis that grows by blocks inside a `while_loop`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, DTypeLike, Inexact, Int

from sketchjax._linalg import adjoint, orthonormalize


class Basis(NamedTuple):
    """The first `count` blocks of `rows` hold adjoints of basis vectors; the rest is zero."""

    rows: Inexact[Array, "blocks width n"]
    count: Int[Array, ""]  # type: ignore[assignment]

    @staticmethod
    def empty(blocks: int, width: int, n: int, dtype: DTypeLike) -> "Basis":
        return Basis(jnp.zeros((blocks, width, n), dtype), jnp.int32(0))

    def deflate(self, Y: Inexact[Array, "n k"]) -> tuple[Inexact[Array, "n k"], Array]:
        """The part of Y outside the basis, and the coordinates of the rest."""

        def remove(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            Y, H = carry
            coordinates = self.rows[j] @ Y
            return Y - adjoint(self.rows[j]) @ coordinates, H.at[j].set(coordinates)

        H = jnp.zeros((*self.rows.shape[:2], Y.shape[1]), Y.dtype)
        Y, H = lax.fori_loop(0, self.count, remove, (Y, H))
        return Y, H.reshape(-1, Y.shape[1])

    def new_block(
        self, Y: Inexact[Array, "n width"], rtol: ArrayLike, atol: ArrayLike = 0.0
    ) -> tuple[Inexact[Array, "n width"], Array]:
        """Orthonormal columns for what Y adds to the basis, and Y's coordinates in the basis."""
        Q, _, H = orthonormalize(Y, rtol, atol, self.deflate)
        assert H is not None
        return Q, H

    def append(self, Q: Inexact[Array, "n width"]) -> "Basis":
        return Basis(self.rows.at[self.count].set(adjoint(Q)), self.count + 1)

    def leading(self, size: int) -> Inexact[Array, "size n"]:
        """The first `size` rows."""
        return self.rows.reshape(-1, self.rows.shape[2])[:size]
