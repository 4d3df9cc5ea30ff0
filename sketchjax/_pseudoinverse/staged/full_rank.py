"""Three routes for a matrix with no singular value under the cut-off, which each must show."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from sketchjax._linalg import adjoint, default_rtol, eps, norm
from sketchjax._linalg.batches import memberwise
from sketchjax._pseudoinverse.accuracy import allowance
from sketchjax._pseudoinverse.problem import ROUNDING_LEVEL, Filter, Route
from sketchjax._pseudoinverse.staged.root_form import Inverse


def _identity(A: Array) -> Array:
    return jnp.eye(A.shape[1], dtype=A.dtype)


def _inverse_of_upper(R: Array) -> Array:
    return lax.linalg.triangular_solve(R, _identity(R), left_side=True)


def _inverse_root(G: Array) -> Array:
    """W with G⁻¹ = WW*, or NaN unless G is positive definite."""
    return _inverse_of_upper(adjoint(lax.linalg.cholesky(G, symmetrize_input=False)))


def _keeps_all(n: int, cut: Filter) -> Bool[Array, ""] | bool:
    return cut.limit is None or cut.limit >= n


def _is_clear(A: Array, W: Array, cut: Filter) -> Bool[Array, ""]:
    """Whether σₙ exceeds the cut-off, and leaves refinement something to work with."""
    size = norm(A)
    floor = jnp.maximum(cut.cutoff(size), ROUNDING_LEVEL * eps(A) * size)
    return (floor * norm(W) < 1) & _keeps_all(A.shape[1], cut)


def _allowance(A: Array, W: Array) -> Float[Array, ""]:
    """The norms bound κ from below."""
    return allowance(norm(A) * norm(W) / A.shape[1], eps(A))


def _refinements(A: Array, W: Array) -> Int[Array, ""]:
    """Each step multiplies the residual of an explicit inverse by about κ·eps."""
    # The limits give one step at the least, and at the most one for every three bits.
    gain = jnp.clip(norm(A) * norm(W) * eps(A), eps(A) ** 0.51, 0.125)
    return jnp.nan_to_num(jnp.log(eps(A)) / jnp.log(gain)).astype(jnp.int32)


def by_inversion(A: Inexact[Array, "n n"], cut: Filter, hermitian: bool) -> Inverse:
    """By LU factors, or for a Hermitian A by Cholesky's, which keep X semidefinite."""
    n = len(A)
    if hermitian:
        W = memberwise(lambda: _inverse_root(A), n**3)
        X = W @ adjoint(W)
    else:  # solving for the transpose makes XA − I small, and with it the error of X(Av)
        X = memberwise(lambda: jnp.linalg.inv(A.T).T, n**3)
    # The residual bounds the relative error, and exposes the growth of pivots.
    accurate = norm(X @ A - _identity(A)) <= _allowance(A, X) * n**0.5
    return Inverse(X, None, n, Route.lu, accurate & _is_clear(A, X, cut), _refinements(A, X))


def by_gram(A: Inexact[Array, "m n"], cut: Filter) -> Inverse:
    """Cholesky QR of A stacked on √λ·I, and a Newton step that squares its error of κ²·eps."""
    n, G, identity = A.shape[1], adjoint(A) @ A, _identity(A)
    if cut.root is None:
        W = memberwise(lambda: _inverse_root(G), n**3)
        clear = _is_clear(A, W, cut)
    else:
        # Damping hides σₙ. It exceeds the cut-off if G stays definite without that and its noise.
        total, damped = jnp.trace(G).real, G + cut.root**2 * identity
        shift = cut.cutoff(total**0.5) ** 2 + default_rtol(A) * total
        W, L = memberwise(
            lambda: (
                _inverse_root(damped),
                lax.linalg.cholesky(G - shift * identity, symmetrize_input=False)[-1, -1],
            ),
            n**3,
        )
        clear = (L.real > 0) & _keeps_all(n, cut)
    Q = A @ W
    loss = adjoint(Q) @ Q - identity
    loss = loss if cut.root is None else loss + cut.root**2 * (adjoint(W) @ W)
    step = identity - loss / 2
    accurate = norm(loss) ** 2 <= _allowance(A, W)
    return Inverse(W @ step, Q @ step, n, Route.gram, accurate & clear)


def by_qr(A: Inexact[Array, "m n"], cut: Filter) -> Inverse:
    """Householder QR, with no damping."""
    Q, R = lax.linalg.qr(A, full_matrices=False)
    W = _inverse_of_upper(R)
    return Inverse(W, Q, len(R), Route.qr, _is_clear(R, W, cut), _refinements(R, W))
