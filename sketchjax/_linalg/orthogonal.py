"""Rank-revealing orthonormalisation of a thin block, from matrix products alone.

Each pass is a pivoted Cholesky QR. A Gram matrix hides whatever lies below √eps of a column's
norm, so a pass only accepts the columns it can resolve. The others are left as residuals and
magnified by the next pass, which reveals the rank down to eps. One or two passes are usual.

LAPACK's QR would do the same job, but it is slow on batches of tiny blocks, gathers a sharded
block, and leaves BLAS threads spinning that slow the products around it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from sketchjax._linalg import control
from sketchjax._linalg.basics import adjoint, eps, norm, precise, safe_divide, unit_scale

_MAX_PASSES = 10  # a guard: each pass resolves about half of the digits
# A pass whose pivots all exceed this has lost no more than some tens of eps of orthogonality.
_CLEAN_PIVOT = 0.1


class _Pass(NamedTuple):
    Q: Inexact[Array, "n k"]
    T: Inexact[Array, "k k"]
    H: Inexact[Array, "_ k"]
    sizes: Float[Array, " k"]  # how much of the original block a unit of each column stands for
    clean: Bool[Array, ""]
    number: Int[Array, ""]


def _eliminate(
    G: Inexact[Array, "k k"], sizes: Float[Array, " k"], floor: Float[Array, ""]
) -> tuple[Inexact[Array, "k k"], Float[Array, " k"], Bool[Array, ""]]:
    """Pivoted Gram-Schmidt in the inner product G, whose diagonal is at most 1.

    Returns the combinations of columns, their sizes, and whether the pass was clean.
    """
    k = G.shape[0]
    resolution = (16 + 4 * k) * eps(G)
    table = jnp.concatenate([G.T, jnp.eye(k, dtype=G.dtype)], axis=1)
    index = jnp.arange(k)

    def pivot(j: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        rows, remaining, waiting, new_sizes, resolving, clean = carry
        bounds = sizes * jnp.sqrt(jnp.maximum(remaining, resolution))
        p = jnp.argmax(jnp.where(waiting, bounds, -1))
        alive = bounds[p] > floor
        resolving &= remaining[p] > resolution
        accept = alive & resolving
        length = jnp.sqrt(jnp.where(accept, remaining[p], 1))
        # Row j holds column j of the Cholesky factor, then column j of its inverse adjoint.
        row = (table[p] - rows[:, p].conj() @ rows) / length
        row *= jnp.concatenate([jnp.full(k, accept), jnp.full(k, alive)]).astype(row.dtype)
        return (
            rows.at[j].set(row),
            remaining - jnp.abs(row[:k]) ** 2,
            waiting & (index != p),
            new_sizes.at[j].set(jnp.where(alive, sizes[p] * length, 0)),
            resolving,
            clean & (~alive | (accept & (remaining[p] > _CLEAN_PIVOT))),
        )

    true = jnp.array(True)
    start = (jnp.zeros_like(table), jnp.diag(G).real, jnp.ones(k, bool), sizes, true, true)
    rows, _, _, new_sizes, _, clean = control.fori_loop(0, k, pivot, start)
    return rows[:, k:].T, new_sizes, clean


class Basis(NamedTuple):
    Q: Inexact[Array, "n k"]
    T: Inexact[Array, "k k"]
    H: Inexact[Array, "_ k"]


def orthonormalize(
    Y: Inexact[Array, "n k"],
    rtol: ArrayLike,
    atol: ArrayLike = 0.0,
    deflate: Callable[[Array], tuple[Array, Array]] | None = None,
) -> Basis:
    """(Q, T, H) with Q = YT. The columns of Q are orthonormal, then zero past the rank of Y.

    Directions under `atol`, or under `rtol` times the longest column, are dropped. `deflate`
    splits a block into its part outside an earlier basis and its coordinates in that basis.
    Q is then orthogonal to the basis, and H holds the coordinates of Y.
    """
    k = Y.shape[1]
    scale = unit_scale(Y)
    Y = Y * scale
    floor = jnp.maximum(rtol * jnp.max(norm(Y, axis=0)), atol * scale).astype(scale.dtype)

    def improve(state: _Pass) -> _Pass:
        Q, H = state.Q, state.H
        if deflate is not None:
            Q, coordinates = deflate(Q)
            H = H + coordinates * (state.number == 0)
        G = adjoint(Q) @ Q
        lengths = jnp.sqrt(jnp.diag(G).real) if deflate is None else norm(state.Q, axis=0)
        unit = safe_divide(1, jnp.where(state.sizes * lengths > floor, lengths, 0))
        sizes = jnp.where(unit > 0, state.sizes * lengths, 0)
        T, sizes, clean = _eliminate(unit[:, None] * G * unit[None, :], sizes, floor)
        T = unit[:, None] * T
        return _Pass(Q @ T, state.T @ T, H, sizes, clean, state.number + 1)

    ones = jnp.ones(k, scale.dtype)
    H = jnp.zeros_like(Y[:0] if deflate is None else jax.eval_shape(deflate, Y)[1])
    start = _Pass(Y, jnp.eye(k, dtype=Y.dtype), H, ones, jnp.array(False), jnp.int32(0))
    end = control.while_loop(lambda s: ~s.clean & (s.number < _MAX_PASSES), improve, start)
    # Comparisons with NaN are false, which would pass a non-finite block off as an empty one.
    poison = jnp.where(jnp.isfinite(floor), 1, jnp.nan).astype(scale.dtype)
    return Basis(end.Q * poison, end.T * (scale * poison), end.H / scale)


@jax.custom_jvp
def range_basis(
    Y: Inexact[Array, "n k"], reference: Float[Array, ""]
) -> tuple[Inexact[Array, "n k"], Inexact[Array, "k k"]]:
    """A differentiable (Q, T): Q = YT spans the range of Y, and Y⁺ = TQ* on that range.

    Directions that are rounding noise beside Y's longest column, or beside `reference`, become
    zero columns. Derivatives of every order hold for whatever depends on the span alone, along
    paths that keep the rank.
    """
    noise = 16 * Y.shape[1] ** 0.5 * eps(Y)
    if Y.shape[1] > 1:
        return orthonormalize(Y, noise, noise * reference)[:2]
    scale = unit_scale(Y)
    length = norm(Y * scale) / scale
    T = safe_divide(1, jnp.where(length <= noise * reference, 0, length)).astype(Y.dtype)
    return Y * T, T[None, None]


@range_basis.defjvp
@precise
def _range_basis_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # Differentiate Q = YT and Q*Q = const, choosing the solution that does not rotate Q.
    Q, T = range_basis(*primals)
    moved = tangents[0] @ T
    overlap = adjoint(Q) @ moved
    stretch = (overlap + adjoint(overlap)) / 2
    return (Q, T), (moved - Q @ stretch, -T @ stretch)
