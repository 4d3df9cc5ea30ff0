"""Right-hand sides as matrices that have the batch axes of A."""

import math
from collections.abc import Callable
from types import ModuleType

import jax.numpy as jnp
import numpy as np

from sketchjax._arguments import is_symbolic
from sketchjax._linalg import AnyArray, namespace


def as_columns(b: AnyArray, shape: tuple[int, ...], name: str) -> tuple[AnyArray, bool]:
    """An array b as matrices whose batch axes broadcast with A's, and whether it held vectors."""
    batch, m = shape[:-2], shape[-2]

    def fits(b_batch: tuple[int, ...], rows: tuple[int, ...]) -> bool:
        pairs = zip(b_batch[::-1], batch[::-1], strict=False)
        return rows == (m,) and all(1 in pair or pair[0] == pair[1] for pair in pairs)

    if b.ndim in (1, len(batch) + 1) and fits(b.shape[:-1], b.shape[-1:]):
        return b[..., None], True
    if not fits(b.shape[:-2], b.shape[-2:-1]):
        raise ValueError(
            f"For an A of shape {shape}, {name} must have shape {(*batch, m)}, or that with one "
            f"more axis for its columns, and batch axes that broadcast; got {b.shape}."
        )
    return b, False


def folded(
    B: AnyArray, own: tuple[int, ...], batch: tuple[int, ...]
) -> tuple[AnyArray, Callable[[AnyArray], AnyArray]]:
    """(B with the batch axes `own`, the way back). Axes along which A repeats become columns."""
    xp: ModuleType = np if isinstance(B, np.ndarray) and not is_symbolic(batch) else jnp
    B = B if B.shape[:-2] == batch else xp.broadcast_to(B, (*batch, *B.shape[-2:]))
    if batch == own:
        return B, lambda x: x
    padded = (1,) * (len(batch) - len(own)) + own
    extra = [i for i, size in enumerate(batch) if size != padded[i]]
    ends = list(range(-len(extra), 0))
    B = xp.moveaxis(B, extra, ends)
    outer, (m, *columns) = B.shape[: -len(extra) - 2], B.shape[-len(extra) - 2 :]

    def restore(x: AnyArray) -> AnyArray:
        x = x.reshape(*outer, x.shape[-2], *columns)
        return namespace(x).moveaxis(x, ends, extra)

    return B.reshape(*own, m, math.prod(columns)), restore
