"""Kernels on NumPy arrays and SciPy sparse matrices. `staged` documents what they share.

Every product goes through SciPy's BLAS. NumPy's is a second copy, whose idle threads would
compete with those of the first.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

xp, COMPILES = np, False
_BREAK_EVEN = 40  # an entry of a sparse product costs about as much as this many dense ones
_PANEL = 2**19  # entries that are widened or transposed at a time, so that they stay in cache


def cond(condition: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    return if_true() if condition else if_false()


def while_loop(condition: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
    while condition(state):
        state = body(state)
    return state


def fori_loop(start: Any, stop: Any, body: Callable[[Any, Any], Any], state: Any) -> Any:
    for i in range(start, stop):
        state = body(i, state)
    return state


def blank(function: Callable[[], Any]) -> None:
    return None


def attempt(condition: Any, function: Callable[[], Any]) -> tuple[Any, Any]:
    return function() if condition else (None, np.False_)


def unless(ok: Any, result: Any, redo: Callable[[Any], Any]) -> Any:
    return result if ok else redo(result)


def size(wanted: Any, fixed: int) -> int:
    return int(wanted)


def at_size(wanted: Any, sizes: Sequence[int], function: Callable[[int], Any]) -> Any:
    return function(int(wanted))


def slots(count: int, shape: tuple[int, ...], dtype: Any) -> list[Any]:
    return [None] * count


def put(M: NDArray, index: Any, value: Any) -> NDArray:
    M[index] = value
    return M


def random(seed: Any, shape: tuple[int, ...], dtype: Any) -> NDArray:
    bits = np.random.PCG64(int(seed)).random_raw(math.prod(shape) // 4 + 1).view(np.int16)
    bits |= 1
    return np.multiply(bits[: math.prod(shape)], 3**0.5 / 2**15, dtype=dtype).reshape(shape)


@functools.cache
def _blas(name: str, dtype: np.dtype) -> Any:
    return scipy.linalg.get_blas_funcs(name, dtype=dtype)


@functools.cache
def _lapack(name: str, dtype: np.dtype) -> Any:
    return scipy.linalg.get_lapack_funcs(name, dtype=dtype)


def _by_columns(M: NDArray) -> tuple[NDArray, int]:
    """M or its transpose, whichever BLAS can read in place, and 1 for the transpose."""
    return (M, 0) if M.strides[0] <= M.strides[1] and M.flags.f_contiguous else (M.T, 1)


def dot(A: Any, B: Any, out: NDArray | None = None) -> NDArray:
    if isinstance(B, LinearOperator):
        return B.rmatmat(A.conj().T).conj().T
    if isinstance(A, LinearOperator):
        return A.matmat(B)
    if not (isinstance(A, np.ndarray) and isinstance(B, np.ndarray)) or 0 in (A.size, B.size):
        return A @ B
    dtype = np.result_type(A, B)
    if B.shape[1] == 1:
        a, turn = _by_columns(A)
        return _blas("gemv", dtype)(1, a, B[:, 0], trans=turn)[:, None]
    if len(A) == 1:
        return dot(B.T, A.T).T
    (b, turn_b), (a, turn_a) = _by_columns(B.T), _by_columns(A.T)
    return _blas("gemm", dtype)(1, b, a, 0, out if out is None else out.T, turn_b, turn_a, 1).T


def plus_dot(C: NDArray, A: NDArray, B: NDArray) -> NDArray:
    used = A.any(axis=0)
    if not used.any():
        return C
    gemm, A, B = _blas("gemm", C.dtype), A[:, used], B[used]
    return gemm(1, A, B, 1, C) if C.flags.f_contiguous else gemm(1, B.T, A.T, 1, C.T).T


def norm(M: NDArray, axis: int | None = None) -> Any:
    if axis == 0 and M.shape[1:] == (1,):
        return norm(M)[None]
    if axis is not None or not 2**10 < M.size < 2**31:
        return np.sqrt((M * M.conj()).real.sum(axis))
    flat = M.ravel("K").view(np.finfo(M.dtype).dtype)
    return np.sqrt(flat.dtype.type(_blas("dot", flat.dtype)(flat, flat)))


def safe_scale(A: Any) -> tuple[Any, Any]:
    entries = A.data if is_sparse(A) else A
    if not isinstance(entries, np.ndarray):
        entries = A @ random(0, (A.shape[1], 4), A.dtype)
    info, total = np.finfo(A.dtype), norm(entries)
    if 2.0 ** -(info.maxexp // 8) < total < 2.0 ** (info.maxexp // 8):
        return info.dtype.type(1), np.True_
    largest, limit = np.abs(entries).max(initial=0), info.maxexp - 2
    exponent = min(max(math.frexp(largest)[1], -limit), limit) & -2
    return info.dtype.type(2.0**-exponent), np.isfinite(largest)


def scaled(A: Any, scale: Any) -> Any:
    return A if scale == 1 else A * scale


def viewed(A: Any, scale: Any) -> Any:
    return scaled(A, scale)


def prepare(A: Any, scale: Any, for_vectors: bool) -> Any:
    """scale·A, as a sparse matrix if that makes its products faster."""
    A, (m, n) = scaled(A, scale), A.shape
    if is_sparse(A):
        return A if A.nnz * (6 if for_vectors else _BREAK_EVEN) <= m * n else A.toarray()
    A = dense(A)
    if min(m, n) < 256 or np.count_nonzero(A[:: m // 16]) * _BREAK_EVEN > 32 * n:
        return A
    nonzero = A != 0
    if np.count_nonzero(nonzero) * _BREAK_EVEN > m * n:
        return A
    rows, cols = np.divmod(np.flatnonzero(nonzero), n)
    return scipy.sparse.csr_array((A[rows, cols], cols, rows.searchsorted(range(m + 1))), (m, n))


is_sparse = scipy.sparse.issparse


def dense(A: Any) -> NDArray:
    if isinstance(A, np.ndarray):
        return A
    m, n = A.shape
    if is_sparse(A):
        return A.toarray()
    return dot(A, np.eye(n, dtype=A.dtype)) if n <= 4 * m else dot(np.eye(m, dtype=A.dtype), A)


def is_hermitian(A: NDArray) -> Any:
    def close(M: NDArray, N: NDArray) -> Any:
        return (M == N).all() or (abs(M - N) <= 2 * np.finfo(A.dtype).eps * abs(M)).all()

    return all(close(A[part], A[:, part].conj().T) for part in [slice(1), *_panels(A, 4)])


def _panels(A: Any, parts: int = 1) -> list[slice]:
    step = max(_PANEL // A.shape[1], 1024) // parts
    return [slice(start, start + step) for start in range(0, A.shape[0], step)]


def _mirrored(G: NDArray) -> NDArray:
    """The Hermitian matrix that has the lower triangle of G, in place."""
    for start in range(0, len(G), 128):
        stop = start + 128
        G[start:stop, stop:] = G[stop:, start:stop].conj().T
        corner = G[start:stop, start:stop]
        corner[:] = np.where(np.tri(len(corner), dtype=bool), corner, corner.conj().T)
    return G


def _triangle(L: NDArray) -> NDArray:
    """L with zeros above its diagonal, in place."""
    for start in range(0, len(L), 128):
        stop = start + 128
        L[:start, start:stop], L[start:stop, start:stop] = 0, np.tril(L[start:stop, start:stop])
    return L


def _aligned(shape: tuple[int, int], dtype: Any) -> NDArray:
    """An empty array that JAX can adopt without a copy."""
    raw = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][: len(raw) - 64].view(dtype).reshape(shape)


def gram(A: Any, dtype: Any) -> NDArray:
    if is_sparse(A):
        A = A.astype(dtype)
        return (A.conj().T @ A).toarray(order="F")
    real, G = np.dtype(dtype).kind == "f", np.zeros((A.shape[1],) * 2, dtype, "F")
    for rows in [slice(None)] if A.dtype == dtype and real else _panels(A):
        a, turn = _by_columns(A[rows].astype(dtype, copy=False))
        a, turn = (a, 1 - turn) if real else (a.conj(), 0) if turn else (a, 2)
        G = _blas("syrk" if real else "herk", G.dtype)(1, a, 1, G, turn, lower=1, overwrite_c=1)
    return _mirrored(G)


def product(left: Any, right: Any, dtype: Any) -> NDArray:
    shape = left.shape[0], right.shape[1]
    X = _aligned(shape, dtype)
    arrays = isinstance(left, np.ndarray) and isinstance(right, np.ndarray)
    if arrays and left.dtype == right.dtype == dtype and left.shape[1] and min(shape) > 1:
        return dot(left, right, X)
    turn = is_sparse(right) or left.dtype != dtype
    tall, small, out = (right.T, left.T, X.T) if turn else (left, right, X)
    tall, small = (tall, small) if arrays else (tall.tocsr(), np.ascontiguousarray(small))
    for rows in _panels(tall, 1 if arrays else 8):
        panel = tall[rows].astype(small.dtype, copy=False)
        out[rows] = dot(small.T, panel.T).T if turn and arrays else dot(panel, small)
    return X


def divide(R: NDArray, V: NDArray) -> NDArray:
    return _blas("trsm", R.dtype)(1, R, V)


class LU(NamedTuple):
    packed: NDArray  # of the transpose, which is in LAPACK's order
    swaps: NDArray

    @staticmethod
    def of(C: NDArray) -> "LU":
        return LU(*_lapack("getrf", C.dtype)(C.T)[:2])

    def pivots(self) -> NDArray:
        return abs(self.packed.diagonal())

    def solve(self, V: NDArray, adjoint: bool = False) -> NDArray:
        getrs = functools.partial(_lapack("getrs", V.dtype), *self)
        return getrs(V.conj())[0].conj() if adjoint else getrs(V, trans=1)[0]

    def inverse(self) -> NDArray:
        # Unlike getri, this order makes XC − I small, and with it the error of X(Cv).
        n, dtype = len(self.swaps), self.packed.dtype
        Y = _triangle(_lapack("trtri", dtype)(self.packed, lower=1, unitdiag=1)[0])
        np.fill_diagonal(Y, 1)
        Y = _blas("trsm", dtype)(1, self.packed, Y, overwrite_b=1)
        order = _lapack("laswp", np.dtype(float))(np.arange(float(n))[:, None], self.swaps)
        X = _aligned((n, n), dtype)
        X[order[:, 0].astype(int)] = Y.T
        return X


class Cholesky(NamedTuple):
    L: NDArray

    @staticmethod
    def of(C: NDArray) -> "Cholesky":
        L, info = _lapack("potrf", C.dtype)(C, lower=1, clean=0)
        if info:
            np.fill_diagonal(L, np.nan)
        return Cholesky(L)

    def pivots(self) -> NDArray:
        return self.L.diagonal().real ** 2

    def solve(self, V: NDArray, adjoint: bool = False) -> NDArray:
        if V.shape[1] == 1:
            trsv = functools.partial(_blas("trsv", V.dtype), self.L, lower=1)
            return trsv(trsv(V[:, 0]), trans=2)[:, None]
        return _lapack("potrs", V.dtype)(self.L, V, lower=1)[0]

    def inverse(self) -> tuple[NDArray, NDArray]:
        W = _triangle(_lapack("trtri", self.L.dtype)(self.L, lower=1, overwrite_c=1)[0])
        return _mirrored(_lapack("lauum", W.dtype)(W, lower=1)[0]), W.conj().T


def whiten(G: NDArray) -> tuple[NDArray, NDArray]:
    L = np.tril(Cholesky.of(G).L)
    return L.conj().T, _lapack("trtri", L.dtype)(L, lower=1)[0].conj().T


def qr(Y: NDArray, sharded: bool = False) -> tuple[NDArray, NDArray]:
    m, n = Y.shape
    reflectors, T, _ = _lapack("geqrt", Y.dtype)(min(n, 32 if n <= 128 else 96), Y)
    identity = np.eye(m, n, dtype=Y.dtype, order="F")
    Q = _lapack("gemqrt", Y.dtype)(reflectors, T, identity, overwrite_c=1)[0]
    return Q, np.triu(reflectors[:n])


def triangle(Y: NDArray) -> NDArray:
    return np.triu(_lapack("geqrt", Y.dtype)(min(*Y.shape, 96), Y)[0][: Y.shape[1]])


def mixed(weights: NDArray, rows: NDArray, A: NDArray) -> NDArray:
    starts = np.arange(len(rows) + 1) * rows.shape[1]
    S = scipy.sparse.csr_array((weights.ravel(), rows.ravel(), starts), (len(rows), len(A)))
    step = A.shape[1] if A.flags.c_contiguous else 32  # SciPy copies any other into that order
    return np.hstack([S @ A[:, j : j + step] for j in range(0, A.shape[1], step)])


def _finite(M: NDArray) -> NDArray:
    return M if np.isfinite(M).all() else np.zeros_like(M)


def svd(M: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    work = int(1.01 * _lapack("gesdd_lwork", M.dtype)(*M.shape, 1, 0)[0].real)
    U, sigma, Vh, failed = _lapack("gesdd", M.dtype)(_finite(M), 1, 0, work)
    if failed:  # divide and conquer does not always converge
        return scipy.linalg.svd(M, full_matrices=False, lapack_driver="gesvd")
    return U, sigma, Vh


def eigh(M: NDArray) -> tuple[NDArray, NDArray]:
    return _lapack("syevd" if M.dtype.kind == "f" else "heevd", M.dtype)(_finite(M), lower=1)[:2]
