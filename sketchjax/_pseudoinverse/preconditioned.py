"""Sketch-and-precondition: a solution for a very tall or very wide A of full rank.

The triangle R of a sparse sketch makes AR⁻¹ nearly orthonormal, so LSQR gains a fixed factor at
each step whatever κ is. Starting from the sketched problem's solution and restarting on the true
residual makes it backward stable (Epperly, Meier and Nakatsukasa, 2024).
"""

from typing import Any

import jax

from sketchjax._kernels import Kernels
from sketchjax._kernels.lsqr import Map, lsqr
from sketchjax._linalg import eps
from sketchjax._pseudoinverse.inverse import Filter

_HEIGHT = 12  # the sketch's rows for each column of A
_COPIES = 4  # the rows of the sketch that each row of A enters
_RUNS = 6  # of LSQR, at most


def pays(shape: tuple[int, ...], columns: int) -> bool:
    m, n = max(shape), min(shape)
    return m >= 2 * _HEIGHT * n and n >= 64 * columns


def _sketch(on: Kernels, m: int, count: int, seed: Any, dtype: Any) -> tuple[Any, Any]:
    """(weights, rows) for `mixed`: runs of rows, each rotated at random and added with signs."""
    xp, runs = on.xp, -(-m // count) * _COPIES
    draws = on.random(seed + 7, (count + 1, runs), xp.finfo(dtype).dtype)
    shifts = ((draws[:1] + 2) * count).astype(xp.int32)
    rows = (xp.arange(count)[:, None] + shifts) % count + xp.arange(runs)[
        None, :
    ] // _COPIES * count
    weights = xp.where(rows < m, xp.sign(draws[1:]), 0) / _COPIES**0.5
    return weights.astype(dtype), xp.minimum(rows, m - 1)


@jax.named_scope("preconditioned")
def by_preconditioning(
    on: Kernels, A: Any, B: Any, turned: bool, cut: Filter, seed: Any
) -> tuple[Any, Any]:
    """(A⁺B, whether it holds) for a tall A, or if `turned` the same for Aᵀ."""
    xp, (m, n), unit = on.xp, A.shape, eps(A)
    S = _sketch(on, m, _HEIGHT * n, seed, A.dtype)
    R = on.triangle(xp.hstack([on.mixed(*S, M) for M in ([A] if turned else [A, B])]))[:n]
    identity = xp.eye(n, dtype=A.dtype)
    P = on.divide(R[:, :n], identity)
    clear = 2 * cut.cutoff(on.norm(R[:, :n])) * on.norm(P) < 1  # the sketch distorts by under 2
    if cut.root is not None:
        R = on.triangle(xp.vstack([cut.root * xp.eye(*R.shape, dtype=A.dtype), R]))[:n]
        P = on.divide(R[:, :n], identity)
        B = B if turned else xp.vstack([B, xp.zeros((n, B.shape[1]), B.dtype)])
    largest, inverse = (on.norm(M, axis=1).max() for M in (R[:, :n], P))
    whole, right = Map.of(on, A, cut.root), Map.of(on, P)
    B, problem = (B.conj(), whole.H) if turned else (B, whole)

    def restart(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, number, _, _ = state
        r = B - problem.forward(x)
        r = right.backward(r) if turned else r
        sizes = on.norm(r, axis=0)
        known = on.norm(x, axis=0) * (1 if turned else largest) + (0 if turned else sizes)
        # A run cannot gain more than κ·eps, so the first one stops there.
        floor = unit * xp.maximum(known, (number == 0) * largest * inverse * sizes)
        inner = whole.after(right)
        end = lsqr(on, inner.H if turned else inner, r, lambda at: at.gradient <= floor, 100)
        change = end.x if turned else right.forward(end.x)
        x = x + change
        # A run's rounding errors follow the size of its change, which may dwarf what is left of x.
        cancelled = (on.norm(change, axis=0) > 2 * on.norm(x, axis=0)).any()
        again = (number == 0) | (cancelled & (number + 1 < _RUNS))
        return x, number + 1, again, ~end.active.any() & xp.isfinite(x).all()

    x = (
        xp.zeros((m + n * (cut.root is not None), B.shape[1]), B.dtype)
        if turned
        else on.dot(P, R[:, n:])
    )
    x, _, _, ok = on.while_loop(lambda state: state[2], restart, (x, xp.int32(0), clear, clear))
    return x[:m].conj() if turned else x, ok
