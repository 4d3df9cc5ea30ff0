"""Arrays on a mesh with explicit axes, which is what `jax.make_mesh` gives by default."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.sharding import NamedSharding, PartitionSpec

from sketchjax._arguments import one_call

_P = ParamSpec("_P")
_T = TypeVar("_T")


def _is_explicit(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and any(jax.typeof(leaf).sharding.spec)


def compiler_placed(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Let the compiler place a function's intermediate arrays, even on an explicit mesh.

    There JAX would ask for the sharding of every product that sums over a sharded axis. Results
    are sharded along the axis that matches the sharded one of the largest argument.
    """

    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        sharded = [leaf for leaf in jax.tree.leaves((args, kwargs)) if _is_explicit(leaf)]
        with one_call():
            if not sharded:
                return function(*args, **kwargs)
            arrays, rest = eqx.partition((args, kwargs), eqx.is_array)
            return _placed(function, arrays, rest)

    return wrapped


@eqx.filter_jit
def _placed(function: Callable[..., _T], arrays: Any, rest: Any) -> _T:
    def call(arrays: Any) -> Any:
        args, kwargs = eqx.combine(arrays, rest)
        return function(*args, **kwargs)

    largest = max(filter(_is_explicit, jax.tree.leaves(arrays)), key=lambda leaf: leaf.size)
    sharding = jax.typeof(largest).sharding
    size, names = next(pair for pair in zip(largest.shape, sharding.spec, strict=False) if pair[1])

    def place(result: jax.ShapeDtypeStruct) -> NamedSharding:
        last = max((i for i, length in enumerate(result.shape) if length == size), default=None)
        spec = [names if i == last else None for i in range(result.ndim)]
        return NamedSharding(sharding.mesh, PartitionSpec(*spec))

    plain = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arrays)
    placement = jax.tree.map(place, jax.eval_shape(call, plain))
    return jax.sharding.auto_axes(call, out_sharding=placement)(arrays)
