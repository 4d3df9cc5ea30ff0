"""Each column of B fitted on rows of its own.

`fit(B, rows)` gives the `Fit` of some columns on the rows that are True. Here every field of the
result has one entry for each column, along its last axis.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from sketchjax._least_squares.plain import Fit, of_one_column
from sketchjax._linalg import AnyArray

_ENTRIES = 2**24  # of the copies of A to hold at a time


def by_pattern(fit: Callable[[AnyArray, AnyArray], Fit], B: AnyArray, where: AnyArray) -> Fit:
    """In a direct call, columns with the same rows share one solve."""
    groups: dict[bytes, list[int]] = {}
    for j in range(B.shape[-1]):
        groups.setdefault(where[..., j].tobytes(), []).append(j)

    def of_group(columns: list[int]) -> Fit:
        found = fit(B[..., columns], where[..., columns[0]])
        report = (np.repeat(np.asarray(each)[..., None], len(columns), -1) for each in found[2:])
        return Fit(found.value, found.residual, *report)  # type: ignore[arg-type]

    order = np.argsort(np.concatenate(list(groups.values())))
    fits = map(of_group, groups.values())
    return jax.tree.map(lambda *parts: np.concatenate(parts, -1)[..., order], *fits)


def by_column(fit: Callable[[Array, Array], Fit], B: Array, where: Array, entries: int) -> Fit:
    """Traced, each column is a problem of its own, with a copy of A's `entries`."""

    def of_column(column: tuple[Array, Array]) -> Fit:
        return of_one_column(fit(column[0][..., None], column[1]))

    columns = jnp.moveaxis(B, -1, 0), jnp.moveaxis(where, -1, 0)
    if not isinstance(entries, int) or B.shape[-1] * entries <= _ENTRIES:
        fits = jax.vmap(of_column)(columns)
    else:  # the checkpoint keeps a reverse pass from storing every copy
        fits = jax.lax.map(jax.checkpoint(of_column), columns)
    return jax.tree.map(lambda each: jnp.moveaxis(each, 0, -1), fits)
