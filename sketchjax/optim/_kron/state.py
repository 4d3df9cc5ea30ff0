"""The state of `sketched_kron`, and how one that was saved in format 2 is read."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from sketchjax.optim._kron.sides import Side


class Statistics(NamedTuple):
    """What is known of the gradients of one array, for each of its matrices."""

    squares: Float[Array, "*batch _ _"]  # the running mean of g², averaged along a sketched side
    left: Side | None
    right: Side | None


class Weights(NamedTuple):
    statistics: list[Statistics]
    momentum: PyTree  # a tree like the parameters', as `optax.tree_map_params` needs


class KronState(NamedTuple):
    """The first part of the state of `sketched_kron`. All its leaves are plain arrays.

    Attributes:
        count: The updates that were applied.
        status: `nonfinite_input` if the last update was skipped for a NaN or inf; else success.
        weights: Internal: the momentum and the preconditioners of each array of parameters.
    """

    count: Int[Array, ""]  # type: ignore[assignment]
    status: Int[Array, ""]
    weights: Weights


# In format 3 the leaves end with the status. In format 2 the status came second, and then each
# array's momentum with its statistics. The place of that integer tells the two apart.
_FORMAT_3 = "count", "weights", "status"


def _holds(leaf: object, kind: type) -> bool:
    concrete = isinstance(leaf, jax.Array | np.ndarray) and not isinstance(leaf, jax.core.Tracer)
    return concrete and jnp.issubdtype(leaf.dtype, kind)  # type: ignore[attr-defined]


def _flatten(state: KronState) -> tuple[list[tuple[object, PyTree]], None]:
    return [(jax.tree_util.GetAttrKey(name), getattr(state, name)) for name in _FORMAT_3], None


def _unflatten(_: None, children: Sequence[PyTree]) -> KronState:
    count, weights, last = children
    if not _holds(last, jnp.floating) or not isinstance(weights, Weights):
        return KronState(count, last, weights)
    (status, *saved), tree = [*jax.tree.leaves(weights), last], jax.tree.structure(weights)
    if not _holds(status, jnp.integer):
        return KronState(count, last, weights)
    momenta: list[Array] = []
    statistics: list[Array] = []
    for own in weights.statistics:
        end = 1 + len(jax.tree.leaves(own))
        momenta, statistics, saved = [*momenta, saved[0]], statistics + saved[1:end], saved[end:]
    return KronState(count, status, jax.tree.unflatten(tree, statistics + momenta))


jax.tree_util.register_pytree_with_keys(KronState, _flatten, _unflatten)  # type: ignore[arg-type]
