"""The inverse of a low-rank matrix plus a multiple of I, as a preconditioner for A + μI."""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int, PRNGKeyArray, UInt32

from sketchjax._arguments import per_matrix, positive_integer
from sketchjax._linalg import adjoint, eps, lapack, precise, seed_of
from sketchjax._operands import (
    Matrix,
    MatrixLike,
    Sparse,
    as_array,
    as_matrix,
    compiler_placed,
    require_square,
)
from sketchjax._status import Status, first_failure
from sketchjax.optim._lineax import as_operator
from sketchjax.optim._nystrom.columns import from_columns
from sketchjax.optim._nystrom.products import from_products

if TYPE_CHECKING:
    import lineax

_FLOOR = 4  # of δ, in eps of A's mean diagonal: A + μI is not known any better


class _Woodbury(NamedTuple):
    """P = δ(I + B*B)."""

    delta: Float[Array, ""]
    B: Inexact[Array, "rank n"]
    W: Inexact[Array, "rank rank"]  # lower triangular, with W*W = (I + BB*)⁻¹

    def solve(self, V: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
        """With Z = (I + BB*)⁻¹B and R = I − B*Z, the inverse of I + B*B is R, and also R*R + Z*Z.

        The second form is positive definite however Z is rounded, and squares its error.
        """
        delta, B, W = self
        Z = adjoint(W) @ (W @ (B @ V))
        R = V - adjoint(adjoint(Z) @ B)
        Z = adjoint(W) @ (W @ (Z - B @ R))
        return (R + adjoint(adjoint(Z) @ B)) / delta


class _Fields(NamedTuple):
    status: Int[Array, ""]
    seed: UInt32[Array, ""]  # for the next update
    inverse: _Woodbury


class Nystrom(eqx.Module):
    """M(v) ≈ (A + shift·I)⁻¹v for a positive semidefinite A, in O(n·rank) memory.

    It inverts P = F*F + δI. F*F is a Nyström approximation of A: from columns that are chosen by
    randomly pivoted Cholesky, or for an operator from `rank` products. δ is the shift plus the mean
    of the diagonal that F*F misses. So P is A + shift·I once `rank` reaches the rank of A.

    Pass it as `M` to `jax.scipy.sparse.linalg.cg`. It is a pytree that can be a `lax.scan` carry,
    and it is differentiable in A and the shift, with the chosen columns held fixed.

    Args:
        key: Seeds this approximation and each later one.
        A: An array, a sparse matrix or an operator.
        shift: μ ≥ 0. It may be traced.
        rank: The rows of F. More than n count as n.

    Attributes:
        status: A `Status`. It says so if the last A was non-finite, if its sketch showed it not
            to be Hermitian or semidefinite, or if a traced shift was out of range. P is then as
            it was, which at the start is I.

    Examples:
        >>> x = jnp.linspace(0, 1, 500)
        >>> K, b = jnp.exp(-20 * (x[:, None] - x[None, :]) ** 2), jnp.sin(6 * x)
        >>> M = sj.optim.Nystrom(jax.random.key(0), K, 0.1, rank=20)
        >>> found, _ = jax.scipy.sparse.linalg.cg(lambda v: K @ v + 0.1 * v, b, M=M, maxiter=3)
        >>> bool(jnp.abs(K @ found + 0.1 * found - b).max() < 1e-3)
        True
    """

    status: Int[Array, ""]
    _seed: UInt32[Array, ""]
    _inverse: _Woodbury

    def __init__(self, key: PRNGKeyArray, A: MatrixLike, shift: ArrayLike, rank: int) -> None:
        rank = positive_integer(rank, "rank")
        self.status, self._seed, self._inverse = _started(key, A, shift, rank)

    @compiler_placed
    def update(self, A: MatrixLike, shift: ArrayLike) -> "Nystrom":
        """The preconditioner for a changed matrix.

        For an operator the last F is the sketch, which gives a better one for the same products.
        Columns are chosen afresh, since that costs no more than to read the old ones.
        """
        matrix, B = as_matrix(A), self._inverse.B
        if (matrix.shape, matrix.dtype) != ((B.shape[1],) * 2, B.dtype):
            raise ValueError(
                f"This preconditioner follows matrices of {B.dtype}{[B.shape[1]] * 2}, got "
                f"{matrix.dtype}{list(matrix.shape)}. Cast it, or make a new preconditioner."
            )
        new = _renewed(self._seed, self._inverse, matrix, _as_shift(shift, matrix))
        return eqx.tree_at(lambda M: (M.status, M._seed, M._inverse), self, tuple(new))

    @compiler_placed
    def __call__(self, v: ArrayLike) -> Inexact[Array, "n ..."]:
        """P⁻¹v, for a vector or for the columns of a matrix."""
        V, n = as_array(v, "v"), self._inverse.B.shape[1]
        if V.ndim not in (1, 2) or len(V) != n:
            raise ValueError(f"v must be a vector or a matrix with {n} rows, got shape {V.shape}.")
        return self._inverse.solve(V[:, None] if V.ndim == 1 else V).reshape(V.shape)

    @compiler_placed
    def logdet(self) -> Float[Array, ""]:
        """log det P, which approximates log det(A + shift·I)."""
        delta, B, W = self._inverse
        return B.shape[1] * jnp.log(delta) - 2 * jnp.log(W.diagonal().real).sum()

    def as_lineax(self) -> "lineax.AbstractLinearOperator":
        """P⁻¹ as a lineax operator, as for `options={"preconditioner": ...}`."""
        B = self._inverse.B
        return as_operator(self, jax.ShapeDtypeStruct(B.shape[1:], B.dtype), definite=True)


def _as_shift(shift: ArrayLike, A: Matrix) -> Float[Array, ""]:
    return jnp.asarray(per_matrix(shift, "shift", (), np.finfo(A.dtype).dtype))


@compiler_placed
def _started(key: PRNGKeyArray, A: MatrixLike, shift: ArrayLike, rank: int) -> _Fields:
    matrix = as_matrix(A)
    require_square(matrix, "Nystrom")
    if not matrix.shape[0]:
        raise ValueError("Nystrom needs a matrix with at least one row.")
    return _from_identity(key, matrix, _as_shift(shift, matrix), min(rank, matrix.shape[0]))


@eqx.filter_jit
def _from_identity(key: PRNGKeyArray, A: Matrix, shift: Array, rank: int) -> _Fields:
    n, dtype = A.shape[0], A.dtype
    one, zeros = jnp.ones_like(shift), jnp.zeros((rank, n), dtype)
    return _renewed(seed_of(key), _Woodbury(one, zeros, jnp.eye(rank, dtype=dtype)), A, shift)


@eqx.filter_jit
@precise
def _renewed(seed: Array, last: _Woodbury, A: Matrix, shift: Array) -> _Fields:
    rank, valid = len(last.B), (shift >= 0) & jnp.isfinite(shift)
    has_columns = isinstance(A, jax.Array | Sparse)
    found = from_columns(A, seed, rank) if has_columns else from_products(A, seed, last.B)
    status = first_failure(
        (~found.finite, Status.nonfinite_input),
        (~valid, Status.invalid_input),
        (~found.hermitian, Status.not_hermitian),
        (~found.semidefinite, Status.not_positive_definite),
    )
    usable = status == Status.success
    delta = jnp.maximum(shift + jnp.maximum(found.remainder, 0), _FLOOR * eps(A) * found.size)
    delta = jnp.where(usable & (delta > 0), delta, last.delta)
    B = jnp.where(usable, found.factor / jnp.sqrt(delta), last.B)
    G, identity = B @ adjoint(B), jnp.eye(rank, dtype=B.dtype)
    # The diagonal is raised by its own rounding error, so that the factorisation cannot break down.
    L = lapack.cholesky(G + identity * (1 + _FLOOR * eps(B) * G))
    W = lapack.solve_triangular(L, identity, lower=True)
    return _Fields(status, seed + jnp.uint32(4 * rank), _Woodbury(delta, B, W))
