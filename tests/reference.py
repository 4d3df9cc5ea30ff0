"""Test matrices and independent answers, in NumPy and SciPy alone."""

import numpy as np
import scipy.linalg


def H(M):
    return np.conj(M).T


def gaussian(seed, shape, dtype=np.float64):
    rng = np.random.default_rng(seed)
    M = rng.standard_normal(shape)
    if np.issubdtype(dtype, np.complexfloating):
        M = M + 1j * rng.standard_normal(shape)
    return M.astype(dtype)


def orthonormal(seed, n, k, dtype=np.float64):
    return np.linalg.qr(gaussian(seed, (n, k), np.result_type(dtype, np.float64)))[0]


def with_spectrum(m, n, values, dtype=np.float64, seed=0):
    """An m×n matrix with the given nonzero singular values."""
    U, V = orthonormal(seed, m, len(values), dtype), orthonormal(seed + 1000, n, len(values), dtype)
    return ((U * np.asarray(values)) @ H(V)).astype(dtype)


def with_eigenvalues(n, values, dtype=np.float64, seed=0):
    """A Hermitian matrix with the given nonzero eigenvalues."""
    U = orthonormal(seed, n, len(values), dtype)
    M = (U * np.asarray(values)) @ H(U)
    return ((M + H(M)) / 2).astype(dtype)


def svd_pinv(A, rtol=None):
    """(A⁺, rank, κ) from a double-precision SVD, at the cut-off for A's own dtype."""
    A = np.asarray(A)
    if rtol is None:
        rtol = 4 * np.sqrt(sum(A.shape)) * np.finfo(A.dtype).eps
    U, s, Vh = scipy.linalg.svd(A.astype(np.result_type(A, np.float64)), full_matrices=False)
    rank = int(np.sum(s > rtol * s[0]))
    return (H(Vh[:rank]) / s[:rank]) @ H(U[:, :rank]), rank, s[0] / s[rank - 1] if rank else 1.0


def distance(X, expected):
    """The relative distance in the Frobenius norm."""
    expected = np.asarray(expected)
    expected = expected.astype(np.result_type(expected, np.float64))
    return np.linalg.norm(np.asarray(X) - expected) / (np.linalg.norm(expected) or 1)


def assert_accurate(X, A, rtol=None):
    """The accuracy that pinv promises: 100·max(κ, 10)·eps from the SVD's answer."""
    expected, _, condition = svd_pinv(A, rtol)
    assert X.shape == expected.shape
    assert distance(X, expected) <= 100 * max(condition, 10) * np.finfo(A.dtype).eps


def penrose(A, X):
    """The four relative Penrose residuals."""
    A, X = (np.asarray(M).astype(np.result_type(M.dtype, np.float64)) for M in (A, X))
    AX, XA = A @ X, X @ A
    return [distance(A @ XA, A), distance(XA @ X, X), distance(H(AX), AX), distance(H(XA), XA)]


def plus(M):
    return np.linalg.pinv(M, rtol=1e-11)


def satax_formula(X, A, S):
    B = H(A) @ A @ S
    return X - B @ plus(H(B) @ B) @ H(S) @ H(A) @ (A @ X - np.eye(len(A)))


def saxas_formula(X, A, S):
    W = A @ S @ plus(H(S) @ A @ A @ S) @ H(S)
    return X + W @ (A - A @ X @ A) @ H(W)


def filtered(A, cutoff=1e-9, damping=0.0):
    U, s, Vh = np.linalg.svd(np.asarray(A, np.result_type(A, float)), full_matrices=False)
    keep = s > cutoff
    return (H(Vh[keep]) * s[keep] / (s[keep] ** 2 + damping)) @ H(U[:, keep])
