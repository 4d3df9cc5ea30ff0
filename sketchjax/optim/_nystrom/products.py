"""From products with A, on a dense sketch (Frangella, Tropp and Udell, 2023)."""

import jax.numpy as jnp
from jaxtyping import Array, Inexact, UInt32

from sketchjax._linalg import adjoint, eps, frozen, lapack, norm, probes, safe_divide, unit_scale
from sketchjax._operands import Matrix, finite_part
from sketchjax.optim._nystrom.approximation import Approximation, definiteness_slack

_TRACE_PROBES = 4  # the trace sets only a shift, so a rough one serves
_FRESH = 1e-2  # the random share of the sketch, which fills the rows of F that were zero


def from_products(
    A: Matrix, seed: UInt32[Array, ""], last: Inexact[Array, "rank n"]
) -> Approximation:
    """The last factor is the sketch, so that each update is a step of subspace iteration."""
    rank, n = last.shape
    random, V = jnp.split(probes(seed, (n, rank + _TRACE_PROBES), A.dtype) / n**0.5, [rank], axis=1)
    carried = adjoint(last) * safe_divide(1, norm(last, axis=1))[None, :]
    S = lapack.qr(carried + _FRESH * random)[0]
    images = A @ jnp.hstack([S, V])
    scale = unit_scale(finite_part(images))
    Y, AV = jnp.split(finite_part(images) * scale, [rank], axis=1)

    # Rounding leaves the core S*AS slightly indefinite, so this approximates A + nugget·I.
    core, size = adjoint(S) @ Y, frozen(norm(Y))
    lowest = lapack.eigvalsh(frozen(core))[0]
    nugget = 4 * eps(A) * size - 2 * jnp.minimum(lowest, 0)
    identity = jnp.eye(rank, dtype=A.dtype)
    L = lapack.cholesky(core + jnp.where(size > 0, nugget, 1) * identity)
    F = lapack.solve_triangular(L, identity, lower=True) @ adjoint(Y + nugget * S)

    mean = jnp.sum(V * AV).real / _TRACE_PROBES  # of the diagonal, by Hutchinson's estimate
    remainder, slack = mean - norm(F @ V) ** 2 / _TRACE_PROBES, definiteness_slack(eps(A)) * size
    return Approximation(
        F / scale**0.5,
        remainder / scale,
        mean / scale,
        jnp.isfinite(images).all(),
        norm(core - adjoint(core)) <= slack,
        jnp.minimum(lowest, remainder) >= -slack,
    )
