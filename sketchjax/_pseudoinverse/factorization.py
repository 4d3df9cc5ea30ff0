"""A⁺ held as two factors."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from sketchjax._arguments import is_symbolic
from sketchjax._derivative import frozen
from sketchjax._linalg import adjoint, control, precise
from sketchjax._operands import (
    Matrix,
    Operator,
    Sparse,
    View,
    as_array,
    as_operand,
    compiler_placed,
    require_memory,
)
from sketchjax._pseudoinverse.derivative import Known, differentiable
from sketchjax._pseudoinverse.factors import Factors
from sketchjax._pseudoinverse.inverse import Route
from sketchjax._pseudoinverse.solve import hermitian_part
from sketchjax._status import Status


def as_columns(b: Any, shape: tuple[int, ...], name: str) -> tuple[Any, bool]:
    """An array b as matrices whose batch axes broadcast with A's, and whether it held vectors."""
    batch, m = shape[:-2], shape[-2]

    def fits(b_batch: tuple[int, ...], rows: tuple[int, ...]) -> bool:
        pairs = zip(b_batch[::-1], batch[::-1], strict=False)
        return rows == (m,) and all(1 in pair or pair[0] == pair[1] for pair in pairs)

    if b.ndim in (1, len(batch) + 1) and fits(b.shape[:-1], b.shape[-1:]):
        return b[..., None], True
    if not fits(b.shape[:-2], b.shape[-2:-1]):
        raise ValueError(
            f"For an A of shape {shape}, {name} must have shape {(*batch, m)}, or that with one "
            f"more axis for its columns, and batch axes that broadcast; got {b.shape}."
        )
    return b, False


def unless_failed(value: Array, status: Array) -> Array:
    """A matrix, or NaN in its place if the status is a failure."""
    return jnp.where(status == Status.success, value, jnp.nan)


def _transposed(M: Any) -> Any:
    return M.T if isinstance(M, Operator) else M.mT


class Factorization(eqx.Module):
    """A⁺ as two factors, from `factor`. Unless `status` is success, every result is NaN.

    It stands for the matrix A⁺ in `F @ b`, `Y @ F`, `F.T` and `F.H`.

    Attributes:
        rank: The number of singular values above the cut-off. With the status `max_rank`, it
            is a lower bound.
        status: A `Status`.
        route: The `Route` that produced it.
    """

    rank: Int[Array, "..."]
    status: Int[Array, "..."]
    route: Int[Array, "..."]
    _A: Matrix  # every derivative goes through it and the damping; the factors carry none
    _factors: Factors  # A⁺ = scale · left · right*
    _scale: Float[Array, "..."]
    _damping: Float[Array, "..."] | None = None
    _hermitian: bool = eqx.field(static=True, default=False)
    _bounded: bool = eqx.field(static=True, default=False)
    __array_ufunc__: ClassVar[None] = None  # makes NumPy defer to __rmatmul__

    def _apply(self, b: Any, name: str, project: bool = False) -> Array:
        B, vector = as_columns(as_array(b, name), self._A.shape, name)
        result = _for_each(self, B, project)
        return result[..., 0] if vector else result

    @compiler_placed
    def __matmul__(self, b: Any) -> Inexact[Array, "..."]:
        """A⁺b, for a vector or a matrix b."""
        return self._apply(b, "b")

    @compiler_placed
    def __rmatmul__(self, Y: Any) -> Inexact[Array, "..."]:
        """YA⁺, for a vector or a matrix Y."""
        Y = as_array(Y, "Y")
        if Y.shape[-1:] != self._A.shape[-1:]:
            raise ValueError(f"Y's last axis must have length {self._A.shape[-1]}, got {Y.shape}.")
        if Y.ndim == 1:
            return self.T._apply(Y, "Y")
        return self.T._apply(Y.mT[(None,) * (self.rank.ndim + 2 - Y.ndim)], "Y").mT

    @compiler_placed
    def project(self, v: Any) -> Inexact[Array, "..."]:
        """AA⁺v: the orthogonal projection of a vector, or of each column, on the range of A."""
        return self._apply(v, "v", project=True)

    @compiler_placed
    def dense(self) -> Inexact[Array, "... n m"]:
        """A⁺ as an array."""
        *batch, m, n = self._A.shape
        require_memory((*batch, n, m), self._A.dtype, "The pseudoinverse")
        return _for_each(self, None, False)

    def _with(self, A: Matrix, left: Array, right: Array) -> "Factorization":
        return eqx.tree_at(lambda F: (F._A, F._factors), self, (A, Factors(left, right)))

    @property
    def T(self) -> "Factorization":
        """The factorisation of Aᵀ, which stands for the transpose of A⁺."""
        factors = self._factors
        return self._with(_transposed(self._A), factors.right.conj(), factors.left.conj())

    @property
    def H(self) -> "Factorization":
        """The factorisation of A*, which stands for the adjoint of A⁺."""
        return self._with(_transposed(self._A).conj(), self._factors.right, self._factors.left)


