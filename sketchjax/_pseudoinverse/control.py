"""Branches that are taken in Python when the values are known, and staged when they are traced.

Outside `jit`, `pinv` then compiles and allocates only the routes that it runs.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from sketchjax._linalg import is_traced, precise

_T = TypeVar("_T")
_F = TypeVar("_F", bound=Callable)


def stage(function: _F) -> _F:
    """Compile one piece of a route."""
    return eqx.filter_jit(precise(function))  # type: ignore[return-value]


def branch(condition: Array, if_true: Callable[[], _T], if_false: Callable[[], _T]) -> _T:
    if is_traced(condition):
        return lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def at_size(needed: Array, sizes: Sequence[int], function: Callable[[int], _T]) -> _T:
    """function(size) for the first of the increasing sizes that is at least `needed`."""
    if not is_traced(needed):
        return function(next(size for size in sizes if size >= int(needed)))
    index = jnp.sum(needed > jnp.asarray(sizes))
    return lax.switch(index, [lambda size=size: function(size) for size in sizes])


def attempt_if(
    condition: Array, function: Callable[[], _T], passed: Callable[[_T], Array]
) -> tuple[_T, Array]:
    """(function(), whether it passed), or (a placeholder, False) if the condition fails."""
    if not is_traced(condition):
        result: Any = function() if condition else None
        return result, condition if result is None else passed(result)
    shapes = jax.eval_shape(function)
    result = lax.cond(
        condition, function, lambda: jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
    )
    return result, condition & passed(result)
