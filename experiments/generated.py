"""Seeded random matrices."""

import numpy as np


def gaussian(*shape: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal(shape)


def product(m: int, n: int, rank: int) -> np.ndarray:
    return gaussian(m, rank) @ gaussian(rank, n, seed=1)


def orthonormal(n: int, k: int, seed: int = 0) -> np.ndarray:
    return np.linalg.qr(gaussian(n, k, seed=seed))[0]


def graded(m: int, n: int, rank: int, condition: float, seed: int = 0) -> np.ndarray:
    """Singular values in geometric steps from 1 to 1/condition."""
    values = np.geomspace(1, 1 / condition, rank)
    return (orthonormal(m, rank, seed) * values) @ orthonormal(n, rank, seed + 1).T


def symmetric(n: int, rank: int) -> np.ndarray:
    """Indefinite, with eigenvalues of both signs between 1 and 2 in magnitude."""
    U = orthonormal(n, rank)
    A = (U * np.linspace(1, 2, rank) * (-1) ** np.arange(rank)) @ U.T
    return (A + A.T) / 2


def truncated(A: np.ndarray, rank: int, hermitian: bool = False) -> np.ndarray:
    """The best approximation of that rank."""
    U, s, Vh = np.linalg.svd(A, full_matrices=False, hermitian=hermitian)
    best = (U[:, :rank] * s[:rank]) @ Vh[:rank]
    return (best + best.T) / 2 if hermitian else best
