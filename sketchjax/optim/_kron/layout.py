"""How an array of parameters is read as a stack of matrices."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

_LONGEST = 4096  # a longer side, such as a vocabulary, gets a diagonal


class Layout(NamedTuple):
    """The array's axes in the order (batch, rows, columns), and the sizes that this gives."""

    order: tuple[int, ...]
    batch: tuple[int, ...]
    sides: tuple[int, int]
    sketched: tuple[bool, bool]  # a side that is not has Adam's diagonal

    def as_matrices(self, array: Array) -> Float[Array, "*batch rows columns"]:
        return array.transpose(self.order).reshape(*self.batch, *self.sides)

    def as_array(self, matrices: Array, shape: tuple[int, ...]) -> Array:
        permuted = matrices.reshape([shape[axis] for axis in self.order])
        return permuted.transpose(np.argsort(self.order).tolist())


def _layout(shape: tuple[int, ...], rows: list[int], columns: list[int]) -> Layout:
    batch = [axis for axis in range(len(shape)) if axis not in rows + columns]
    m, n = (math.prod(shape[axis] for axis in axes) for axes in (rows, columns))
    sketched = min(m, n) > 1 and m <= _LONGEST, min(m, n) > 1 and n <= _LONGEST
    return Layout((*batch, *rows, *columns), tuple(shape[a] for a in batch), (m, n), sketched)


def _as_one_matrix(shape: tuple[int, ...]) -> Layout:
    """The axes are split where the two sides come out most alike."""
    axes = list(range(len(shape)))
    splits = (_layout(shape, axes[:i], axes[i:]) for i in range(len(shape) + 1))
    return min(splits, key=lambda layout: max(layout.sides))


def _is_entry(node: object) -> bool:
    return node is None or hasattr(node, "reduction_axis")


def _as_stated(shape: tuple[int, ...], entry: PyTree) -> Layout:
    if entry is None:
        return _as_one_matrix(shape)._replace(sketched=(False, False))
    if not _is_entry(entry):
        raise TypeError(
            "weight_dimension_numbers must hold optax.contrib.MuonDimensionNumbers or None, "
            f"got {entry!r}."
        )
    rows, columns = (np.ravel(axes).tolist() for axes in (entry.reduction_axis, entry.output_axis))
    given, ndim = rows + columns, len(shape)
    if not all(-ndim <= a < ndim for a in given) or len({a % ndim for a in given}) < len(given):
        raise ValueError(
            f"{entry} does not name distinct axes of an array of shape {shape}. "
            "In weight_dimension_numbers, give None for an array that Adam should train."
        )
    return _layout(shape, [a % ndim for a in rows], [a % ndim for a in columns])


def layouts(params: PyTree, dimension_numbers: PyTree) -> tuple[Layout, ...]:
    """One for each floating array. `dimension_numbers` is as `sketched_kron` takes it."""

    def shapes(tree: PyTree) -> list[tuple[int, ...]]:
        return [leaf.shape for leaf in jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))]

    if dimension_numbers is None or not shapes(params):
        return tuple(map(_as_one_matrix, shapes(params)))
    # A tree of entries is callable too, if it is an Equinox module.
    is_tree = any(map(_is_entry, jax.tree.leaves(dimension_numbers, _is_entry)))
    if callable(dimension_numbers) and not is_tree:
        dimension_numbers = dimension_numbers(params)
    entries, tree = jax.tree.flatten(dimension_numbers, _is_entry)
    try:
        parts = tree.flatten_up_to(params)  # type: ignore[attr-defined]
    except ValueError as error:
        raise ValueError(
            f"weight_dimension_numbers must have the structure of params, or a prefix: {error}"
        ) from None
    pairs = zip(entries, parts, strict=True)
    return tuple(_as_stated(shape, entry) for entry, part in pairs for shape in shapes(part))
