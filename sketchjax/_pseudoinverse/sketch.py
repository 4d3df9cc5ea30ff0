"""The sketch route: sketch-and-project with memory, in O(mn·rank).

Random combinations of A's rows are added to a basis V until nothing is left outside it. With
AV = QC for an orthonormal Q, projecting on every sketch at once gives X = V C⁺ Q*.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from sketchjax._linalg import adjoint, eps, norm, probes
from sketchjax._operands import Matrix, View, mixed_rows
from sketchjax._pseudoinverse.basis import Basis
from sketchjax._pseudoinverse.control import stage
from sketchjax._pseudoinverse.inverse import Inverse

MIN_SIZE = 256  # below it, two blocks already cost as much as the Gram route
_PROBES = 8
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
def row_space(A: Matrix, seed: Array) -> tuple[Basis, Bool[Array, ""]]:
    """A basis of A's rows, and whether it is complete."""
    m, n = A.shape
    blocks, width = capacity(n)
    missed = adjoint(probes(seed, (_PROBES, m), A.dtype) @ A)
    total = norm(missed) ** 2
    floor = (_NOISE * eps(A)) ** 2 * total

    def extend(search: _Search) -> _Search:
        rows = mixed_rows(A, width, seed + 1 + search.V.count.astype(seed.dtype))
        block, _ = search.V.new_block(adjoint(rows), 2 * eps(A))
        V, missed = search.V.append(block), _outside(block, search.missed)
        energy = norm(missed) ** 2
        # Later blocks gain less than this one did, so the rank is too high if even this pace
        # would not finish. That stops most matrices of high rank after a block or two.
        return _Search(V, missed, energy, (blocks - V.count) * (search.energy - energy) > energy)

    start = _Search(Basis.empty(blocks, width, n, A.dtype), missed, total, jnp.array(True))
    end = lax.while_loop(lambda s: s.hopeful & (s.energy > floor), extend, start)
    return end.V, end.energy <= floor


@stage
def column_space(
    A: Matrix, V: Basis, seed: Array, blocks: int
) -> tuple[Basis, Inexact[Array, "k k"], Float[Array, ""]]:
    """(Q, C, δ) with AV = QC, where δ estimates ‖A − QQ*A‖_F."""
    m, n = A.shape
    width = V.rows.shape[1]

    def extend(j: Array, carry: tuple[Basis, Array, Array]) -> tuple[Basis, Array, Array]:
        Q, core, missed = carry
        Y = A @ adjoint(V.rows[j])
        block, above = Q.new_block(Y, eps(A))
        column = lax.dynamic_update_slice_in_dim(above, adjoint(block) @ Y, j * width, axis=0)
        core = lax.dynamic_update_slice_in_dim(core, column, j * width, axis=1)
        return Q.append(block), core, _outside(block, missed)

    core = jnp.zeros((blocks * width,) * 2, A.dtype)
    start = Basis.empty(blocks, width, m, A.dtype), core, A @ probes(seed, (n, _PROBES), A.dtype)
    Q, core, missed = lax.fori_loop(0, V.count, extend, start)
    return Q, core, norm(missed) / _PROBES**0.5


@stage
def assemble(V: Basis, core_inverse: Array, Q: Basis, size: int) -> Inverse:
    """V C⁺ Q*, from the first `size` vectors of each basis."""
    left = adjoint(V.leading(size)) @ core_inverse[:size, :size]
    return Inverse(left, adjoint(View(Q.leading(size))))
