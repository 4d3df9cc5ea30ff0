"""Sparse matrices, held in compressed rows for both A and Aᵀ."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse as jsparse
from jaxtyping import Array, Inexact, Int

from sketchjax._linalg import is_traced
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

    def with_data(self, data: Array) -> "Sparse":
        return self if data is self.data else eqx.tree_at(lambda A: A.data, self, data)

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


def _sorted(xp: Any, data: Any, indices: Any, shape: tuple[int, int]) -> Sparse:
    # As in JAX: negative indices count from the end, and those outside the shape are padding.
    limits = xp.asarray(shape, np.int32)[None, :]
    if indices.dtype.itemsize < 4 or (xp is np and indices.dtype == np.uint32):
        indices = indices.astype(np.int64 if xp is np else np.int32)
    limits = limits.astype(indices.dtype)
    indices = xp.where(indices < 0, indices + limits, indices)
    inside = ((indices >= 0) & (indices < limits)).all(axis=1)
    rows, cols = xp.where(inside[:, None], indices, 0).astype(np.int32).T
    order = xp.argsort(rows, stable=True)
    data, rows, cols = xp.where(inside, data, 0)[order], rows[order], cols[order]

    def starts(index: Any, size: int) -> Any:
        counts = (
            np.bincount(index, minlength=size) if xp is np else jnp.bincount(index, length=size)
        )
        return xp.cumsum(xp.pad(counts, (1, 0)), dtype=np.int32)

    by_column = xp.argsort(cols, stable=True).astype(np.int32)
    return Sparse(
        data, rows, cols, by_column, starts(rows, shape[0]), starts(cols, shape[1]), shape
    )


def from_entries(data: Any, indices: Any, shape: tuple[int, ...]) -> Sparse:
    """A sparse operator from (row, column) pairs in any order. Known values compile nothing."""
    shape = int(shape[0]), int(shape[1])
    if not data.size:  # one stored zero spares every kernel the empty case
        data, indices = np.zeros(1, data.dtype), np.zeros((1, 2), np.int32)
    if is_traced((data, indices)):
        return _sorted(jnp, jnp.asarray(data), jnp.asarray(indices), shape)
    with jax.ensure_compile_time_eval():
        result = _sorted(np, np.asarray(data), np.asarray(indices), shape)
        return jax.device_put(result, data.sharding if on_one_device(data) else None)


def on_one_device(array: Any) -> bool:
    """Whether a concrete array is committed to a single device."""
    return getattr(array, "committed", False) and len(array.sharding.device_set) == 1
