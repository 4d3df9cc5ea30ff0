"""The safe fallback: the SVD, or the eigendecomposition of a Hermitian matrix."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from sketchjax._linalg import adjoint, eps, orthonormalize
from sketchjax._pseudoinverse.problem import Filter, Options, Route
from sketchjax._pseudoinverse.staged.root_form import Inverse


def thin_qr(Y: Inexact[Array, "m k"], sharded: bool) -> tuple[Array, Array]:
    """With `sharded`, Y's rows stay on their devices, which exchange only k×k matrices.

    R is then not triangular, and Q has zero columns past the rank.
    """
    if not sharded:
        return lax.linalg.qr(Y, full_matrices=False)
    Q = orthonormalize(Y, eps(Y)).Q
    return Q, adjoint(Q) @ Y


def by_svd(A: Inexact[Array, "m n"], cut: Filter, options: Options) -> Inverse:
    if options.hermitian:
        V, values = lax.linalg.eigh(A, symmetrize_input=False)
        order = jnp.argsort(-abs(values))
        V, values = V[:, order], values[order]
        U, sigma = V * jnp.sign(values)[None, :], abs(values)
    elif options.sharded and len(A) > A.shape[1]:
        Q, R = thin_qr(A, sharded=True)
        U, sigma, Vh = lax.linalg.svd(R)
        U, V = Q @ U, adjoint(Vh)
    else:
        U, sigma, Vh = lax.linalg.svd(A, full_matrices=False)
        V = adjoint(Vh)
    X = Inverse.of_triplets(U, sigma, V, cut, Route.svd)
    dropped = sigma[jnp.minimum(X.rank, len(sigma) - 1)]
    truncated = (X.rank < len(sigma)) & cut.truncates(X.rank, sigma[0], dropped, options)
    return X._replace(truncated=truncated)
