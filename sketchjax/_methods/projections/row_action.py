"""Projection on sketched rows. Its cost follows the entries that those rows store."""

import math
from collections.abc import Callable
from typing import cast

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from sketchjax._linalg import (
    adjoint,
    control,
    frozen,
    norm,
    range_basis,
    rounding_noise,
    safe_divide,
    shortcut,
)
from sketchjax._operands import Matrix, Operator, Sparse, rough_size, stored_adjoint
from sketchjax._operands.sparse import Piece
from sketchjax.sketches._base import Draw, combine, sketched_basis


def sketched_rhs(S: Draw, T: Array, b: Array | None, m: int) -> Array:
    """(ST)*b, where None stands for the identity."""
    if b is None:
        return adjoint(combine(S, T, m))
    return adjoint(T) @ (b[S] if S.ndim == 1 else adjoint(S) @ b)


def projected(S: Draw, X: Array, A: Matrix, b: Array | None) -> Array:
    """The nearest point to X at which S*AX = S*b."""

    def on_all_columns() -> Array:
        U, T = sketched_basis(adjoint(A), S)  # U = A*ST, so the equation reads U*X = (ST)*b
        return X - U @ (adjoint(U) @ X - sketched_rhs(S, T, b, A.shape[0]))

    if not isinstance(A, Sparse) or S.ndim > 1:
        return on_all_columns()
    mean = A.mean_length(transposed=True)
    width = mean + 3 * math.isqrt(mean)  # few rows are longer, if entries fall at random
    if 2 * len(S) * width > A.shape[1]:
        return on_all_columns()
    rows = A.piece(S, True, jnp.int32(0), width)

    def on_their_own_columns() -> Array:
        places = rows.places.ravel()
        # Of the entries that lie in one column of A, one lends its place to all.
        numbers = jnp.arange(len(places), dtype="int32")
        slots = jnp.zeros(A.shape[1], "int32").at[places].set(numbers)
        block = jnp.zeros((len(places), len(S)), A.dtype)
        block = block.at[slots[rows.places], jnp.arange(len(S))[:, None]].add(rows.values.conj())
        U, T = range_basis(block, rough_size(A))
        return X.at[places].add(U @ (sketched_rhs(S, T, b, A.shape[0]) - adjoint(U) @ X[places]))

    return control.cond(rows.longest <= width, on_their_own_columns, on_all_columns)


def _on_one_row(
    i: Int[Array, " 1"],
    X: Inexact[Array, "n k"],
    A: Array | Sparse,
    b: Inexact[Array, "m k"],
    reciprocals: Float[Array, " m"],
) -> Inexact[Array, "n k"]:
    r = reciprocals[i][:, None]  # applied twice, since its square may overflow
    if not isinstance(A, Sparse):
        return X + adjoint(A[i]) * ((b[i] - A[i] @ X) * r * r)

    def less(rest: Array, row: Piece) -> Array:
        return rest - (row.values.T * X[row.places[0]]).sum(0, keepdims=True)

    step = A.fold(i, True, less, b[i]) * r * r
    return A.fold(i, True, lambda X, row: X.at[row.places[0]].add(adjoint(row.values) * step), X)


def one_row_projection(
    A: Matrix, of_adjoint: bool = False
) -> Callable[[Draw, Array, Array], Array]:
    """(S, X, b) ↦ `projected` for A or A*, of safe scale, where S is one index."""
    M, A = frozen(A), stored_adjoint(A) if of_adjoint else A
    if isinstance(M, Operator) and not isinstance(M, Sparse):
        return lambda S, X, b: projected(S, X, A, b)
    if isinstance(M, Sparse):
        lengths = M.squared_norms(transposed=not of_adjoint) ** 0.5
    else:
        lengths = norm(M, axis=int(not of_adjoint))
    noise = rounding_noise(A, 1) * rough_size(adjoint(A))  # a shorter row counts as zero
    reciprocals = safe_divide(1, jnp.where(lengths > noise, lengths, 0))
    step = shortcut(_on_one_row, lambda i, X, A, b, reciprocals: projected(i, X, A, b))
    return lambda S, X, b: step(S, X, cast(Array | Sparse, A), b, reciprocals)
