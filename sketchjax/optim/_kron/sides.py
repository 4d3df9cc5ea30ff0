"""A preconditioner for one side of a weight: about the inverse of the running mean of GGᵀ.

Arrays have a leading axis that counts matrices.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, Float

from sketchjax._linalg import eps, lapack, norm, probes, safe_divide

Square = Float[Array, "count rank rank"]
_SHIFT = 0.01  # of the mean's level; it keeps the directions that no gradient has reached


class Side(NamedTuple):
    """The mean A is held as the matrix nearest to a multiple of I that agrees with it on U.

    The preconditioner is WᵀW, where W = I − U·shrink·Uᵀ whitens the damped mean up to a factor.
    """

    U: Float[Array, "count n rank"]  # the sketch, orthonormal
    H: Square  # UᵀAU
    level: Float[Array, " count"]  # the mean of A's diagonal
    shrink: Square

    @staticmethod
    def empty(batch: tuple[int, ...], n: int, rank: int, seed: Array, dtype: DTypeLike) -> "Side":
        U = lapack.qr(probes(seed, (n, min(rank, n)), dtype))[0]
        zeros = jnp.zeros((*batch, U.shape[1], U.shape[1]), dtype)
        return Side(jnp.broadcast_to(U, batch + U.shape), zeros, jnp.zeros(batch, dtype), zeros)

    def _iterated(self, G: Float[Array, "count n m"]) -> "Side":
        """A step of subspace iteration with A + GGᵀ.

        Its product with U spans what Y = U + (I − UUᵀ)GGᵀU·(Uᵀ(A + GGᵀ)U)⁻¹ does. That is nearly
        orthonormal already, so one pass of Cholesky QR is enough.
        """
        U, seen = self.U, self.U.mT @ G
        W = _inverse_cholesky(_shifted(self.H + (added := seen @ seen.mT), _SHIFT * self.level))
        Y = U + (G @ seen.mT - U @ added) @ (W.mT @ W)
        W = _inverse_cholesky(Y.mT @ Y)  # as UᵀY = I, it is also the new basis's overlap with U
        return self._replace(U=Y @ W.mT, H=W @ self.H @ W.mT)

    def refreshed(
        self, G: Float[Array, "count n m"], lengths: np.ndarray, memory: Array, damping: Array
    ) -> "Side":
        """Add GGᵀ to the mean, draw the next sketch AU, and project on it.

        Each matrix has its own n in `lengths`, and rows of zeros past that.
        """
        n, rank = lengths.astype(G.dtype), self.U.shape[2]
        G = G * safe_divide(n**0.5, norm(G, (1, 2)))[:, None, None]
        side = self._replace(H=memory * self.H, level=memory * self.level + 1)
        U, H, level, _ = side._iterated(G) if rank < G.shape[1] else side
        H = H + (seen := U.mT @ G) @ seen.mT
        outside = jnp.maximum(n * level - jnp.trace(H, axis1=1, axis2=2), 0)
        rest = damping * level + (outside / (n - rank) if rank < G.shape[1] else 0)
        W = _inverse_cholesky(_shifted(H, damping * level) / rest[:, None, None])
        return Side(U, H, level, _shifted(-W, jnp.ones_like(level)))

    def whitened(self, G: Float[Array, "count m n"]) -> Float[Array, "count m n"]:
        """GWᵀ."""
        return G - (G @ self.U) @ (self.U @ self.shrink).mT

    def _core(self) -> Square:
        return self.shrink + self.shrink.mT - self.shrink.mT @ self.shrink

    def on_left(self, M: Float[Array, "count n m"]) -> Float[Array, "count n m"]:
        return M - self.U @ (self._core() @ (self.U.mT @ M))

    def on_right(self, M: Float[Array, "count m n"]) -> Float[Array, "count m n"]:
        return M - ((M @ self.U) @ self._core()) @ self.U.mT


def _shifted(H: Square, shift: Float[Array, " count"]) -> Square:
    return H + shift[:, None, None] * jnp.eye(H.shape[1], dtype=H.dtype)[None]


def _inverse_cholesky(C: Square) -> Square:
    """L⁻¹ for C = LLᵀ, with C's diagonal raised by its rounding error.

    L⁻ᵀ is a block of the Cholesky factor of [C I; I βI], for any large β. A triangular solve
    would wake BLAS's threads, whose spinning slows the gradient that follows.
    """
    rank, beta = C.shape[1], 1 / eps(C) ** 3
    C = C * (1 + rank * eps(C) * np.eye(rank, dtype=C.dtype)[None])
    border = np.kron([[0, 1], [1, beta]], np.eye(rank)).astype(C.dtype)[None]
    L = lapack.cholesky(border + jnp.pad(C, [(0, 0), (0, rank), (0, rank)]))
    return L[:, rank:, :rank].mT