def applied(F: Factorization, B: Array | None, refine: Any = False) -> Array:
    """A⁺B for one matrix, or A⁺ itself if B is None."""
    A = hermitian_part(F._A) if F._hermitian else F._A
    known = frozen(Known(F._factors.left, F._factors.right, F._scale, F.rank, F._bounded))
    L, R, scale = known[:3]
    if B is None:
        value = (L * scale) @ adjoint(R)
    else:
        precise_B = jnp.finfo(B.dtype).bits > jnp.finfo(A.dtype).bits
        M, sides = frozen((A, B))
        M = as_operand(M, B.dtype) if isinstance(M, jax.Array | Sparse) else M

        def refined(_: Array, x: Array) -> Array:
            return x + L @ (adjoint(R) @ (sides - View(M, scale) @ x))

        # The Gram route can leave κ²·eps in a solution, and a more precise b deserves its digits.
        steps = 3 if precise_B else jnp.where(refine | (F.route == Route.gram), 2, 0)
        value = L @ (adjoint(R) @ sides)
        value = (
            value if F._damping is not None else control.fori_loop(0, steps, refined, value)
        ) * scale
    return unless_failed(differentiable(value, A, F._damping, B, known), F.status)


@eqx.filter_jit
@precise
def _for_each(F: Factorization, B: Array | None, project: bool) -> Array:
    def one(F: Factorization, B: Array | None) -> Array:
        if F.rank.ndim:
            return eqx.filter_vmap(one)(F, B)
        return F._A @ applied(F, B) if project else applied(F, B)

    if B is None:
        return one(F, None)
    own = F.rank.shape
    batch = jnp.broadcast_shapes(own, B.shape[:-2])
    B, restore = folded(B, own, batch)
    return restore(one(F, B))


def folded(B: Any, own: tuple[int, ...], batch: tuple[int, ...]) -> tuple[Any, Any]:
    """(B with the batch axes `own`, the way back). Axes along which A repeats become columns."""
    xp: Any = np if isinstance(B, np.ndarray) and not is_symbolic(batch) else jnp
    B = B if B.shape[:-2] == batch else xp.broadcast_to(B, (*batch, *B.shape[-2:]))
    if batch == own:
        return B, lambda x: x
    padded = (1,) * (len(batch) - len(own)) + own
    extra = [i for i, size in enumerate(batch) if size != padded[i]]
    ends = list(range(-len(extra), 0))
    B = xp.moveaxis(B, extra, ends)
    outer, (m, *columns) = B.shape[: -len(extra) - 2], B.shape[-len(extra) - 2 :]

    def restore(x: Any) -> Any:
        x = x.reshape(*outer, x.shape[-2], *columns)
        return (np if isinstance(x, np.ndarray) else jnp).moveaxis(x, ends, extra)

    return B.reshape(*own, m, math.prod(columns)), restore
