"""The derivative of A⁺, or of A⁺B, with a cut-off and damping.

Where only zeros were dropped and nothing is damped, it is the formula of `_derivative`. Otherwise
the kept singular vectors also turn towards the dropped ones, and it comes from the kept triplets.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from sketchjax._derivative import along, as_factors, as_pseudoinverse, frozen, perturbed
from sketchjax._linalg import adjoint, control, eps, norm, precise, probes, safe_divide
from sketchjax._operands import Matrix, View, dense, finite_part


class Known(NamedTuple):
    """What a solve found: A⁺ = scale·left·right*. Without factors, A⁺ is the value itself."""

    left: Any
    right: Any
    scale: Array
    rank: Array
    bounded: bool = False  # by max_rank: the factors have orthogonal columns, and A may be huge


class _Spectrum(NamedTuple):
    U: Array  # zero past the rank
    sigma: Array  # one past the rank
    V: Array
    dropped: tuple[Array, Array] | None  # the other values and their right vectors, if at hand


def _spectrum(A: Matrix, known: Known) -> _Spectrum:
    if known.bounded:
        U, V = (M * safe_divide(1, norm(M, axis=0))[None, :] for M in (known.right, known.left))
        sigma, whole = jnp.sum(U.conj() * (A @ V), axis=0).real, None
    else:
        U, sigma, Vh = jnp.linalg.svd(dense(A), full_matrices=False)
        V = whole = adjoint(Vh)
    keep = jnp.arange(len(sigma)) < known.rank
    dropped = None if whole is None else (jnp.where(keep, 0, sigma), whole)
    return _Spectrum(U * keep[None, :], jnp.where(keep, sigma, 1), V * keep[None, :], dropped)


@eqx.filter_custom_jvp
def _triplets(A: Matrix, at: _Spectrum) -> tuple[Array, Array, Array]:
    """(U, S, V) with AV = US. S is diagonal here, but its derivative is not: no two kept values
    are ever subtracted, so repeated ones do no harm."""
    return at.U, jnp.diag(at.sigma).astype(A.dtype), at.V


@_triplets.def_jvp
@precise
def _triplets_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    (A, at), dA = primals, tangents[0]
    U, S, V = _triplets(A, at)
    if not perturbed(dA):
        return (U, S, V), jax.tree.map(jnp.zeros_like, (U, S, V))
    sigma = at.sigma[None, :]

    def outside(Q: Array, Y: Array) -> Array:
        return Y - Q @ (adjoint(Q) @ Y)

    def tail(Y: Array) -> Array:
        return outside(U, A @ outside(V, Y))

    def tail_adjoint(Y: Array) -> Array:
        return outside(V, adjoint(A) @ outside(U, Y))

    def equations(turns: tuple[Array, Array]) -> tuple[Array, Array]:
        dU, dV = turns
        return dU @ S - tail(dV), dV @ adjoint(S) - tail_adjoint(dU)

    def solve(_: Any, sides: tuple[Array, Array]) -> tuple[Array, Array]:
        # Eliminating dU leaves (σ² − T*T)·dV, for each kept σ and the dropped part T of A.
        dV = (sides[1] + tail_adjoint(sides[0]) / sigma) / sigma
        if at.dropped is None:
            dV = jax.scipy.sparse.linalg.cg(
                lambda Y: Y - tail_adjoint(tail(Y)) / sigma**2, dV, tol=10 * eps(A), maxiter=500
            )[0]
        else:
            values, W = at.dropped[0][:, None], at.dropped[1]
            dV += W @ (
                adjoint(W) @ dV * safe_divide(values**2, (sigma - values) * (sigma + values))
            )
        return (sides[0] + tail(dV)) / sigma, dV

    def transposed(_: Any, sides: tuple[Array, Array]) -> Any:
        return jax.tree.map(jnp.conj, solve(None, jax.tree.map(jnp.conj, sides)))

    moved, pulled = along(lambda M: M @ V, A, dA), along(lambda M: adjoint(M) @ U, A, dA)
    sides = outside(U, moved), outside(V, pulled)
    dU, dV = lax.custom_linear_solve(equations, sides, solve, transposed)
    return (U, S, V), (dU, adjoint(U) @ moved, dV)


def _from_triplets(A: Matrix, damping: Array | None, B: Array | None, known: Known) -> Array:
    scale, unit = known.scale, View(finite_part(A), known.scale)
    U, S, V = _triplets(unit, _spectrum(*frozen((unit, known))))
    identity = jnp.eye(len(S), dtype=S.dtype)
    if damping is None:
        core = jnp.linalg.solve(S, identity)
    else:
        core = jnp.linalg.solve(adjoint(S) @ S + damping * scale * scale * identity, adjoint(S))
    return (V @ core @ adjoint(U) if B is None else V @ (core @ (adjoint(U) @ B))) * scale


def _solution_tangent(
    A: Matrix, scale: Array, dA: Any, B: Array, dB: Array | None, L: Array, R: Array
) -> Array:
    """That of A⁺B at constant rank, in O(mn) for each column."""
    unit = View(finite_part(A), scale)
    L, R = as_factors(View(A, scale), L, R)
    x = L @ (adjoint(R) @ B)
    dx = jnp.zeros_like(x) if dB is None else L @ (adjoint(R) @ dB)
    if perturbed(dA):
        moved = along(lambda M: View(M, scale) @ x, A, dA)
        both = jnp.concatenate([B - unit @ x, R @ (adjoint(L) @ x)], axis=1)
        pulled = along(lambda M: adjoint(View(M, scale)) @ both, A, dA)
        residual, outside = jnp.split(pulled, 2, axis=1)
        inner = R @ (adjoint(L) @ residual) - moved - unit @ outside
        dx += outside + L @ (adjoint(R) @ inner)
    return dx * scale


@jax.custom_batching.custom_vmap
def _in_any_member(condition: Array) -> Array:
    """The condition, shared by a whole batch so that a `cond` on it does not run both branches."""
    return condition


@_in_any_member.def_vmap
def _in_any_member_vmap(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return _in_any_member(condition.any()), False


def _drops_values(A: Matrix, invert: Callable[[Array], Array], rank: Array) -> Array:
    """Whether the cut-off dropped more than rounding errors."""

    def measure() -> Array:
        V = probes(0, (A.shape[1], 2), A.dtype)
        dropped = control.fori_loop(0, 3, lambda _, V: V - invert(A @ V), V)
        return norm(A @ dropped) > 8 * eps(A) * norm(A @ V)

    return _in_any_member(control.cond((rank > 0) & (rank < min(A.shape)), measure, lambda: False))


@eqx.filter_custom_jvp
def differentiable(
    value: Array, A: Matrix, damping: Array | None, B: Array | None, known: Known
) -> Array:
    """The value itself, with the derivative of A⁺B, or of A⁺ if B is None."""
    return value


@differentiable.def_jvp
@precise
def _differentiable_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    value, inputs, changes = differentiable(*primals), primals[1:4], tangents[1:4]
    if not perturbed(changes) or 0 in primals[1].shape:
        return value, jnp.zeros_like(value)
    (A, damping, B), (dA, _, dB), (X, known) = inputs, changes, frozen((primals[0], primals[4]))
    L, R, scale, rank, _ = known

    def simple() -> Array:
        if B is None:
            return eqx.filter_jvp(lambda M: as_pseudoinverse(M, X), (A,), (dA,))[1]
        return _solution_tangent(A, scale, dA, B, dB, L, R).astype(value.dtype)

    def general() -> Array:
        tangent = eqx.filter_jvp(functools.partial(_from_triplets, known=known), inputs, changes)[1]
        return tangent.astype(value.dtype)

    def invert(Y: Array) -> Array:
        return finite_part(X) @ Y / scale if L is None else L @ (adjoint(R) @ Y)

    if damping is not None:
        return value, general()
    unit = View(finite_part(frozen(A)), scale)
    # Without the checkpoint, the reverse pass would store zeros for an SVD that never ran.
    return value, control.cond(_drops_values(unit, invert, rank), jax.checkpoint(general), simple)
