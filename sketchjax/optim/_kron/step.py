"""One step of `sketched_kron`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from sketchjax._linalg import control, norm, safe_divide, unshared
from sketchjax._status import Status, first_failure
from sketchjax.optim._kron.groups import Group, Stack, groups
from sketchjax.optim._kron.layout import Layout
from sketchjax.optim._kron.state import KronState, Statistics, Weights


class Hyperparameters(NamedTuple):
    b1: Array
    b2: Array
    nesterov: Array
    memory: Array
    damping: Array
    refresh: Array


def _mean_squares(known: Statistics, G: Stack, widths: np.ndarray) -> Array:
    axes = [axis for axis, side in ((1, known.left), (2, known.right)) if side]
    rows = G.shape[1] if known.left else 1
    entries = rows * widths[:, None, None] if known.right else np.array(rows)
    return jnp.sum(G * G, axes, keepdims=True) / entries.astype(G.dtype)


def _refreshed(
    known: Statistics, G: Stack, widths: np.ndarray, settings: Hyperparameters
) -> Statistics:
    """Each side learns from G as the other side whitens it."""
    (squares, left, right), heights = known, np.full(len(G), G.shape[1])
    rule = settings.memory.astype(G.dtype), settings.damping.astype(G.dtype)
    return Statistics(
        squares,
        left and left.refreshed(right.whitened(G) if right else G, heights, *rule),
        right and right.refreshed(left.whitened(G.mT) if left else G.mT, widths, *rule),
    )


def _direction(known: Statistics, M: Stack, bias: Array) -> Stack:
    """P·M·Q, at the length of Adam's step."""
    squares, left, right = known
    scale = jnp.where(squares > 0, jax.lax.rsqrt(jnp.where(squares > 0, squares, 1)), 0)
    scale *= bias.astype(M.dtype)
    if not (left or right):
        return M * scale
    # Where the scale is one number, it is applied last, which spares a pass over M.
    M, scale = (M, scale) if left and right else (M * scale, jnp.ones((), M.dtype))
    D = left.on_left(M) if left else M
    D = right.on_right(D) if right else D
    return D * (scale * safe_divide(norm(M, (1, 2)), norm(D, (1, 2)))[:, None, None])


def step(
    carry: tuple[list[Array], KronState], settings: Hyperparameters, layouts: tuple[Layout, ...]
) -> tuple[list[Array], KronState]:
    """From (the gradients, the state) to (the directions, the next state)."""
    given, (count, _, (statistics, momentum)) = carry
    (momenta, tree), b1, b2 = jax.tree.flatten(momentum), settings.b1, settings.b2
    grads = [g.astype(m.dtype) for g, m in zip(given, momenta, strict=True)]
    stacks = [
        (group, group.stacked_statistics(statistics), group.stacked(grads))
        for group in groups(layouts, statistics)
    ]
    squares = [_mean_squares(known, G, group.widths()) for group, known, G in stacks]
    finite = jnp.stack([jnp.isfinite(each.sum()) for each in squares]).all()
    due = finite & (count % settings.refresh == 0)

    def averaged(old: Array, new: Array, memory: Array) -> Array:
        return old + (1 - memory).astype(old.dtype) * jnp.where(finite, new - old, 0)

    momenta = [averaged(m, g, b1) for m, g in zip(momenta, grads, strict=True)]
    steps, statistics = list(given), list(statistics)

    def advance(group: Group, known: Statistics, G: Stack) -> None:
        ahead = settings.nesterov & bool(known.left or known.right)  # Adam's arrays do not
        M = averaged(group.stacked(momenta), G, jnp.where(ahead, b1, 1))
        # Passing through the branch hides the members' places from the compiler. One kernel then
        # serves every slice of a shape, where each would otherwise be compiled.
        known, starts = control.cond(
            due,
            lambda: (
                _refreshed(known, jnp.where(ahead, M, G), group.widths(), settings),
                group.starts(),
            ),
            lambda: (known, group.starts()),
        )
        bias = jnp.sqrt(1 - b2 ** (count + 1)) / (1 - b1 ** (count + 1 + ahead))
        group.put(jnp.where(finite, _direction(known, M, bias), 0), starts, steps)
        group.put_statistics(known, starts, statistics)

    for (group, known, G), new in zip(stacks, squares, strict=True):
        advance(group, known._replace(squares=averaged(known.squares, new, b2)), G)
    status = first_failure((~finite, Status.nonfinite_input))
    weights = Weights(statistics, jax.tree.unflatten(tree, momenta))
    return steps, unshared(KronState(count + finite, status, weights))
