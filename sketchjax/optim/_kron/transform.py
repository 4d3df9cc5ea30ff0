"""The optax transformation."""

import functools
import numbers
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from sketchjax._arguments import in_range, positive_integer
from sketchjax._linalg import precise, seed_of, unshared
from sketchjax._operands import entry_point
from sketchjax._operands.sharding import in_place
from sketchjax.optim._flat_parameters import as_parameters, floating, has_mask
from sketchjax.optim._kron.layout import Layout, layouts
from sketchjax.optim._kron.sides import Side
from sketchjax.optim._kron.state import KronState, Statistics, Weights
from sketchjax.optim._kron.step import Hyperparameters, step

_RANK = 32  # 64 trained no better, and costs twice as much


@functools.partial(jax.jit, static_argnums=(0, 1, 3))
def _no_statistics(layout: Layout, rank: int, seed: Array, dtype: jnp.dtype) -> Statistics:
    pairs = list(zip(layout.sides, layout.sketched, strict=True))
    left, right = (
        Side.empty(layout.batch, n, rank, seed, dtype) if has else None for n, has in pairs
    )
    squares = jnp.zeros([*layout.batch, *(1 if has else n for n, has in pairs)], dtype)
    return Statistics(squares, left, right)


@functools.partial(jax.jit, static_argnums=2)
@precise
def _compiled_step(
    carry: tuple[list[Array], KronState], settings: Hyperparameters, layouts: tuple[Layout, ...]
) -> tuple[list[Array], KronState]:
    return in_place(functools.partial(step, layouts=layouts), carry, settings)


def sketched_kron(
    learning_rate: optax.ScalarOrSchedule,
    b1: ArrayLike = 0.9,
    b2: ArrayLike = 0.95,
    *,
    weight_decay: ArrayLike = 0.0,
    mask: PyTree | Callable[[PyTree], PyTree] = None,
    damping: ArrayLike = 0.1,
    refresh: ArrayLike = 3,
    rank: int | None = None,
    key: PRNGKeyArray | None = None,
    weight_dimension_numbers: PyTree | Callable[[PyTree], PyTree] = None,
    nesterov: bool = True,
    memory: ArrayLike = 0.7,
) -> optax.GradientTransformationExtraArgs:
    """Replaces `optax.adamw` or `optax.contrib.muon`, and needs gradients only.

    For a weight with momentum M, the step is P·M·Q at the length of Adam's. P and Q follow the
    inverses of the running means of MQMᵀ and MᵀPM, each through a sketch that is carried along.
    A step costs 8·rank operations for each parameter. Vectors, and sides longer than 4096, get
    Adam's diagonal. A non-finite gradient gives no step and sets `status`.

    Without `weight_dimension_numbers`, an array of three or more axes is read as one matrix: its
    leading axes are the rows and the others the columns, split where the two come out most alike.
    That suits a convolution. It mixes layers that are stacked on an axis, so name their axes.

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
        weight_dimension_numbers: As Muon's `muon_weight_dimension_numbers`: a tree like the
            parameters or a prefix of it, or a function that gives one. An array with an
            `optax.contrib.MuonDimensionNumbers` holds a separate matrix for each index of the axes
            that this leaves out. An array with None is trained by Adam.
        nesterov: M is Nesterov's momentum. With False it is the plain one, and P and Q learn from
            the gradient in its place.
        memory: The share of the two means that each refresh keeps.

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
    in_range(memory, "memory", lambda x: 0 <= x < 1, "lie in [0, 1)")
    in_range(damping, "damping", lambda x: x > 0, "be positive")
    in_range(refresh, "refresh", lambda x: x >= 1, "be at least 1")

    @entry_point
    def init(params: PyTree) -> KronState:
        leaves, rebuild = floating(params := as_parameters(params))
        zeros = [jnp.zeros_like(leaf, jnp.promote_types(leaf.dtype, "float32")) for leaf in leaves]
        pairs = zip(layouts(params, weight_dimension_numbers), zeros, strict=True)
        statistics: PyTree = [
            _no_statistics(own, columns, seed_of(key), m.dtype) for own, m in pairs
        ]
        if not leaves and not has_mask(params):
            statistics = jnp.zeros(0)  # for `optax.tree_map_params`, one leaf stands for them all
        return unshared(KronState(jnp.int32(0), jnp.int32(0), Weights(statistics, rebuild(zeros))))

    @entry_point
    def update(
        updates: PyTree, state: KronState, params: PyTree = None, **extra: object
    ) -> tuple[PyTree, KronState]:
        grads, rebuild = floating(updates := as_parameters(updates))
        if [g.shape for g in grads] != [m.shape for m in jax.tree.leaves(state.weights.momentum)]:
            raise ValueError("grads must have an array for each floating array of params.")
        if not grads:  # a part of optax.partition that has no parameters
            return updates, state
        real = functools.partial(jnp.asarray, dtype=jnp.result_type(jnp.float32, *grads))
        ahead, period = jnp.asarray(nesterov, bool), jnp.int32(refresh)
        settings = Hyperparameters(real(b1), real(b2), ahead, real(memory), real(damping), period)
        read_as = layouts(updates, weight_dimension_numbers)
        steps, state = _compiled_step((grads, state), settings, read_as)
        return eqx.combine(rebuild(steps), updates), state

    decays = not isinstance(weight_decay, numbers.Real) or weight_decay != 0
    return optax.chain(
        optax.GradientTransformationExtraArgs(init, update),
        optax.add_decayed_weights(weight_decay, mask) if decays else optax.identity(),
        optax.scale_by_learning_rate(learning_rate),
    )
