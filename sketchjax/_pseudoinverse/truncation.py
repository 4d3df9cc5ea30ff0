"""How the kept right singular vectors V of a tall matrix T rotate towards the dropped ones.

With G = T*T, H = V*GV and P = I − VV*, the rotation solves the Sylvester equation

    dV·H − PGP·dV = P·dG·V.

No two kept values are ever subtracted, so repeated ones do no harm.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int, PyTree

from sketchjax._autodiff import along, perturbed
from sketchjax._linalg import adjoint, eps, frozen, norm, precise, safe_divide
from sketchjax._operands import Matrix


class _Spectrum(NamedTuple):
    vectors: Inexact[Array, "n k"]  # the kept ones, and then the dropped ones or zeros
    kept: Float[Array, " k"]  # σ², and 1 past the rank
    dropped: Float[Array, " k"]  # σ², and 0 up to the rank


def _sylvester(T: Matrix, dT: PyTree, V: Array, at: _Spectrum) -> Array:
    TV, kept, dropped = T @ V, at.kept[None, :], at.dropped[:, None]

    def outside(Y: Array) -> Array:
        return Y - V @ (adjoint(V) @ Y)

    def tail(Y: Array) -> Array:
        return outside(adjoint(T) @ (T @ outside(Y)))

    def solve(_: object, side: Array) -> Array:
        Y = side / kept
        if V.shape[1] < len(V):  # the dropped vectors are not at hand
            return jax.scipy.sparse.linalg.cg(
                lambda Y: Y - tail(Y) / kept, Y, tol=10 * eps(T), maxiter=500
            )[0]
        return Y + at.vectors @ (adjoint(at.vectors) @ Y * safe_divide(dropped, kept - dropped))

    side = along(lambda M: adjoint(M) @ TV + adjoint(T) @ (M @ V), T, dT)
    dV = lax.custom_linear_solve(
        lambda Y: Y @ (adjoint(TV) @ TV) - tail(Y),
        outside(side),
        solve,
        lambda _, side: solve(None, side.conj()).conj(),
    )
    return outside(dV)  # T would magnify what rounding left along the kept vectors


@eqx.filter_custom_jvp
def _as_basis(T: Matrix, V: Array, at: _Spectrum) -> Array:
    return V


@_as_basis.def_jvp
@precise
def _as_basis_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (T, _, at), dT, V = primals, tangents[0], _as_basis(*primals)
    return V, _sylvester(T, dT, V, at) if perturbed(dT) else jnp.zeros_like(V)


def rotation(T: Matrix, dT: PyTree, root: Array, rank: Int[Array, ""]) -> tuple[Array, Array]:
    """(V, dV), from the root of a result that was truncated. Both are zero past the rank."""
    keep = jnp.arange(root.shape[1]) < rank
    vectors = root * safe_divide(1, norm(root, axis=0))[None, :]
    squares = norm(frozen(T) @ vectors, axis=0) ** 2
    at = _Spectrum(vectors, jnp.where(keep, squares, 1), jnp.where(keep, 0, squares))
    V = _as_basis(T, vectors * keep[None, :], at)
    return V, _sylvester(T, dT, V, at)
