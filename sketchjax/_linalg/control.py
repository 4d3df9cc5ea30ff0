"""JAX's loops and branches, made to work inside `jax.shard_map`.

There a value's type says along which axes of the mesh it varies. A loop that starts from a constant
and a branch that returns one must first be cast to the type of the values that they meet.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
from jax import lax


def _inside() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying(types: Any) -> frozenset:
    """The axes along which any of these abstract values varies."""
    return frozenset().union(*(each.manual_axis_type.varying for each in types))


def _of_result(function: Callable[..., Any], *arguments: Any) -> frozenset:
    return varying(jax.make_jaxpr(lambda: function(*arguments))().out_avals)


def _cast(tree: Any, axes: frozenset) -> Any:
    def cast(leaf: Any) -> Any:
        missing = tuple(axes - varying([jax.typeof(leaf)]))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def _casting(function: Callable[..., Any], axes: frozenset) -> Callable[..., Any]:
    return lambda *arguments: _cast(function(*arguments), axes)


def _of_loop(body: Callable[[Any], Any], state: Any) -> frozenset:
    return varying(map(jax.typeof, jax.tree.leaves(state))) | _of_result(body, state)


def cond(
    condition: Any, if_true: Callable[..., Any], if_false: Callable[..., Any], *operands: Any
) -> Any:
    if _inside():
        axes = _of_result(lambda: (condition, if_true(*operands), if_false(*operands)))
        if_true, if_false = _casting(if_true, axes), _casting(if_false, axes)
    return lax.cond(condition, if_true, if_false, *operands)


def switch(index: Any, branches: list[Callable[[], Any]]) -> Any:
    if _inside():
        axes = _of_result(lambda: (index, [branch() for branch in branches]))
        branches = [_casting(branch, axes) for branch in branches]
    return lax.switch(index, branches)


def while_loop(condition: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
    if _inside():
        axes = _of_loop(lambda state: (condition(state), body(state)), state)
        body, state = _casting(body, axes), _cast(state, axes)
    return lax.while_loop(condition, body, state)


def fori_loop(start: Any, stop: Any, body: Callable[[Any, Any], Any], state: Any) -> Any:
    if _inside():
        axes = _of_loop(lambda state: (stop, body(jax.numpy.asarray(start), state)), state)
        body, state = _casting(body, axes), _cast(state, axes)
        if varying(map(jax.typeof, (start, stop))):
            start, stop = _cast((start, stop), axes)
    return lax.fori_loop(start, stop, body, state)


def scan(
    body: Callable[[Any, Any], Any], state: Any, xs: Any = None, length: int | None = None
) -> Any:
    if _inside():
        axes = _of_loop(lambda state: body(state, jax.tree.map(lambda x: x[0], xs)), state)
        body, state = _casting(body, axes), _cast(state, axes)
    empty = length == 0 or any(len(x) == 0 for x in jax.tree.leaves(xs))
    with jax.disable_jit(False) if empty else contextlib.nullcontext():  # which would refuse it
        return lax.scan(body, state, xs, length)
