"""From A's own columns: randomly pivoted Cholesky (Chen, Epperly, Tropp and Webber, 2025).

Each round draws candidates in proportion to the diagonal of A − F*F, keeps the best of them by a
small pivoted Cholesky factorisation, and eliminates those as one block.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int, UInt32

from sketchjax._autodiff import with_derivative_of
from sketchjax._linalg import adjoint, control, eps, frozen, lapack, norm, probes, safe_divide
from sketchjax._operands import Matrix, columns, diagonal, finite_part
from sketchjax.optim._nystrom.approximation import Approximation, definiteness_slack

_ROUNDS = 8  # more would adapt the draws better, but in thinner and slower products
_CANDIDATES = 4  # for each pivot
_NOISE = 100  # a pivot under this many eps of its entry of A is rounding error


class _Partial(NamedTuple):
    F: Inexact[Array, "rank n"]
    pivots: Int[Array, " rank"]
    residual: Float[Array, " n"]  # the diagonal of A − F*F
    count: Int[Array, ""]  # type: ignore[assignment]
    rounds: Int[Array, ""]


def _rows(A: Matrix, indices: Int[Array, " k"]) -> Inexact[Array, "k n"]:
    """As good as columns for a Hermitian A, and contiguous in an array."""
    return A[indices] if isinstance(A, jax.Array) else columns(A.T, indices).T


def _principal(A: Matrix, indices: Int[Array, " k"]) -> Inexact[Array, "k k"]:
    if isinstance(A, jax.Array):
        return A[indices[:, None], indices[None, :]]
    return _rows(A, indices)[:, indices]


def _greedy(C: Array, floors: Array, steps: int, most: Array) -> tuple[Array, Array]:
    """The first pivots of C's Cholesky factorisation, and which of them are above their floors."""

    def eliminate(carry: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], tuple]:
        L, pivots = carry
        best = jnp.argmax(jnp.where(pivots > floors, pivots, 0))
        usable = (pivots[best] > floors[best]) & (j < most)
        row = (C[best] - L[:, best].conj() @ L) * jnp.where(usable, lax.rsqrt(pivots[best]), 0)
        return (L.at[j].set(row), (pivots - abs(row) ** 2).at[best].set(0)), (best, usable)

    start = jnp.zeros((steps, len(C)), C.dtype), C.diagonal().real
    return control.scan(eliminate, start, jnp.arange(steps))[1]


def _inverse_factor(C: Array, used: Array) -> Array:
    """L⁻¹ for LL* = C on the pivots that are `used`, and zeros elsewhere."""
    L = lapack.cholesky(jnp.where(used[:, None] & used[None, :], C, jnp.diag(~used)))
    return lapack.solve_triangular(L, jnp.diag(used).astype(L.dtype), lower=True)


def _factorize(A: Matrix, sizes: Array, seed: Array, rank: int) -> _Partial:
    n, block = len(sizes), min(max(-(-rank // _ROUNDS), 8), rank)
    floors = _NOISE * eps(A) * jnp.maximum(sizes, 0)

    def one_round(last: _Partial) -> _Partial:
        # The largest of wᵢ/Eᵢ, for exponential Eᵢ, are a draw without replacement by the weights w.
        uniform = probes(seed + last.rounds.astype(seed.dtype), (n,), sizes.dtype) / 12**0.5 + 0.5
        weights = jnp.where(last.residual > floors, last.residual, 0)
        scores = weights / -jnp.log(jnp.clip(uniform, 1e-6, 1 - 1e-6))  # never 0 or infinite
        drawn = lax.top_k(scores.astype(jnp.float32), min(_CANDIDATES * block, n))[1]
        known = last.F[:, drawn]
        schur = _principal(A, drawn) - adjoint(known) @ known
        best, used = _greedy(schur, floors[drawn], block, rank - last.count)
        rows = _rows(A, drawn[best]) - adjoint(known[:, best]) @ last.F
        new = _inverse_factor(schur[best][:, best], used) @ rows
        places = jnp.where(used, last.count + jnp.arange(block), rank)
        # A draw that gave no pivot held only noise, and is not repeated.
        residual = last.residual - norm(new, axis=0) ** 2
        residual = residual.at[drawn].min(jnp.where(used.any(), jnp.inf, 0))
        return _Partial(
            last.F.at[places].set(new, mode="drop"),
            last.pivots.at[places].set(drawn[best], mode="drop"),
            residual,
            last.count + used.sum(dtype=jnp.int32),
            last.rounds + 1,
        )

    def unfinished(last: _Partial) -> Array:
        return (last.count < rank) & (last.residual > floors).any() & (last.rounds < 2 * rank)

    zero = jnp.int32(0)
    first = _Partial(jnp.zeros((rank, n), A.dtype), jnp.zeros(rank, jnp.int32), sizes, zero, zero)
    return control.while_loop(unfinished, one_round, first)


def _factor_at(A: Matrix, pivots: Int[Array, " rank"], count: Array) -> Inexact[Array, "rank n"]:
    """F for known pivots, in a form that can be differentiated."""
    rows = finite_part(_rows(A, pivots))
    return _inverse_factor(rows[:, pivots], jnp.arange(len(pivots)) < count) @ rows


def from_columns(A: Matrix, seed: UInt32[Array, ""], rank: int) -> Approximation:
    """It reads the diagonal and about `rank` columns, and checks A by one product."""
    sizes, fixed = finite_part(diagonal(A).real), frozen(A)
    found = _factorize(fixed, frozen(sizes), seed, rank)
    F = with_derivative_of(_factor_at, found.F, A, found.pivots, found.count)
    mean = sizes.mean()
    remainder = mean - jnp.vdot(F, F).real / len(sizes)

    # If E = A − F*F is semidefinite, then |Ev|ᵢ² ≤ Eᵢᵢ·v*Ev for every v and i.
    v, largest = probes(seed, sizes.shape, A.dtype), abs(frozen(sizes)).max()
    image, slack = fixed @ v, definiteness_slack(eps(A))
    Ev = safe_divide(image - (found.F @ v) @ found.F.conj(), largest)
    E = safe_divide(found.residual, largest)
    bound = (E + slack) * ((v @ Ev).real + slack * len(v))
    semidefinite = (-slack <= E).all() & (abs(Ev) ** 2 <= 4 * bound).all()
    semidefinite &= (largest > 0) | ~image.any()
    core = _principal(fixed, found.pivots)
    hermitian = abs(core - adjoint(core)).max() <= slack * abs(core).max()
    return Approximation(F, remainder, mean, jnp.isfinite(image).all(), hermitian, semidefinite)
