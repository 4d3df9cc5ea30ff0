"""A preconditioner for one side of a weight: about the inverse of the running mean of GGᵀ."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, Float

from sketchjax._linalg import lapack, norm, probes, safe_divide

_MEMORY = 0.9  # of the mean, for each refresh


class Side(NamedTuple):
    """The mean A is held as the matrix nearest to a multiple of I that agrees with it on U.

    The preconditioner is WᵀW, where W = I − U·shrink·Uᵀ whitens the damped mean up to a factor.
    """

    U: Float[Array, "n rank"]  # the sketch, orthonormal
    H: Float[Array, "rank rank"]  # UᵀAU
    level: Float[Array, ""]  # the mean of A's diagonal
    shrink: Float[Array, "rank rank"]

    @staticmethod
    def empty(n: int, rank: int, seed: Array, dtype: DTypeLike) -> "Side":
        U = lapack.qr(probes(seed, (n, min(rank, n)), dtype))[0]
        zeros = jnp.zeros((U.shape[1],) * 2, dtype)
        return Side(U, zeros, jnp.zeros((), dtype), zeros)

    def refreshed(self, G: Float[Array, "n m"], damping: Array) -> "Side":
        """Add GGᵀ to the mean, draw the next sketch AU, and project on it."""
        (n, rank), identity = self.U.shape, jnp.eye(len(self.H), dtype=G.dtype)
        G = G * safe_divide(n**0.5, norm(G))
        level, H, U = _MEMORY * self.level + 1, _MEMORY * self.H, self.U
        if rank < n:
            # The shift keeps the directions that no gradient has reached.
            U = lapack.qr(U @ (H + 0.01 * level * identity) + G @ (G.T @ U))[0]
            H = (turn := U.T @ self.U) @ H @ turn.T
        H = H + (seen := U.T @ G) @ seen.T
        rest = jnp.maximum(n * level - jnp.trace(H), 0) / (n - rank) if rank < n else 0
        C = lapack.cholesky((H + damping * level * identity) / (rest + damping * level))
        return Side(U, H, level, identity - lapack.solve_triangular(C, identity, lower=True))

    def whitened(self, G: Float[Array, "m n"]) -> Float[Array, "m n"]:
        """GWᵀ."""
        return G - (G @ self.U) @ (self.U @ self.shrink).T

    def _core(self) -> Float[Array, "rank rank"]:
        return self.shrink + self.shrink.T - self.shrink.T @ self.shrink

    def on_left(self, M: Float[Array, "n m"]) -> Float[Array, "n m"]:
        return M - self.U @ (self._core() @ (self.U.T @ M))

    def on_right(self, M: Float[Array, "m n"]) -> Float[Array, "m n"]:
        return M - ((M @ self.U) @ self._core()) @ self.U.T
