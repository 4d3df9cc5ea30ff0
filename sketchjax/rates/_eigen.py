"""Lowest eigenvectors, accurate even where the eigenvalue is far under eps."""

from collections.abc import Callable

import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import lax
from jaxtyping import Array, Bool, Inexact

from sketchjax._linalg import adjoint, control, eps, norm, orthonormalize, safe_divide

_MAX_ITERATIONS = 1000


def padded(M: Inexact[Array, "d d"], active: Bool[Array, " d"]) -> Inexact[Array, "d d"]:
    """M with eigenvalues of 2, above all others, in the coordinates past the rank."""
    return M + jnp.diag(2 * ~active).astype(M.dtype)


def eigenbasis(M: Inexact[Array, "d d"]) -> Inexact[Array, "d d"]:
    """The eigenvectors of a Hermitian M, lowest first.

    In the coordinates of A's singular vectors E[Z] is graded, and its inverse resolves the low
    end of the spectrum to high relative accuracy.
    """
    M = lax.stop_gradient(M)
    scale = lax.rsqrt(jnp.maximum(jnp.diag(M).real, eps(M) ** 2))
    identity = jnp.eye(len(M), dtype=M.dtype)
    L = jnp.linalg.cholesky(scale[:, None] * M * scale[None, :] + 4 * len(M) * eps(M) * identity)
    root = jsl.solve_triangular(L, identity, lower=True) * scale[None, :]
    definite = jnp.isfinite(root).all()
    inverse = jnp.where(definite, adjoint(root) @ root, -jnp.nan_to_num(M))
    return jnp.linalg.eigh(inverse)[1][:, ::-1]


def lowest(
    apply: Callable[[Array], Array], precondition: Callable[[Array], Array], start: Array
) -> Array:
    """A unit eigenvector for the least eigenvalue of a Hermitian map, by LOBPCG.

    The search stays inside the span of `start` and the preconditioner's range. JAX's own LOBPCG
    takes neither a preconditioner nor complex numbers.
    """

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, image, direction, _, count = carry
        value = jnp.vdot(x, image).real
        residual = image - value * x
        change = precondition(residual.reshape(start.shape)).ravel()
        extra = jnp.stack([change, direction], axis=1)
        extra = extra * safe_divide(1, norm(extra, axis=0))[None, :]
        extra = orthonormalize(extra, 0.0, eps(x) ** 0.5, lambda Y: _split(x, Y))[0]
        images = lax.map(lambda v: apply(v.reshape(start.shape)).ravel(), extra.T).T
        basis, images = jnp.column_stack([x, extra]), jnp.column_stack([image, images])
        small = padded(adjoint(basis) @ images, norm(basis, axis=0) > 0.5)
        weights = eigenbasis((small + adjoint(small)) / 2)[:, 0]
        x, image = basis @ weights, images @ weights
        # residual*·change is about the excess of the value over the eigenvalue, or a part of it.
        settled = jnp.vdot(residual, change).real <= 10 * eps(x) * jnp.abs(value) + eps(x) ** 2
        return x, image, extra @ weights[1:], settled, count + 1

    x = start.ravel() * safe_divide(1, norm(start))
    image = apply(x.reshape(start.shape)).ravel()
    first: tuple[Array, ...] = x, image, jnp.zeros_like(x), jnp.array(False), jnp.int32(0)
    end = control.while_loop(lambda carry: ~carry[3] & (carry[4] < _MAX_ITERATIONS), iterate, first)
    return end[0].reshape(start.shape)


def _split(x: Array, Y: Array) -> tuple[Array, Array]:
    along = x.conj()[None, :] @ Y
    return Y - x[:, None] * along, along
