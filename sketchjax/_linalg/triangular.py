"""Triangular kernels that skip the zero half, which XLA's own products cannot."""

import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jaxtyping import Array, Inexact

from sketchjax._linalg.basics import adjoint

_LEAF = 384


def lower_inverse(L: Inexact[Array, "n n"], depth: int = 2) -> Inexact[Array, "n n"]:
    """L⁻¹ for a lower triangular L."""
    n, h = len(L), len(L) // 2
    if n <= _LEAF or not depth:
        return jsl.solve_triangular(L, jnp.eye(n, dtype=L.dtype), lower=True)
    top, bottom = lower_inverse(L[:h, :h], depth - 1), lower_inverse(L[h:, h:], depth - 1)
    corner = -bottom @ (L[h:, :h] @ top)
    return jnp.block([[top, jnp.zeros((h, n - h), L.dtype)], [corner, bottom]])


def lower_gram(W: Inexact[Array, "n n"], depth: int = 2) -> Inexact[Array, "n n"]:
    """W*W for a lower triangular W."""
    n, h = len(W), len(W) // 2
    if n <= _LEAF or not depth:
        return adjoint(W) @ W
    corner, bottom = W[h:, :h], W[h:, h:]
    top, mixed = lower_gram(W[:h, :h], depth - 1), adjoint(bottom) @ corner
    return jnp.block(
        [[top + adjoint(corner) @ corner, adjoint(mixed)], [mixed, lower_gram(bottom, depth - 1)]]
    )
