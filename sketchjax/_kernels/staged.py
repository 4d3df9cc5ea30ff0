"""Kernels in JAX alone, on arrays and operators.

Compilation takes time for each distinct operation, so they are few and large. LAPACK stores by
columns: working on transposes spares XLA a copy on the way in and another on the way out.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from sketchjax import _linalg, _operands
from sketchjax._linalg import adjoint, control, eps, orthonormalize
from sketchjax._operands import Matrix, Operator, Sparse, View, columns, finite_part

xp, COMPILES = jnp, True
cond, while_loop, fori_loop = control.cond, control.while_loop, control.fori_loop
random, safe_scale = _linalg.probes, _operands.safe_scale
_PANEL = 128
_ROWS = 2048  # that are widened at a time, so that they stay in cache


def blank(function: Callable[[], Any]) -> Any:
    """A stand-in for function(), which is not run."""
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(function))


def attempt(condition: Array, function: Callable[[], Any]) -> tuple[Any, Array]:
    """function(), which is (a result, whether it holds); without the condition, (junk, False)."""
    staged = jax.jit(function)  # so that it is traced once
    return control.cond(condition, staged, lambda: blank(staged))


def unless(ok: Array, result: Any, redo: Callable[[Any], Any]) -> Any:
    """The result if it is ok, and otherwise redo(result).

    `lax.cond` would copy a result that it passes on, so this is a loop of at most one turn. The
    `cond` inside keeps XLA from moving work out of that loop.
    """

    def turn(state: tuple[Array, Any]) -> tuple[Array, Any]:
        ok, result = state
        return ~ok, control.cond(lax.optimization_barrier(ok), lambda same: same, redo, result)

    return control.while_loop(lambda state: ~state[0], turn, (ok, result))[1]


def size(wanted: Any, fixed: int) -> int:
    """The size wanted if its value is known, as it is on the host; here, the fixed one."""
    return fixed


def at_size(wanted: Array, sizes: Sequence[int], function: Callable[[int], Any]) -> Any:
    """function(size), for the first of the increasing sizes that is at least the one wanted."""
    index = sum((wanted > size).astype(jnp.int32) for size in sizes[:-1])
    return control.switch(index, [functools.partial(function, size) for size in sizes])


def slots(count: int, shape: tuple[int, ...], dtype: Any) -> Array:
    """Room for `put` to store some arrays. On the host they may have any shape."""
    return jnp.zeros((count, *shape), dtype)


def put(M: Array, index: Array, value: Array) -> Array:
    """M with a new M[index]. The old M must not be used again."""
    return lax.dynamic_update_index_in_dim(M, value, index, 0)


def dot(A: Any, B: Any) -> Array:
    return A @ B


def plus_dot(C: Array, A: Array, B: Array) -> Array:
    return C + A @ B


def norm(M: Array, axis: int | None = None) -> Array:
    return jnp.sqrt(jnp.vdot(M, M).real if axis is None else jnp.sum((M * M.conj()).real, axis))


def scaled(A: Array, scale: Array) -> Array:
    return A * scale


def viewed(A: Matrix, scale: Array) -> Matrix:
    """scale·A, for products only."""
    return View(A, scale)


def prepare(A: Matrix, scale: Array, for_vectors: bool) -> Matrix:
    """The same for any use. The host picks a dense or a sparse form here."""
    return View(A, scale)


def dense(A: Matrix) -> Array:
    """A as an array. Flat for a moment, it keeps LAPACK's order from spreading to the argument,
    which XLA would then transpose before it knows whether this branch runs."""
    if isinstance(A, View) and not isinstance(A.base, Operator):
        base = lax.optimization_barrier(A.base.ravel()).reshape(A.base.shape)
        A = View(base, A.scale, A.transposed, A.conjugated)
    return _operands.dense(A)


def is_hermitian(A: Array) -> Array:
    """Whether A and A* differ by no more than the rounding of each entry."""
    return jnp.all(abs(A - adjoint(A)) <= 2 * eps(A) * abs(A))


def _widened(A: Matrix, dtype: Any) -> Any:
    """A in that dtype: an operator if it is sparse, and otherwise an array."""
    if not is_sparse(A):
        return dense(A).astype(dtype)
    real = jnp.finfo(dtype).dtype
    kinds = {"c": dtype, "f": real}
    return jax.tree.map(lambda leaf: leaf.astype(kinds.get(leaf.dtype.kind, leaf.dtype)), A)


def _by_rows(A: Matrix, dtype: Any, use: Callable[..., Any], state: Any) -> Any:
    """Fold use(state, rows, start, how many of them came before) over a dense A's rows."""
    A = A if isinstance(A, View) else View(A)
    turns = -(-A.shape[0] // _ROWS)
    count = -(-A.shape[0] // turns)

    def turn(j: Array, state: Any) -> Any:
        start = jnp.minimum(j * count, A.shape[0] - count)
        rows = A.finish(lax.dynamic_slice_in_dim(_stored(A), start, count, int(A.transposed)))
        return use(
            state, (rows.T if A.transposed else rows).astype(dtype), start, j * count - start
        )

    return control.fori_loop(0, turns, turn, state)


def _stored(A: Matrix) -> Any:
    return A.base if isinstance(A, View) else A


def is_sparse(A: Matrix) -> bool:
    return isinstance(_stored(A), Sparse)


def _turned(M: Array) -> Array:
    """Mᵀ in memory: XLA's fastest products do not take a transposed left factor."""
    return lax.optimization_barrier(M.T)


def _inner(P: Array, Q: Array) -> Array:
    return P.conj() @ Q.T


def gram(A: Matrix, dtype: Any) -> Inexact[Array, "n n"]:
    """A*A, computed in `dtype`."""
    m, n = A.shape
    if is_sparse(A):
        A, width = _widened(A, dtype), min(n, _PANEL)

        def fill(j: Array, G: Array) -> Array:
            start = jnp.minimum(j * width, n - width)
            panel = adjoint(A) @ columns(A, start + jnp.arange(width))
            return lax.dynamic_update_slice_in_dim(G, adjoint(panel), start, axis=0)

        return control.fori_loop(0, -(-n // width), fill, jnp.zeros((n, n), dtype))
    if not isinstance(A, View) or isinstance(A.base, Operator) or m * n * n < 512**3:
        return _inner(*[_turned(_widened(A, dtype))] * 2)
    # XLA has no symmetric product. Pairs of panels do up to a third less work than A*A would.
    parts = min(n // 128, 3) or 1
    edges = list(itertools.pairwise(n * i // parts for i in range(parts + 1)))
    pairs = [(i, j) for i in range(parts) for j in range(i + 1)]

    def add(blocks: dict, rows: Array, _: Array, repeated: Array) -> dict:
        rows = rows * (jnp.arange(len(rows)) >= repeated)[:, None]
        panels = [_turned(rows[:, start:stop]) for start, stop in edges]
        return {(i, j): blocks[i, j] + _inner(panels[i], panels[j]) for i, j in pairs}

    sizes = [stop - start for start, stop in edges]
    lower = _by_rows(
        A, dtype, add, {(i, j): jnp.zeros((sizes[i], sizes[j]), dtype) for i, j in pairs}
    )
    blocks = {(j, i): adjoint(block) for (i, j), block in lower.items()} | lower
    return jnp.block([[blocks[i, j] for j in range(parts)] for i in range(parts)])


def product(left: Any, right: Any, dtype: Any) -> Array:
    """left·right, computed in the wider of their dtypes and then rounded to `dtype`."""
    wide, turned = jnp.promote_types(left.dtype, right.dtype), isinstance(right, View)
    tall = right.T if turned else left
    if wide == dtype or not isinstance(tall, View) or isinstance(tall.base, Operator):
        left, right = (M if M.dtype == wide else _widened(M, wide) for M in (left, right))
        return (left @ right).astype(dtype)

    def fill(X: Array, rows: Array, start: Array, _: Array) -> Array:
        part = left @ rows.T if turned else rows @ right
        return lax.dynamic_update_slice_in_dim(X, part.astype(dtype), start, int(turned))

    return _by_rows(tall, wide, fill, jnp.zeros((left.shape[0], right.shape[1]), dtype))


def _divided(V: Array, T: Array, **options: bool) -> Array:
    """(Tᵀ)⁻¹V for a triangle of Tᵀ."""
    return lax.linalg.triangular_solve(T.T, V, left_side=True, **options)


def divide(R: Array, V: Array) -> Array:
    """R⁻¹V for an upper triangular R."""
    return _divided(V, R.T)


class LU(NamedTuple):
    """The factors of a square matrix C. A zero pivot makes the solutions non-finite."""

    packed: Inexact[Array, "n n"]  # Cᵀ[order] = LU, stored transposed
    order: Int[Array, " n"]

    @staticmethod
    def of(C: Array) -> "LU":
        packed, _, order = lax.linalg.lu(C.T)
        return LU(packed.T, order)

    def pivots(self) -> Float[Array, " n"]:
        return abs(jnp.diagonal(self.packed))

    def _transposed_solve(self, permuted: Array) -> Array:
        return _divided(
            _divided(permuted, self.packed, lower=True, unit_diagonal=True), self.packed
        )

    def solve(self, V: Array, adjoint: bool = False) -> Array:
        """C⁻¹V, or the same for C*."""
        if adjoint:
            return self._transposed_solve(V.conj()[self.order]).conj()
        V = _divided(V, self.packed, transpose_a=True)
        V = _divided(V, self.packed, transpose_a=True, lower=True, unit_diagonal=True)
        return jnp.zeros_like(V).at[self.order].set(V, unique_indices=True)

    def inverse(self) -> Array:
        """C⁻¹. The factors must not be used again."""
        permutation = jnp.arange(len(self.order))[:, None] == self.order[None, :]
        return self._transposed_solve(permutation.astype(self.packed.dtype).T).T


class Cholesky(NamedTuple):
    """The same for a Hermitian C. Unless it is positive definite, the pivots are NaN."""

    R: Inexact[Array, "n n"]

    @staticmethod
    def of(C: Array) -> "Cholesky":
        return Cholesky(lax.linalg.cholesky(C.T, symmetrize_input=False).T)

    def pivots(self) -> Float[Array, " n"]:
        return jnp.diagonal(self.R).real ** 2

    def solve(self, V: Array, adjoint: bool = False) -> Array:
        V = _divided(V.conj(), self.R, lower=True)
        return _divided(V, self.R, lower=True, transpose_a=True, conjugate_a=True).conj()

    def inverse(self) -> tuple[Array, Array]:
        """(C⁻¹, R⁻¹)."""
        W = divide(self.R, jnp.eye(len(self.R), dtype=self.R.dtype))
        return W @ adjoint(W), W


def whiten(G: Array) -> tuple[Array, Array]:
    """(R, R⁻¹) with G = R*R, for a small G.

    LAPACK would leave threads spinning that halve the speed of the products that follow.
    """
    k, index = len(G), jnp.arange(len(G))

    def eliminate(j: Array, table: Array) -> Array:
        row = table[j] * lax.rsqrt(table[j, j].real)
        rest = table - ((index > j) * row[:k].conj())[:, None] * row[None, :]
        return jnp.where((index == j)[:, None], row[None, :], rest)

    table = control.fori_loop(0, k, eliminate, jnp.hstack([G, jnp.eye(k, dtype=G.dtype)]))
    return jnp.triu(table[:, :k]), adjoint(table[:, k:])


def qr(Y: Array, sharded: bool = False) -> tuple[Array, Array]:
    """Y = QR for a tall Y. With `sharded`, Y's rows stay in place, and R is not triangular."""
    if not sharded:
        return lax.linalg.qr(Y, full_matrices=False)
    Q = orthonormalize(Y, eps(Y))[0]
    return Q, adjoint(Q) @ Y


def triangle(Y: Array) -> Array:
    """The R of Y = QR."""
    return jnp.linalg.qr(Y, mode="r")


def mixed(weights: Array, rows: Array, A: Matrix) -> Array:
    """For each i, the sum over j of weights[i, j]·A[rows[i, j]]."""
    A = A if isinstance(A, View) else View(A)

    def add(j: Array, total: Array) -> Array:
        return total + A.gather(rows[:, j], transposed=True).T * weights[:, j, None]

    return control.fori_loop(0, rows.shape[1], add, jnp.zeros((len(rows), A.shape[1]), A.dtype))


def svd(M: Array) -> Any:
    """(U, σ, V*), thin. Non-finite entries, on which LAPACK can hang, give junk."""
    return lax.linalg.svd(finite_part(M), full_matrices=False)


def eigh(M: Array) -> tuple[Array, Array]:
    """The rising eigenvalues of a Hermitian matrix, and its eigenvectors."""
    return lax.linalg.eigh(finite_part(M), symmetrize_input=False)[::-1]
