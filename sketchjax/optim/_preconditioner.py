"""An approximate inverse that follows a changing matrix."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Inexact, Int, PRNGKeyArray, PyTree, UInt32
from scipy.sparse.linalg import LinearOperator

from sketchjax._arguments import positive_integer
from sketchjax._linalg import adjoint, all_finite, control, precise, raw_key, unshared
from sketchjax._methods.block_bfgs import BFGSState, BlockBFGS
from sketchjax._methods.with_memory import WithMemory
from sketchjax._operands import (
    Matrix,
    MatrixLike,
    Values,
    as_matrix,
    compiler_placed,
    finite_part,
    safe_scale,
)
from sketchjax._operands.matrix_free import from_functions
from sketchjax._protocol import Method, MethodLike, as_method
from sketchjax._status import Status, first_failure
from sketchjax.optim._lineax import as_operator

if TYPE_CHECKING:
    import lineax


def _as_operand(A: MatrixLike | Callable[[PyTree], PyTree], like: PyTree) -> Matrix:
    """A matrix, or a function on pytrees like `like`, as an operand."""
    if not callable(A) or isinstance(A, LinearOperator):
        return as_matrix(A)
    if like is None:
        raise TypeError("A function does not tell its size. Pass like=, a vector that it accepts.")
    flat, unravel = ravel_pytree(jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like))
    return from_functions(
        lambda v: ravel_pytree(A(unravel(v)))[0], None, (flat.size,) * 2, flat.dtype, numbers=True
    )


class Preconditioner(eqx.Module):
    """X ≈ A⁺ for a matrix A that changes slowly. It is a pytree that can be a `lax.scan` carry.

    Call it on a vector, or pass it as `M` to `jax.scipy.sparse.linalg.cg`. Gradients flow through
    its updates; `jax.lax.stop_gradient(preconditioner)` stops them.

    Args:
        key: Seeds every update.
        A: The first matrix, or a function v ↦ Av. It sets the start; `update` takes the steps.
        method: `BlockBFGS()` by default, which needs a positive definite A and keeps X so. Any
            method may follow other matrices, as long as their ranges stay the same.
        steps: The method's steps in each update.
        x0: The start, such as `pinv(A)`; by default the method's own.
        like: For a function, a vector or pytree of the kind that it maps.

    Attributes:
        status: A `Status`. If the last matrix was non-finite, or its sketch was not positive
            definite under `BlockBFGS`, this says so and X is as it was.

    Examples:
        >>> A, b = jnp.diag(jnp.array([1.0, 10.0, 100.0])), jnp.ones(3)
        >>> M = sj.optim.Preconditioner(jax.random.key(0), A, steps=20).update(A)
        >>> x, _ = jax.scipy.sparse.linalg.cg(A, b, M=M, maxiter=1)
        >>> x.round(4).tolist()
        [1.0, 0.1, 0.01]
    """

    status: Int[Array, ""]
    _method: Method
    _state: PyTree
    _key: UInt32[Array, " _"]  # raw, so that the whole can be saved as plain arrays
    _steps: int = eqx.field(static=True)
    _shape: tuple[int, ...] = eqx.field(static=True)
    _like: tuple[tuple[jax.ShapeDtypeStruct, ...], PyTreeDef] = eqx.field(static=True)

    def __init__(
        self,
        key: PRNGKeyArray,
        A: MatrixLike | Callable[[PyTree], PyTree],
        method: MethodLike | None = None,
        *,
        steps: int = 2,
        x0: Values | None = None,
        like: PyTree = None,
    ) -> None:
        self._method = unshared(as_method(BlockBFGS() if method is None else method))
        if isinstance(self._method, WithMemory):
            raise TypeError("WithMemory never forgets, so it cannot follow a matrix. Use SATAX.")
        matrix = _as_operand(A, like)
        leaves, tree = jax.tree.flatten(like)
        self._like = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves), tree
        self._steps, self._shape = positive_integer(steps, "steps"), matrix.shape
        self.status, self._state, self._key = _started(key, matrix, self._method, x0)

    @property
    def value(self) -> Inexact[Array, "n m"]:
        """X as an array."""
        return self._method.value(self._state)

    @compiler_placed
    def update(self, A: MatrixLike | Callable[[PyTree], PyTree]) -> "Preconditioner":
        """The preconditioner after its steps towards the inverse of this matrix."""
        dtype = jax.eval_shape(lambda: self.value).dtype
        matrix = _as_operand(A, self._vector(self._shape[1]))
        if (matrix.shape, matrix.dtype) != (self._shape, dtype):
            raise ValueError(
                f"This preconditioner follows matrices of {dtype}{list(self._shape)}, got "
                f"{matrix.dtype}{list(matrix.shape)}. Cast it, or make a new preconditioner."
            )
        return _updated(self, matrix)

    @compiler_placed
    def __call__(self, v: PyTree) -> PyTree:
        """Xv, for a vector, the columns of a matrix, or a pytree like `like`."""
        if eqx.is_array(v) and v.ndim in (1, 2) and len(v) == self._shape[0]:
            if isinstance(self._state, BFGSState):
                return self._state.L @ adjoint(adjoint(v) @ self._state.L)
            return self.value @ v
        flat, unravel = ravel_pytree(v)
        if (flat.size,) * 2 != self._shape:
            raise ValueError(f"v must have {self._shape[0]} entries, got {flat.size}.")
        return unravel(self(flat))

    def as_lineax(self) -> "lineax.AbstractLinearOperator":
        """X as a differentiable lineax operator, as for `options={"preconditioner": ...}`."""
        definite = isinstance(self._state, BFGSState)
        return as_operator(self, self._vector(self._shape[0]), definite)

    def _vector(self, size: int) -> PyTree:
        """The type of `like`, or without that of a vector of this size."""
        (leaves, tree), dtype = self._like, jax.eval_shape(lambda: self.value).dtype
        return jax.tree.unflatten(tree, leaves) if leaves else jax.ShapeDtypeStruct((size,), dtype)


@compiler_placed
def _started(
    key: PRNGKeyArray, A: Matrix, method: Method, x0: PyTree
) -> tuple[Array, PyTree, Array]:
    state = method.init(A, x0)
    status = first_failure((~all_finite(state), Status.nonfinite_input))
    return unshared((status, state, raw_key(key)))


@eqx.filter_jit
@precise
def _updated(old: Preconditioner, A: Matrix) -> Preconditioner:
    key, next_key = jax.random.split(jax.random.wrap_key_data(old._key))
    finite = safe_scale(A).finite
    A = finite_part(A)
    method = old._method.prepared_for(A)

    def step(state: PyTree, key: PRNGKeyArray) -> tuple[PyTree, Array]:
        state = method.step(key, state, A)
        return state, state.definite if isinstance(state, BFGSState) else jnp.array(True)

    state, definite = control.scan(step, old._state, jax.random.split(key, old._steps))
    status = first_failure(
        (~finite, Status.nonfinite_input),
        (~definite.all(), Status.not_positive_definite),
        (~all_finite(state), Status.diverged),
    )
    state = jax.tree.map(
        lambda new, kept: jnp.where(status == Status.success, new, kept), state, old._state
    )
    new = status, state, jax.random.key_data(next_key)
    return unshared(eqx.tree_at(lambda p: (p.status, p._state, p._key), old, new))
