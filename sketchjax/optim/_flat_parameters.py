"""From what `update` was given to functions of one flat vector."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from sketchjax._linalg import frozen
from sketchjax._operands.closures import Closed, close
from sketchjax._operands.sharding import replicated, resharded
from sketchjax.optim._curvature import Curvature, hessian


def as_parameters(params: PyTree) -> PyTree:
    """Python floats as arrays, except in Equinox modules, where they are settings."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf) if type(leaf) is float else leaf,
        params,
        is_leaf=lambda node: isinstance(node, eqx.Module),
    )


def floating(tree: PyTree) -> tuple[list[Array], Callable[[list[Array]], PyTree]]:
    """A pytree's floating arrays, and the way back to a tree with None for all else."""
    leaves, structure = jax.tree.flatten(eqx.filter(tree, eqx.is_inexact_array))
    lacks_floats = jax.tree.leaves(tree) and not (leaves or has_mask(tree))
    if lacks_floats or any(map(jnp.iscomplexobj, leaves)):
        raise TypeError("The parameters must hold real floating arrays. Split complex ones in two.")
    return leaves, lambda leaves: jax.tree.unflatten(structure, leaves)


def flatten(tree: PyTree) -> tuple[Float[Array, " n"], Callable[[Array], PyTree]]:
    """A pytree's floating arrays as one vector of at least 32 bits, and the way back."""
    arrays, rebuild = floating(tree)
    flat, unravel = ravel_pytree(replicated(arrays))
    dtype = jnp.promote_types(flat.dtype, jnp.float32)
    return flat.astype(dtype), lambda v: rebuild(
        jax.tree.map(resharded, unravel(v.astype(flat.dtype)), arrays)
    )


def _is_masked(node: object) -> bool:
    return isinstance(node, optax.MaskedNode)


def has_mask(tree: PyTree) -> bool:
    return any(map(_is_masked, jax.tree.leaves(tree, _is_masked)))


def curvature_of(curvature: PyTree, value_fn: Callable | None, extra: dict[str, PyTree]) -> PyTree:
    """As in optax, `value_fn` gets the extra keywords that it names."""
    if curvature is not None or value_fn is None:
        return curvature
    parameters = list(inspect.signature(value_fn).parameters.values())
    names = {parameter.name for parameter in parameters[1:]}
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        names |= set(extra) - {"value", "grad"}
    given = {name: value for name, value in extra.items() if name in names}
    return hessian(lambda params: value_fn(params, **given))


def completed(part: PyTree, whole: PyTree) -> PyTree:
    """The parameters that a mask has left, with the others from `whole` if that is given."""
    if whole is None:
        return part
    return jax.tree.map(
        lambda a, b: b if _is_masked(a) else a, part, as_parameters(whole), is_leaf=_is_masked
    )


@contextlib.contextmanager
def named_masks(params: PyTree, whole: PyTree) -> Iterator[None]:
    """Name the cause when a loss fails on parameters that a mask has hidden."""
    try:
        yield
    except (TypeError, AttributeError, ValueError) as error:
        if whole is not None or not has_mask(params):
            raise
        raise TypeError(
            "optax.masked and optax.partition hide some parameters from the loss. "
            "Pass them all as update(..., full_params=params)."
        ) from error


def _restricted(curvature: Curvature, whole: PyTree) -> Curvature:
    """The curvature in the parameters that a mask has left, with the others held as in `whole`."""

    def linearize(part: PyTree) -> Callable[[PyTree], PyTree]:
        product = curvature.linearize(completed(part, whole))
        zeros = jax.tree.map(jnp.zeros_like, eqx.filter(whole, eqx.is_inexact_array))
        return lambda v: jax.tree.map(
            lambda a, b: a if _is_masked(a) else b,
            v,
            product(completed(v, zeros)),
            is_leaf=_is_masked,
        )

    return Curvature(lambda part: curvature.loss(completed(part, whole)), linearize)


class FlatProblem(NamedTuple):
    """The curvature and the loss, as pytrees. A new closure therefore compiles nothing."""

    product: Closed  # v ↦ Cv
    loss: Closed | None  # of a step; with no gradient
    start: tuple[Array, Array] | None  # the loss and its own gradient, at no step

    @staticmethod
    def of(curvature: Curvature, params: PyTree, whole: PyTree, search: bool) -> "FlatProblem":
        if whole is not None:
            curvature = _restricted(curvature, as_parameters(whole))
        with named_masks(params, whole):
            return FlatProblem._of(curvature, params, search)

    @staticmethod
    def _of(curvature: Curvature, params: PyTree, search: bool) -> "FlatProblem":
        position, as_params = flatten(params)
        times = curvature.linearize(params)
        product = close(lambda v: flatten(times(as_params(v)))[0], position, numbers=True)
        if not search:
            return FlatProblem(product, None, None)

        def after(step: Array) -> Array:
            return curvature.loss(eqx.combine(as_params(position - step), params))

        start = jax.value_and_grad(after)(jnp.zeros_like(position))
        return FlatProblem(product, *frozen((close(after, position, numbers=True), start)))
