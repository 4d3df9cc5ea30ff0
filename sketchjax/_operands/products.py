"""Two products that each kind of matrix does best in its own way."""

import itertools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from sketchjax._linalg import adjoint, probes
from sketchjax._operands.access import columns
from sketchjax._operands.base import Matrix, Operator, View

_PANEL = 128


def _stored_densely(A: Matrix) -> bool:
    return not isinstance(A.base if isinstance(A, View) else A, Operator)


def _dense_gram(A: View) -> Inexact[Array, "n n"]:
    # XLA has no symmetric product. Pairs of panels do up to 3/8 less work than A*A would.
    n = A.shape[1]
    count = min(max(n // 384, 1), 4)
    edges = [n * i // count for i in range(count + 1)]
    axis = 0 if A.transposed else 1
    panels = [
        A.finish(lax.slice_in_dim(A.base, start, stop, axis=axis))  # type: ignore[arg-type]
        for start, stop in itertools.pairwise(edges)
    ]
    summed = ((1 - axis,), (1 - axis,)), ((), ())
    lower = {
        (i, j): lax.dot_general(panels[i].conj(), panels[j], summed)
        for i in range(count)
        for j in range(i + 1)
    }
    blocks = {(j, i): adjoint(block) for (i, j), block in lower.items()} | lower
    return jnp.block([[blocks[i, j] for j in range(count)] for i in range(count)])


def gram_matrix(A: Matrix) -> Inexact[Array, "n n"]:
    """A*A. An operator is multiplied with a few of its columns at a time."""
    if _stored_densely(A):
        return _dense_gram(A if isinstance(A, View) else View(A))
    n = A.shape[1]
    width = min(n, _PANEL)

    def fill(j: Array, G: Array) -> Array:
        start = jnp.minimum(j * width, n - width)
        panel = adjoint(A) @ columns(A, start + jnp.arange(width))
        return lax.dynamic_update_slice_in_dim(G, adjoint(panel), start, axis=0)

    return lax.fori_loop(0, -(-n // width), fill, jnp.zeros((n, n), A.dtype))


def mixed_rows(A: Matrix, count: int, seed: Array) -> Inexact[Array, "count n"]:
    """Random combinations of A's rows.

    A dense A is sketched sparsely, in one pass: each run of `count` rows is rotated by a random
    amount, weighted and added up. Every row then counts towards exactly one combination, so a
    range held in few rows may need several calls.
    """
    m, n = A.shape
    if not _stored_densely(A):
        return probes(seed, (count, m), A.dtype) @ A
    A = A if isinstance(A, View) else View(A)
    runs = -(-m // count)
    draws = probes(seed, (runs, count + 1), jnp.finfo(A.dtype).dtype)
    shifts = (draws[:, :1] * 2**16).astype(jnp.int32)
    rows = count * jnp.arange(runs)[:, None] + (shifts + jnp.arange(count)[None, :]) % count
    weights = jnp.where(rows < m, draws[:, 1:] + jnp.sign(draws[:, 1:]), 0)  # none near zero
    axis = 1 if A.transposed else 0

    def add(j: Array, total: Array) -> Array:
        run = A.finish(jnp.take(A.base, rows[j], axis=axis, mode="clip"))  # type: ignore[arg-type]
        return total + jnp.expand_dims(weights[j], 1 - axis) * run

    total = lax.fori_loop(0, runs, add, jnp.zeros((n, count) if axis else (count, n), A.dtype))
    return total.T if axis else total
