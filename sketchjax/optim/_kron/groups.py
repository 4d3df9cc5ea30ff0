"""Matrices of about one shape as one stack, so that the program does not grow with a model's depth.

A tall matrix is transposed, and each is padded with columns of zeros, which change nothing.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from sketchjax.optim._kron.layout import Layout
from sketchjax.optim._kron.state import Statistics

Stack = Float[Array, "count rows columns"]
_PADDING = 1.5  # the most by which zeros may enlarge a stack


class _Member(NamedTuple):
    index: int  # type: ignore[assignment]  # among the arrays of parameters
    layout: Layout

    @property
    def matrices(self) -> int:
        return math.prod(self.layout.batch)

    @property
    def width(self) -> int:
        return max(self.layout.sides)

    def part(self, start: ArrayLike, stack: Array, like: Array) -> Array:
        corner = [start] + [jnp.int32(0)] * (stack.ndim - 1)
        sizes = self.matrices, *like.shape[len(self.layout.batch) :]
        found = lax.dynamic_slice(stack, corner, sizes, allow_negative_indices=False)
        return found.reshape(like.shape)

    def wide(self, M: Array) -> Array:
        return M.mT if self.layout.sides[0] > self.layout.sides[1] else M

    def wide_statistics(self, known: Statistics) -> Statistics:
        tall = self.layout.sides[0] > self.layout.sides[1]
        return Statistics(known.squares.mT, known.right, known.left) if tall else known


class Group(NamedTuple):
    members: list[_Member]  # the widest first

    def widths(self) -> np.ndarray:
        """Of each matrix, without its padding."""
        return np.repeat([m.width for m in self.members], [m.matrices for m in self.members])

    def _joined(self, *arrays: Array) -> Array:
        pairs = zip(self.members, arrays, strict=True)
        parts = [a.reshape(m.matrices, *a.shape[len(m.layout.batch) :]) for m, a in pairs]
        sizes = (zip(parts[0].shape[1:], part.shape[1:], strict=True) for part in parts)
        pads = ([(0, 0), *((0, full - size) for full, size in own)] for own in sizes)
        return jnp.concatenate(list(map(jnp.pad, parts, pads)))

    def starts(self) -> list[np.int32]:
        """Where each member begins in the stack."""
        return list(np.cumsum([0] + [m.matrices for m in self.members[:-1]], dtype=np.int32))

    def stacked(self, arrays: list[Array]) -> Stack:
        """From a list of arrays like all the parameters."""
        return self._joined(*(m.wide(m.layout.as_matrices(arrays[m.index])) for m in self.members))

    def stacked_statistics(self, statistics: list[Statistics]) -> Statistics:
        own = (m.wide_statistics(statistics[m.index]) for m in self.members)
        return jax.tree.map(self._joined, *own)

    def put(self, stack: Stack, starts: Sequence[ArrayLike], arrays: list[Array]) -> None:
        """Replace the members' entries of that list."""
        for m, start in zip(self.members, starts, strict=True):
            old = arrays[m.index]
            part = m.part(start, stack, m.wide(m.layout.as_matrices(old)))
            arrays[m.index] = m.layout.as_array(m.wide(part), old.shape).astype(old.dtype)

    def put_statistics(
        self, stacks: Statistics, starts: Sequence[ArrayLike], statistics: list[Statistics]
    ) -> None:
        for m, start in zip(self.members, starts, strict=True):
            old = m.wide_statistics(statistics[m.index])
            new = jax.tree.map(functools.partial(m.part, start), stacks, old)
            statistics[m.index] = m.wide_statistics(new)


def groups(layouts: tuple[Layout, ...], statistics: list[Statistics]) -> list[Group]:
    found: dict[tuple, list[Group]] = {}
    for member in sorted(map(_Member, range(len(layouts)), layouts), key=lambda m: -m.width):
        squares, left, right = member.wide_statistics(statistics[member.index])
        # Only a side that is longer than its sketch can be padded.
        columns = -right.U.shape[-1] if right and right.U.shape[-1] < member.width else member.width
        kind = min(member.layout.sides), bool(left), bool(right), columns, squares.dtype
        alike = found.setdefault(kind, [])
        widths = Group([*alike[-1].members, member]).widths() if alike else None
        if widths is not None and widths.size * widths.max(initial=0) <= _PADDING * widths.sum():
            alike[-1].members.append(member)
        else:
            alike.append(Group([member]))
    return [group for alike in found.values() for group in alike]
