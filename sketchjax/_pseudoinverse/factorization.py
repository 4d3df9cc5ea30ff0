"""A⁺ held as two factors."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from sketchjax._linalg import adjoint, precise
from sketchjax._operands import Matrix, as_array, compiler_placed, require_memory
from sketchjax._status import Status


def as_columns(b: Any, A: Matrix, name: str) -> tuple[Inexact[Array, "... m k"], bool]:
    """b as a matrix with A's batch axes, and whether it was a vector."""
    b = as_array(b, name, warn=False)  # A has already warned of dropped precision
    batch, m = A.shape[:-2], A.shape[-2]
    vector = b.ndim in (1, len(batch) + 1)
    B = b[..., None] if vector else b
    if B.ndim < 2 or B.shape[-2] != m or B.shape[:-2] not in (batch, ()):
        raise ValueError(
            f"For an A of shape {A.shape}, {name} must have shape {(*batch, m)}, or that with "
            f"one more axis for its columns; got {b.shape}."
        )
    return jnp.broadcast_to(B, (*batch, *B.shape[-2:])), vector


def unless_failed(value: Array, status: Array) -> Array:
    """Matrices with NaN in place of those whose status is a failure."""
    succeeded = jnp.broadcast_to((status == Status.success)[..., None, None], value.shape)
    return jnp.where(succeeded, value, jnp.nan)


class Factorization(eqx.Module):
    """A⁺ as two factors, from `factor`. Unless `status` is success, every result is NaN.

    Attributes:
        rank: The number of singular values above the cut-off. With the status `max_rank`, it
            is a lower bound.
        status: A `Status`.
        route: The `Route` that produced it.
    """

    rank: Int[Array, "..."]
    status: Int[Array, "..."]
    route: Int[Array, "..."]
    _A: Matrix
    _left: Inexact[Array, "... n k"]  # A⁺ = scale · left · right*
    _right: Inexact[Array, "... m k"]
    _scale: Float[Array, "..."]

    def _solve(self, B: Array) -> Array:
        return (self._left @ (adjoint(self._right) @ B)) * self._scale[..., None, None]

    @precise
    def _apply(self, function: Callable[[Array], Array], b: Any, name: str) -> Array:
        B, vector = as_columns(b, self._A, name)
        result = unless_failed(function(B), self.status)
        return result[..., 0] if vector else result

    @compiler_placed
    def __matmul__(self, b: Any) -> Inexact[Array, "..."]:
        """A⁺b, for a vector or a matrix b."""
        return self._apply(self._solve, b, "b")

    @compiler_placed
    def project(self, v: Any) -> Inexact[Array, "..."]:
        """AA⁺v: the orthogonal projection of a vector, or of each column, on the range of A."""
        return self._apply(lambda V: self._A @ self._solve(V), v, "v")

    @compiler_placed
    @precise
    def dense(self) -> Inexact[Array, "... n m"]:
        """A⁺ as an array."""
        *batch, m, n = self._A.shape
        require_memory((*batch, n, m), self._A.dtype, "The pseudoinverse")
        left = self._left * self._scale[..., None, None]
        return unless_failed(left @ adjoint(self._right), self.status)
