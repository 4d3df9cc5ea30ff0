"""A drop-in for Adam with a sketched preconditioner on each side of each weight."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from sketchjax._arguments import in_range, positive_integer
from sketchjax._linalg import control, norm, precise, safe_divide, seed_of, unshared
from sketchjax._operands import entry_point
from sketchjax._operands.sharding import in_place
from sketchjax._status import Status, first_failure
from sketchjax.optim._problem import as_parameters, floating
from sketchjax.optim._sides import Side

_RANK = 32
_LONGEST = 4096  # a longer side, such as a vocabulary, gets a diagonal


class _Weight(NamedTuple):
    momentum: Float[Array, "..."]
    squares: Float[Array, "..."]  # the running mean of g²: one number, or one along a diagonal
    left: Side | None
    right: Side | None


class KronState(NamedTuple):
    """The first part of the state of `sketched_kron`. All its leaves are plain arrays.

    Attributes:
        count: The updates that were applied.
        status: `nonfinite_input` if the last update was skipped for a NaN or inf; else success.
        weights: Internal: the momentum and the preconditioners of each array of parameters.
    """

    count: Int[Array, ""]  # type: ignore[assignment]
    status: Int[Array, ""]
    weights: list[_Weight]


class _Settings(NamedTuple):
    b1: Array
    b2: Array
    damping: Array
    refresh: Array


def _sides(shape: tuple[int, ...]) -> tuple[int, int]:
    """The array as a matrix: its axes are split where the two sides come out most alike."""
    splits = ((math.prod(shape[:i]), math.prod(shape[i:])) for i in range(len(shape) + 1))
    return min(splits, key=max)


def _empty(weight: Array, rank: int, seed: Array) -> _Weight:
    dtype, sides = jnp.promote_types(weight.dtype, jnp.float32), _sides(weight.shape)
    sketched = [min(sides) > 1 and n <= _LONGEST for n in sides]
    left, right = (
        Side.empty(n, rank, seed, dtype) if has else None
        for n, has in zip(sides, sketched, strict=True)
    )
    squares = jnp.zeros([1 if has else n for n, has in zip(sides, sketched, strict=True)], dtype)
    return _Weight(jnp.zeros_like(weight, dtype), squares, left, right)


def _mean_squares(weight: _Weight, g: Array) -> Array:
    axes = tuple(axis for axis, side in enumerate((weight.left, weight.right)) if side)
    return jnp.mean(g.reshape(_sides(g.shape)) ** 2, axes, keepdims=True)


def _refreshed(weight: _Weight, g: Array, damping: Array) -> tuple[Side | None, Side | None]:
    """Each side learns from the gradient as the other side whitens it."""
    G, left, right = g.reshape(_sides(g.shape)), weight.left, weight.right
    return (
        left and left.refreshed(right.whitened(G) if right else G, damping),
        right and right.refreshed(left.whitened(G.T) if left else G.T, damping),
    )


def _direction(weight: _Weight, count: Array, settings: _Settings) -> Array:
    M = weight.momentum.reshape(_sides(weight.momentum.shape))
    zero = weight.squares == 0
    scale = jnp.where(zero, 0, jax.lax.rsqrt(jnp.where(zero, 1, weight.squares)))
    bias = jnp.sqrt(1 - settings.b2**count) / (1 - settings.b1**count)
    scale = scale * bias.astype(M.dtype)
    # Where the scale is one number, it is applied last, which spares a pass over M.
    D, scale = (M, scale) if scale.size == 1 else (M * scale, jnp.ones((), M.dtype))
    if weight.left or weight.right:
        length = norm(D)
        D = weight.left.on_left(D) if weight.left else D
        D = weight.right.on_right(D) if weight.right else D
        scale = scale * safe_divide(length, norm(D))
    return (D * scale).reshape(weight.momentum.shape)


def _step(
    carry: tuple[list[Array], KronState], settings: _Settings
) -> tuple[list[Array], KronState]:
    given, state = carry
    pairs = [(w, g.astype(w.momentum.dtype)) for w, g in zip(state.weights, given, strict=True)]
    squares = [_mean_squares(w, g) for w, g in pairs]
    finite = jnp.stack([jnp.isfinite(each.sum()) for each in squares]).all()
    sides = control.cond(
        finite & (state.count % settings.refresh == 0),
        lambda: [_refreshed(w, g, settings.damping.astype(g.dtype)) for w, g in pairs],
        lambda: [(w.left, w.right) for w in state.weights],
    )

    def averaged(old: Array, new: Array, memory: Array) -> Array:
        return old + (1 - memory).astype(old.dtype) * jnp.where(finite, new - old, 0)

    weights = [
        _Weight(averaged(w.momentum, g, settings.b1), averaged(w.squares, new, settings.b2), *both)
        for (w, g), new, both in zip(pairs, squares, sides, strict=True)
    ]
    steps = [
        jnp.where(finite, _direction(w, state.count + 1, settings), 0).astype(g.dtype)
        for w, g in zip(weights, given, strict=True)
    ]
    status = first_failure((~finite, Status.nonfinite_input))
    return steps, unshared(KronState(state.count + finite, status, weights))


_compiled_step = jax.jit(precise(functools.partial(in_place, _step)))


def sketched_kron(
    learning_rate: optax.ScalarOrSchedule,
    b1: ArrayLike = 0.9,
    b2: ArrayLike = 0.95,
    *,
    weight_decay: ArrayLike = 0.0,
    mask: PyTree | Callable[[PyTree], PyTree] = None,
    damping: ArrayLike = 0.3,
    refresh: ArrayLike = 8,
    rank: int | None = None,
    key: PRNGKeyArray | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Replaces `optax.adam` or `optax.adamw`, and needs gradients only.

    For a weight with gradient G and momentum M, the step is P·M·Q at the length of Adam's. P and
    Q follow the inverses of the running means of GQGᵀ and GᵀPG, each through a sketch that is
    carried along. A step costs 8·rank operations for each parameter.

    An array with more axes, such as a convolution's, is taken as a matrix. Vectors, and sides
    longer than 4096, get Adam's diagonal. A non-finite gradient gives no step and sets `status`.

    Args:
        learning_rate: A number or a schedule. Start from Adam's; the best is often higher.
        b1: The memory of the momentum.
        b2: The memory of the mean squares.
        weight_decay: Decoupled, as in `optax.adamw`.
        mask: The parameters to decay, as in `optax.adamw`.
        damping: Added to each mean, relative to the average of its diagonal.
        refresh: Update the preconditioners at every this many steps.
        rank: The columns of each sketch; 32 by default.
        key: Seeds the first sketches; the default is fixed.

    Examples:
        >>> optimizer, W = sj.optim.sketched_kron(0.1), jnp.ones((3, 2))
        >>> state = optimizer.init(W)
        >>> for _ in range(200):
        ...     updates, state = optimizer.update(2 * W, state)
        ...     W = W + updates
        >>> bool(jnp.abs(W).max() < 1e-2)
        True
    """
    columns = _RANK if rank is None else positive_integer(rank, "rank")
    in_range(b1, "b1", lambda x: 0 <= x < 1, "lie in [0, 1)")
    in_range(b2, "b2", lambda x: 0 <= x < 1, "lie in [0, 1)")
    in_range(damping, "damping", lambda x: x > 0, "be positive")
    in_range(refresh, "refresh", lambda x: x >= 1, "be at least 1")

    @entry_point
    def init(params: PyTree) -> KronState:
        leaves, _ = floating(as_parameters(params))
        weights = [_empty(leaf, columns, seed_of(key)) for leaf in leaves]
        return unshared(KronState(jnp.int32(0), jnp.int32(0), weights))

    @entry_point
    def update(
        updates: PyTree, state: KronState, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, KronState]:
        updates = as_parameters(updates)
        grads, rebuild = floating(updates)
        if [g.shape for g in grads] != [weight.momentum.shape for weight in state.weights]:
            raise ValueError("grads must have an array for each floating array of params.")
        if not grads:  # a part of optax.partition that has no parameters
            return updates, state
        dtype = jnp.result_type(jnp.float32, *grads)
        first, second, added = (jnp.asarray(x, dtype) for x in (b1, b2, damping))
        settings = _Settings(first, second, added, jnp.int32(refresh))
        steps, state = _compiled_step((grads, state), settings)
        return eqx.combine(rebuild(steps), updates), state

    decays = not isinstance(weight_decay, numbers.Real) or weight_decay != 0
    return optax.chain(
        optax.GradientTransformationExtraArgs(init, update),
        optax.add_decayed_weights(weight_decay, mask) if decays else optax.identity(),
        optax.scale_by_learning_rate(learning_rate),
    )
