"""The one way in: whatever a user passes becomes an array or an operator."""

import math
import os
import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse as jsparse
from jaxtyping import Array, Inexact

from sketchjax._operands.base import Matrix, Operator
from sketchjax._operands.matrix_free import from_lineax
from sketchjax._operands.sparse import from_entries

_USE_FACTORS = (
    "Use sketchjax.factor(A, max_rank=k) or lstsq(A, b, max_rank=k): they keep k columns."
)
_PACKAGE = os.path.dirname(os.path.dirname(__file__))


def _warn_precision(name: str, dtype: Any) -> None:
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE + os.sep):
        level, frame = level + 1, frame.f_back
    warnings.warn(
        f"{name} is {dtype} but JAX's 64-bit mode is off, so its precision was dropped to 32 "
        'bits. Call jax.config.update("jax_enable_x64", True) first, or cast the data yourself.',
        stacklevel=level,
    )


def as_array(value: Any, name: str, *, warn: bool = True) -> Inexact[Array, "..."]:
    """A floating JAX array of at least 32 bits. `warn` reports a loss of precision."""
    if scipy.sparse.issparse(value):
        value = value.toarray()
    if np.ma.is_masked(value):
        raise TypeError(f"{name} has masked entries. Choose their values with {name}.filled(...).")
    try:
        array = value if isinstance(value, jax.Array) else jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a rectangular array of numbers, got {type(value).__name__}: {error}"
        ) from error
    if isinstance(value, np.ndarray) and value.dtype.itemsize > array.dtype.itemsize:
        if value.dtype.kind in "iu":  # narrowing to int32 would wrap large values around
            return jnp.asarray(value.astype(np.float32))
        if warn:
            _warn_precision(name, value.dtype)
    if jnp.issubdtype(array.dtype, jnp.inexact) and jnp.finfo(array.dtype).bits >= 32:
        return array.astype(array.dtype) if array.weak_type else array
    return array.astype(jnp.float64 if array.dtype.itemsize == 8 else jnp.float32)


def _from_sparse(A: Any) -> Operator:
    if A.ndim != 2 or getattr(A, "n_batch", 0) or getattr(A, "n_dense", 0):
        raise ValueError(
            f"A sparse A needs two sparse axes and no others, got shape {A.shape}. "
            "Use jax.vmap for a batch."
        )
    if scipy.sparse.issparse(A):
        A = A.tocoo()
        data, rows, cols = A.data, A.row, A.col
    else:
        A = A.to_bcoo() if isinstance(A, jsparse.BCSR) else A
        data, (rows, cols) = A.data, A.indices.T
    shape = (int(A.shape[0]), int(A.shape[1]))
    values = as_array(data, "A")
    if not values.size:  # one stored zero spares every kernel the empty case
        values, rows, cols = jnp.zeros(1, values.dtype), np.zeros(1, int), np.zeros(1, int)
    return from_entries(values, jnp.asarray(rows), jnp.asarray(cols), shape)


def as_matrix(A: Any, *, batched: bool = False) -> Matrix:
    """A as an array or an operator. `batched` allows an array to have leading axes."""
    if isinstance(A, Operator):
        return A
    if scipy.sparse.issparse(A) or isinstance(A, jsparse.BCOO | jsparse.BCSR):
        return _from_sparse(A)
    lineax = sys.modules.get("lineax")
    if lineax is not None and isinstance(A, lineax.AbstractLinearOperator):
        return from_lineax(A)
    if callable(A) or (isinstance(A, tuple | list) and any(map(callable, A))):
        raise TypeError(
            "Functions do not tell A's shape. Wrap JAX functions as "
            "sketchjax.operator(matvec, rmatvec, shape=(m, n))."
        )
    A = as_array(A, "A")
    if A.ndim < 2:
        raise ValueError(
            f"A must be a matrix, got a {A.ndim}-D array of shape {A.shape}. "
            "Use A[:, None] for a column or A[None, :] for a row."
        )
    if A.ndim > 2 and not batched:
        raise ValueError(f"A must be one matrix, got shape {A.shape}. Use jax.vmap for a batch.")
    return A


def require_square(A: Matrix, user: str) -> None:
    """Refuse a rectangular A on behalf of something that needs a Hermitian one."""
    if A.shape[-1] != A.shape[-2]:
        raise ValueError(
            f"{user} needs a square, symmetric (Hermitian) A, got shape {A.shape}. "
            "For a general matrix use SATAX, or pinv with hermitian=False."
        )


def _memory() -> float:
    """The bytes that the devices hold in all, or infinity where the platform does not say."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit:
        return limit * jax.device_count()
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") * jax.process_count()
    except (AttributeError, OSError, ValueError):
        return math.inf


def require_memory(
    shape: tuple[int, ...], dtype: Any, what: str, remedy: str = _USE_FACTORS
) -> None:
    """Refuse, before any work, a dense array that is larger than the memory."""
    needed = math.prod(shape) * jnp.dtype(dtype).itemsize
    if needed > 2**28 and needed > _memory():
        raise ValueError(
            f"{what} of shape {shape} needs {needed / 1e9:.1f} GB, and there are "
            f"{_memory() / 1e9:.1f} GB. {remedy}"
        )
