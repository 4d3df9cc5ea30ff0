"""Matrices given as functions."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike
from scipy.sparse.linalg import LinearOperator

from sketchjax._operands.base import Operator


class _Functions(Operator):
    matvec: Callable[[Array], Array]
    rmatvec: Callable[[Array], Array] | None
    shape: tuple[int, int] = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)

    def product(self, V: Array, transposed: bool) -> Array:
        def forward(v: Array) -> Array:
            return self.matvec(v).astype(self.dtype)

        def backward(u: Array) -> Array:
            if self.rmatvec is not None:
                return self.rmatvec(u.conj()).conj().astype(self.dtype)
            return jax.vjp(forward, jnp.zeros(self.shape[1], self.dtype))[1](u)[0]

        return jax.vmap(backward if transposed else forward, in_axes=1, out_axes=1)(V)


def operator(
    matvec: Callable[[Array], Array],
    rmatvec: Callable[[Array], Array] | None = None,
    *,
    shape: tuple[int, int],
    dtype: DTypeLike = float,
) -> Operator:
    """A matrix-free A, accepted wherever a matrix is.

    Gradients reach the arrays that the functions close over. Build the operator once and
    reuse it: each new one is compiled anew.

    Args:
        matvec: v ↦ Av, a linear JAX function of one vector.
        rmatvec: u ↦ A*u, with the conjugate transpose. By default JAX derives it.
        shape: (m, n).
        dtype: The type of A's entries; JAX's default float if omitted.

    Examples:
        >>> difference = sj.operator(jnp.diff, shape=(3, 4))
        >>> sj.lstsq(difference, jnp.ones(3)).round(3).tolist()
        [-1.5, -0.5, 0.5, 1.5]
    """
    if len(shape) != 2:
        raise ValueError(f"shape must be (m, n), got {shape}.")
    m, n = map(int, shape)
    dtype = jax.dtypes.canonicalize_dtype(jnp.result_type(dtype))
    if not jnp.issubdtype(dtype, jnp.inexact) or jnp.finfo(dtype).bits < 32:
        raise TypeError(f"dtype must be float32, float64 or a complex type, got {dtype}.")

    def close(name: str, function: Callable[[Array], Array], inputs: int, outputs: int) -> Any:
        vector = jax.ShapeDtypeStruct((inputs,), dtype)
        result = jax.eval_shape(lambda v: function(v), vector)
        if getattr(result, "shape", None) != (outputs,):
            raise ValueError(
                f"For shape {(m, n)}, {name} must map a vector of length {inputs} to one of "
                f"length {outputs}, but it returned {result}."
            )
        if jnp.iscomplexobj(result) and not jnp.issubdtype(dtype, jnp.complexfloating):
            raise TypeError(f"{name} returns complex values. Pass dtype={result.dtype}.")
        return eqx.filter_closure_convert(function, vector)

    backward = None if rmatvec is None else close("rmatvec", rmatvec, m, n)
    return _Functions(close("matvec", matvec, n, m), backward, (m, n), dtype)


class _Raveled(eqx.Module):
    """A lineax operator's product, between flat vectors."""

    inner: Any

    def __call__(self, v: Array) -> Array:
        leaves, tree = jax.tree.flatten(self.inner.in_structure())
        parts = jax.lax.split(v, [leaf.size for leaf in leaves])
        shaped = [
            part.reshape(leaf.shape).astype(leaf.dtype)
            for part, leaf in zip(parts, leaves, strict=True)
        ]
        result = self.inner.mv(jax.tree.unflatten(tree, shaped))
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(result)])


def from_lineax(A: Any) -> Operator:
    """A lineax operator, acting on the concatenated leaves of its pytrees."""
    leaves = jax.tree.leaves((A.in_structure(), A.out_structure()))
    dtype = jnp.result_type(jnp.float32, *(leaf.dtype for leaf in leaves))
    return _Functions(_Raveled(A), None, (A.out_size(), A.in_size()), dtype)


def in_dtype(A: LinearOperator, dtype: np.dtype) -> LinearOperator:
    """A SciPy operator whose products are sure to be arrays of that dtype."""

    def forward(V: np.ndarray) -> np.ndarray:
        return np.asarray(A @ V, dtype)

    def backward(U: np.ndarray) -> np.ndarray:
        return np.asarray(A.rmatvec(U) if U.size == len(U) else A.rmatmat(U), dtype)

    return LinearOperator(A.shape, forward, backward, forward, dtype, backward)


def from_scipy(A: LinearOperator) -> Operator:
    """A SciPy operator for code that is traced, which has to call back into Python."""

    def callback(function: Callable[[np.ndarray], np.ndarray], size: int) -> Callable:
        result = jax.ShapeDtypeStruct((size,), A.dtype)
        return lambda v: jax.pure_callback(
            lambda v: function(np.asarray(v)), result, v, vmap_method="sequential"
        )

    m, n = map(int, A.shape)
    return _Functions(callback(A.matvec, m), callback(A.rmatvec, n), (m, n), A.dtype)
