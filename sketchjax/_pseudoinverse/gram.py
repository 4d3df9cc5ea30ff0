"""The Gram route: X = (A*A + σ₁²NN*)⁻¹A*, where N spans the null space of a tall A.

This projects on every coordinate sketch at once. It squares κ, so its result is checked, and
refined once where that can help.
"""

from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from sketchjax._linalg import adjoint, eps, largest_eigenvalue, norm, orthonormalize, probes
from sketchjax._linalg.triangular import lower_gram, lower_inverse
from sketchjax._operands import Matrix, gram_matrix
from sketchjax._pseudoinverse.basis import Basis
from sketchjax._pseudoinverse.check import clear_of_cutoff, error_and_allowance
from sketchjax._pseudoinverse.control import stage
from sketchjax._pseudoinverse.inverse import Attempt, Inverse

_SHIFT = 32  # in units of eps·σ₁²: enough for Cholesky to get through a singular matrix
_NOISE = 32  # the most that A may leave of a null vector, in units of eps·σ₁
_WIDTH = 64
_POLISHED = 32


class Cholesky(NamedTuple):
    L: Inexact[Array, "n n"]
    top: Float[Array, ""]  # about σ₁²
    rank: Int[Array, ""]
    usable: Bool[Array, ""]


def _cholesky(G: Array) -> Array:
    return lax.linalg.cholesky(G.T, symmetrize_input=False).conj()  # G.T is in LAPACK's order


@stage
def factorize(A: Matrix, seed: Array) -> tuple[Inexact[Array, "n n"], Cholesky]:
    """A*A and its Cholesky factor, which is usable if the rank looks full."""
    G = gram_matrix(A)
    top = largest_eigenvalue(lambda V: G @ V, probes(seed, (len(G), 4), G.dtype))
    L = _cholesky(G)
    usable = jnp.all(jnp.diag(L).real ** 2 > _SHIFT * len(G) * eps(G) * jnp.diag(G).real)
    return G, Cholesky(L, top, jnp.int32(len(G)), usable)


class _Sweep(NamedTuple):
    Y: Inexact[Array, "n width"]  # candidate null vectors
    image: Inexact[Array, "m width"]
    leak: Float[Array, ""]
    again: Bool[Array, ""]
    number: Int[Array, ""]


class _Search(NamedTuple):
    N: Basis
    G: Inexact[Array, "n n"]
    found: Int[Array, ""]  # in the last block
    nullity: Int[Array, ""]
    leak: Float[Array, ""]  # ‖AN‖_F²
    clean: Bool[Array, ""]


@stage
def deflate(A: Matrix, G: Array, top: Array, rtol: Array, seed: Array) -> Cholesky:
    """Find the null space by inverse iteration, fill it in, and factorise again."""
    n = len(G)
    width, shift = min(_WIDTH, n), _SHIFT * eps(G) * top
    L = _cholesky(G + shift * jnp.eye(n, dtype=G.dtype))
    noise = (_NOISE * eps(G)) ** 2 * top

    def extend(search: _Search) -> _Search:
        def sweep(last: _Sweep) -> _Sweep:
            # shift·(G + shift)⁻¹ keeps null vectors and shrinks all others. After the first
            # sweep it is applied as a correction, from a residual that A itself gives.
            first = last.number == 0
            target = lax.cond(first, lambda: last.Y, lambda: adjoint(adjoint(last.image) @ A))
            correction = jsl.cho_solve((L, True), target)
            Y = jnp.where(first, shift * correction, last.Y - correction)
            Y = orthonormalize(Y, 0.0, 1e-3, search.N.deflate)[0]
            leak = norm(image := A @ Y) ** 2
            again = first | ((leak > noise / 16 * norm(Y) ** 2) & (leak < last.leak / 100))
            return _Sweep(Y, image, leak, again, last.number + 1)

        Y = probes(seed + search.N.count.astype(seed.dtype), (n, width), G.dtype)
        image = jnp.zeros((A.shape[0], width), G.dtype)
        start = _Sweep(Y, image, jnp.zeros_like(top), jnp.array(True), jnp.int32(0))
        Y, _, leak, _, _ = lax.while_loop(lambda last: last.again, sweep, start)
        found = jnp.round(norm(Y) ** 2).astype(jnp.int32)
        return _Search(
            search.N.append(Y),
            search.G + (top * Y) @ adjoint(Y),
            found,
            search.nullity + found,
            search.leak + leak,
            leak <= noise * found,
        )

    def unfinished(search: _Search) -> Array:
        # A block that is all but full may have lost a vector to an unlucky draw.
        return search.clean & (search.found >= max(width - 4, 1)) & (search.N.count < blocks)

    blocks = n // width + 1
    N = Basis.empty(blocks, width, n, G.dtype)
    start = _Search(N, G, jnp.int32(width), jnp.int32(0), jnp.zeros_like(top), jnp.array(True))
    end = lax.while_loop(unfinished, extend, start)
    usable = end.clean & (end.leak <= rtol**2 * top)
    L = lax.cond(usable, lambda: _cholesky(end.G), lambda: L)
    return Cholesky(L, top, n - end.nullity, usable & jnp.isfinite(L[-1, -1]))


class Inversion(NamedTuple):
    attempt: Attempt
    W: Inexact[Array, "n n"]  # L⁻¹
    condition: Float[Array, ""]
    refinable: Bool[Array, ""]


def _polish(M: Array, A: Matrix, seed: Array) -> Array:
    """A Newton step on M ≈ (A*A)⁺ within the span of A's smallest singular vectors.

    Squaring κ does nearly all of its harm there, and a few thin products undo it.
    """
    m, n = A.shape
    U = M @ adjoint(probes(seed, (min(_POLISHED, n), m), A.dtype) @ A)
    U = orthonormalize(M @ U, eps(A) ** 0.25)[0]
    Y = M @ U
    D = Y - M @ adjoint(adjoint(A @ Y) @ A)
    D -= U @ (adjoint(U) @ D) / 2
    return M + jnp.concatenate([D, U], axis=1) @ adjoint(jnp.concatenate([U, D], axis=1))


@stage
def invert(A: Matrix, factor: Cholesky, rtol: Array, seed: Array) -> Inversion:
    """(LL*)⁻¹A*, checked. Its right factor is A, which the caller puts in."""
    W = lower_inverse(factor.L)
    M = _polish(lower_gram(W), A, seed + 2)
    bottom = largest_eigenvalue(lambda V: M @ V, probes(seed, (len(M), 4), M.dtype))
    condition = jnp.sqrt(factor.top * bottom)
    error, allowed = error_and_allowance(Inverse(M, A), A, condition, seed)
    clear = clear_of_cutoff(condition, rtol)
    attempt = Attempt(Inverse(M, None), factor.rank, clear & (error <= allowed))
    return Inversion(attempt, W, condition, clear & (error**2 <= allowed))


@stage
def refine(A: Matrix, first: Inversion, seed: Array) -> Attempt:
    """Square the error: Q = AW* is nearly orthonormal, so (Q*Q)⁻¹ is nearly 2I − Q*Q."""
    Q = A @ adjoint(first.W)
    X = Inverse(2 * adjoint(first.W) - adjoint(gram_matrix(Q) @ first.W), Q)
    error, allowed = error_and_allowance(X, A, first.condition, seed)
    return Attempt(X, first.attempt.rank, error <= allowed)
