"""Sparse matrices, held in compressed rows for both A and Aᵀ."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.experimental import sparse as jsparse
from jaxtyping import Array, Inexact, Int

from sketchjax._operands.base import Operator


class Sparse(Operator):
    """Entries sorted by row, with the permutation that sorts them by column.

    Repeated positions add up. Two orders are kept because JAX's fast CPU kernel only
    multiplies compressed rows from the left.
    """

    data: Inexact[Array, " nnz"]
    rows: Int[Array, " nnz"]
    cols: Int[Array, " nnz"]
    by_column: Int[Array, " nnz"]
    row_starts: Int[Array, " m+1"]
    column_starts: Int[Array, " n+1"]
    shape: tuple[int, int] = eqx.field(static=True)

    @property
    def dtype(self) -> Any:
        return self.data.dtype

    def product(self, V: Array, transposed: bool) -> Array:
        if transposed:
            parts = self.data[self.by_column], self.rows[self.by_column], self.column_starts
            return jsparse.BCSR(parts, shape=self.shape[::-1]) @ V
        return jsparse.BCSR((self.data, self.cols, self.row_starts), shape=self.shape) @ V

    def gather(self, indices: Array, transposed: bool) -> Array:
        rows, cols = (self.cols, self.rows) if transposed else (self.rows, self.cols)
        m, n = self.shape[::-1] if transposed else self.shape
        k = len(indices)
        slot = jnp.full(n, k).at[indices].set(jnp.arange(k))
        block = jnp.zeros((m, k), self.dtype).at[rows, slot[cols]].add(self.data, mode="drop")
        return block[:, slot[indices]]  # a repeated index was given one slot


@eqx.filter_jit
def from_entries(data: Array, rows: Array, cols: Array, shape: tuple[int, int]) -> Sparse:
    """A sparse operator from coordinates in any order. Out-of-range entries are padding."""
    m, n = shape
    inside = (rows < m) & (cols < n)
    data = jnp.where(inside, data, 0)
    rows, cols = (jnp.where(inside, index, 0).astype(jnp.int32) for index in (rows, cols))
    order = jnp.argsort(rows)
    data, rows, cols = data[order], rows[order], cols[order]

    def starts(index: Array, size: int) -> Array:
        counts = jnp.zeros(size + 1, jnp.int32).at[index + 1].add(1)
        return jnp.cumsum(counts, dtype=jnp.int32)

    by_column = jnp.argsort(cols).astype(jnp.int32)
    return Sparse(data, rows, cols, by_column, starts(rows, m), starts(cols, n), shape)
