"""Adjoints, norms and scaling that survive zeros and extreme magnitudes."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, ParamSpec, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PyTree

_P = ParamSpec("_P")
_T = TypeVar("_T")
AnyArray: TypeAlias = Any  # NumPy's or JAX's, in code that serves both


def namespace(*arrays: AnyArray) -> ModuleType:
    """NumPy, unless JAX holds one of the arrays or operators."""
    return jnp if any(isinstance(array, jax.Array | eqx.Module) for array in arrays) else np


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


def adjoint(M: AnyArray) -> AnyArray:
    """The conjugate transpose of an operator, or of each matrix of an array."""
    return M.conj().mT if M.ndim > 2 else M.conj().T


def eps(M: AnyArray) -> float:
    """The machine epsilon of an array's dtype, or of an operator's products."""
    return getattr(M, "eps", None) or float(jnp.finfo(M.dtype).eps)


def safe_divide(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """The quotient, or zero with a zero gradient where the denominator is zero."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


def unit_scale(M: Inexact[AnyArray, "..."], axis: int | None = None) -> Float[AnyArray, "..."]:
    """A power of four that brings M's largest entry near 1. Multiplying by it is exact.

    It works on the exponent's bits: `frexp` and `ldexp` take far longer to compile.
    """
    xp = namespace(M)
    largest = abs(M if xp is np else jax.lax.stop_gradient(M)).max(axis, initial=0)
    info = jnp.finfo(largest.dtype)
    bias, bits = info.maxexp - 1, largest.view(f"int{info.bits}")
    exponent = xp.clip((bits >> info.nmant) - (bias - 1), 1 - bias, bias - 1) & -2
    exponent = exponent * ((largest > 0) & (largest < np.inf))
    return ((bias - exponent) << info.nmant).view(largest.dtype)


def is_ordinary(size: AnyArray) -> AnyArray:
    """Whether a matrix of this norm needs no scaling, since even its fourth powers are safe."""
    limit = 2.0 ** (np.finfo(size.dtype).maxexp // 8)
    return (size > 1 / limit) & (size < limit)


def norm(
    M: Inexact[Array, "..."], axis: int | tuple[int, ...] | None = None
) -> Float[Array, "..."]:
    """The Frobenius norm, or the 2-norms along an axis, with a finite gradient at zero."""
    squares = jnp.sum((M * M.conj()).real, axis=axis)
    zero = squares == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, squares)))


def unshared(tree: _T) -> _T:
    """A state in buffers of its own, so that it can be donated to `jit`."""
    return jax.tree.map(
        lambda leaf: jnp.array(leaf) if isinstance(leaf, jax.Array | np.ndarray) else leaf, tree
    )
