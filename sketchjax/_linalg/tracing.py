"""How functions and pytrees meet JAX's transformations."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

_P = ParamSpec("_P")
_T = TypeVar("_T")


def precise(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Trace `function` at full matmul precision, whatever the caller's JAX settings are."""

    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return wrapped


def is_traced(tree: PyTree) -> bool:
    """Whether any value in a pytree is unknown until run time, or is being differentiated."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def compiled(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """`eqx.filter_jit` at full precision, for a function whose first call users wait for.

    Before JAX 0.11, XLA's older CPU emitters compile it in half the time, and it runs as fast.
    Only an outermost `jit` may choose them.
    """
    usual = eqx.filter_jit(precise(function))
    if jax.__version_info__ >= (0, 11):
        return usual
    options = {"xla_cpu_use_fusion_emitters": False}
    outermost = eqx.filter_jit(precise(function), compiler_options=options)  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        nested = is_traced((args, kwargs)) or is_traced(jax.device_put(np.int32(0)))
        return (usual if nested else outermost)(*args, **kwargs)

    return call


def shortcut(fast: Callable[_P, _T], plain: Callable[_P, _T]) -> Callable[_P, _T]:
    """`fast`, with the derivatives of `plain`, which is the same function computed another way."""
    function = eqx.filter_custom_jvp(fast)
    function.def_jvp(precise(lambda primals, tangents: eqx.filter_jvp(plain, primals, tangents)))
    return function


def frozen(tree: _T) -> _T:
    """The same pytree with no gradient. NumPy's arrays stay as they are."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def unshared(tree: _T) -> _T:
    """A state in buffers of its own, so that it can be donated to `jit`."""
    return jax.tree.map(
        lambda leaf: jnp.array(leaf) if isinstance(leaf, jax.Array | np.ndarray) else leaf, tree
    )
