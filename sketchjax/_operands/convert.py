"""The one way in: whatever a user passes becomes an array or an operator."""

import sys
from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import scipy.sparse
from jax.experimental import sparse as jsparse
from jaxtyping import ArrayLike, DTypeLike, PyTree
from scipy.sparse.linalg import LinearOperator

from sketchjax._operands.base import AnyMatrix, Matrix, Operator
from sketchjax._operands.matrix_free import from_lineax, from_scipy, in_dtype
from sketchjax._operands.sparse import Sparse, from_entries
from sketchjax._operands.values import as_array, as_values, working_dtype


class _Shaped(Protocol):
    """Arrays and tables, sparse matrices, SciPy's operators and ours."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class _LineaxOperator(Protocol):
    def mv(self, vector: PyTree) -> PyTree: ...


MatrixLike: TypeAlias = _Shaped | _LineaxOperator | Sequence[Sequence[object]]
Values: TypeAlias = ArrayLike | _Shaped | Sequence[object]  # whatever NumPy can make an array of


def _from_sparse(A: Any, precisions: tuple[DTypeLike, ...]) -> AnyMatrix:
    if A.ndim != 2:
        raise ValueError(
            f"A sparse A needs two axes, got shape {A.shape}. Use jax.vmap for a batch."
        )
    if scipy.sparse.issparse(A):
        if A.format not in ("csr", "csc"):  # duplicates must not add up in a narrow integer type
            A = A.tocoo()
            return scipy.sparse.csr_array((as_values(A.data, "A", *precisions), A.coords), A.shape)
        kind = scipy.sparse.csr_array if A.format == "csr" else scipy.sparse.csc_array
        return kind((as_values(A.data, "A", *precisions), A.indices, A.indptr), A.shape)
    A = A.to_bcoo() if isinstance(A, jsparse.BCSR) else A
    if A.n_batch or A.n_dense:
        A = A.update_layout(n_batch=0, n_dense=0)
    return from_entries(as_values(A.data, "A", *precisions), A.indices, A.shape)


def as_operand(A: Any, *precisions: DTypeLike, batched: bool = False) -> AnyMatrix:
    """A in a working dtype, checked. What NumPy or SciPy holds stays there.

    `batched` allows an array to have leading axes.
    """
    if scipy.sparse.issparse(A) or isinstance(A, jsparse.BCOO | jsparse.BCSR):
        return _from_sparse(A, precisions)
    if isinstance(A, Sparse):
        return A.with_data(as_values(A.data, "A", *precisions))
    if isinstance(A, LinearOperator):
        found = np.asarray(A.matvec(np.zeros(A.shape[1], A.dtype))).dtype  # it may not be A.dtype
        own = working_dtype(found if found.kind in "fc" else A.dtype)
        return in_dtype(A, np.promote_types(own, np.complex64) if A.dtype.kind == "c" else own)
    if isinstance(A, Operator):
        return A
    lineax = sys.modules.get("lineax")
    if lineax is not None and isinstance(A, lineax.AbstractLinearOperator):
        return from_lineax(A)
    if callable(A) or (isinstance(A, tuple | list) and any(map(callable, A))):
        raise TypeError(
            "Functions do not tell A's shape. Wrap JAX functions as "
            "sketchjax.operator(matvec, rmatvec, shape=(m, n))."
        )
    A = as_values(A, "A", *precisions)
    if A.ndim < 2:
        raise ValueError(
            f"A must be a matrix, got a {A.ndim}-D array of shape {A.shape}. "
            "Use A[:, None] for a column or A[None, :] for a row."
        )
    if A.ndim > 2 and not batched:
        raise ValueError(f"A must be one matrix, got shape {A.shape}. Use jax.vmap for a batch.")
    return A


def in_jax(A: AnyMatrix) -> Matrix:
    """What `as_operand` gave, as a JAX array or an operator."""
    if scipy.sparse.issparse(A):
        return as_matrix(A)
    if isinstance(A, LinearOperator):
        return from_scipy(A)
    return as_array(A, "A") if isinstance(A, np.ndarray) else A


def as_matrix(A: Any, *, batched: bool = False) -> Matrix:
    """A as a JAX array or an operator."""
    if scipy.sparse.issparse(A) and A.ndim == 2:  # a saved Factorization holds every duplicate
        A = A.tocoo()
        data = as_values(A.data, "A")
        return from_entries(data, np.stack(A.coords, axis=1), A.shape)
    return in_jax(as_operand(A, batched=batched))


def require_square(A: AnyMatrix, user: str) -> None:
    """Refuse a rectangular A on behalf of something that needs a Hermitian one."""
    if A.shape[-1] != A.shape[-2]:
        raise ValueError(
            f"{user} needs a square, symmetric (Hermitian) A, got shape {A.shape}. "
            "For a general matrix use SATAX, or pinv with hermitian=False."
        )
