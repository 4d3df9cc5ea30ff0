"""The sketch route: sketch-and-project with memory, in O(mn·rank).

Random combinations of A's rows are added to a basis V until nothing is left outside it. With
AV = QC for an orthonormal Q, projecting on every sketch at once gives X = V C⁺ Q*.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from sketchjax._linalg import adjoint, eps, norm, orthonormalize, probes, svd_factors
from sketchjax._operands import Matrix, View, mixed_rows
from sketchjax._pseudoinverse.basis import Basis
from sketchjax._pseudoinverse.control import stage
from sketchjax._pseudoinverse.inverse import Inverse

MIN_SIZE = 256  # below it, two blocks already cost as much as the Gram route
_PROBES = 8
_DROPPED = 8  # columns of AV that add under this many eps·σ₁ hold only rounding
_NOISE = 16  # what may stay outside the basis, in units of eps·‖A‖_F


def capacity(n: int) -> tuple[int, int]:
    """(blocks, width) for a basis of about n/2 vectors, past which other routes cost less."""
    width = 128 if n >= 1024 else 64
    return -(-n // (2 * width)), width


def _outside(Q: Array, Y: Array) -> Array:
    return Y - Q @ (adjoint(Q) @ Y)


class _Search(NamedTuple):
    V: Basis
    missed: Inexact[Array, "n probes"]  # random rows of A, less their part in V
    energy: Float[Array, ""]
    hopeful: Bool[Array, ""]


@stage
def row_space(A: Matrix, seed: Array) -> tuple[Basis, Bool[Array, ""], Bool[Array, ""]]:
    """A basis of A's rows, whether it is complete, and whether κ is too large to be squared."""
    m, n = A.shape
    blocks, width = capacity(n)
    missed = adjoint(probes(seed, (_PROBES, m), A.dtype) @ A)
    total = norm(missed) ** 2
    floor = (_NOISE * eps(A)) ** 2 * total

    def extend(search: _Search) -> _Search:
        rows = mixed_rows(A, width, seed + 1 + search.V.count.astype(seed.dtype))
        block = orthonormalize(adjoint(rows), 2 * eps(A), 0.0, search.V.deflate)[0]
        V, missed = search.V.append(block), _outside(block, search.missed)
        energy = norm(missed) ** 2
        # Later blocks gain less than this one did, so the rank is too high if even this pace
        # would not finish. That stops most matrices of high rank after a block or two.
        return _Search(V, missed, energy, (blocks - V.count) * (search.energy - energy) > energy)

    start = _Search(Basis.empty(blocks, width, n, A.dtype), missed, total, jnp.array(True))
    end = lax.while_loop(lambda s: s.hopeful & (s.energy > floor), extend, start)
    return end.V, end.energy <= floor, end.energy < eps(A) ** 0.45 * total


class Projection(NamedTuple):
    """X = ZQ*, and what is needed to judge it."""

    Q: Basis
    Z: Basis  # V C⁺
    core: Inexact[Array, "k k"]
    rank: Int[Array, ""]
    missed: Float[Array, ""]  # an upper estimate of ‖A − QQ*A‖_F
    passed: Bool[Array, ""]


class _Sweep(NamedTuple):
    Q: Basis
    Z: Basis
    core: Inexact[Array, "k k"]
    missed: Inexact[Array, "m probes"]  # random columns of A, less their part in Q
    largest: Float[Array, ""]  # at most σ₁
    rank: Int[Array, ""]
    skew: Float[Array, ""]  # how far the null vectors were from orthonormal


@stage
def project(A: Matrix, V: Basis, rtol: Array, seed: Array, blocks: int) -> Projection:
    """Orthonormalise AV by blocks, and apply the same column operations to V, so that AZ = Q.

    It passes if a clear gap separates the singular values from the rounding noise.
    """
    (m, n), width = A.shape, V.rows.shape[1]

    def extend(j: Array, s: _Sweep) -> _Sweep:
        Y = A @ adjoint(V.rows[j])
        largest = jnp.maximum(s.largest, jnp.max(norm(Y, axis=0)))
        block, T, above = orthonormalize(Y, 0.0, _DROPPED * eps(A) * largest, s.Q.deflate)
        diagonal = adjoint(block) @ Y
        column = lax.dynamic_update_slice_in_dim(above, diagonal, j * width, axis=0)
        W = adjoint(V.rows[j]) - s.Z.combine(above)
        Z, found = W @ T, jnp.sum(jnp.any(T != 0, axis=0), dtype=jnp.int32)
        # The columns that add nothing give null vectors of A. Rounding has tilted V towards
        # them, and removing them from Z is what the oversampling buys.
        N = W - Z @ diagonal
        overlap = adjoint(N) @ N
        return _Sweep(
            s.Q.append(block),
            s.Z.append(Z).without(N, jnp.where(found < width, j + 1, 0)),
            lax.dynamic_update_slice_in_dim(s.core, column, j * width, axis=1),
            _outside(block, s.missed),
            largest,
            s.rank + found,
            s.skew + norm(overlap @ overlap - overlap),
        )

    Q, Z = (Basis.empty(blocks, width, size, A.dtype) for size in (m, n))
    core, zero = jnp.zeros((blocks * width,) * 2, A.dtype), jnp.zeros_like(rtol)
    start = _Sweep(Q, Z, core, A @ probes(seed, (n, _PROBES), A.dtype), zero, jnp.int32(0), zero)
    s = lax.fori_loop(0, V.count, extend, start)
    missed = 1.5 * norm(s.missed) / _PROBES**0.5
    clear = norm(s.core) * norm(s.Z.rows) * rtol < 1  # the product of norms is at least κ
    passed = clear & (missed <= rtol * s.largest) & (s.skew < 1e-3)
    return Projection(s.Q, s.Z, s.core, s.rank, missed, passed)


@stage
def truncate(V: Basis, first: Projection, rtol: Array, size: int) -> tuple[Array, Array, Array]:
    """(Z's rows, rank, passed) from the SVD of the core, for singular values near the cut-off."""
    L, R, rank, sigma = svd_factors(first.core[:size, :size], rtol)
    rows = R @ adjoint(L) @ V.leading(size)
    # σ(A)² ≤ σ(core)² + missed², so nothing that was dropped can be above the cut-off.
    dropped = sigma.at[rank].get(mode="fill", fill_value=0)
    passed = jnp.hypot(dropped, first.missed) <= rtol * sigma[0]
    rows = jnp.pad(rows, ((0, len(first.core) - size), (0, 0)))
    return rows.reshape(first.Z.rows.shape), rank, passed


@stage
def assemble(Z: Basis, Q: Basis, size: int) -> Inverse:
    """ZQ*, from the first `size` vectors of each."""
    left = lax.optimization_barrier(adjoint(Z.leading(size)))  # faster than a transposed product
    return Inverse(left, adjoint(View(Q.leading(size))))
