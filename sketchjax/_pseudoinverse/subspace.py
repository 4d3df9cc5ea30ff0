"""The subspace route, for `max_rank`: one sketch of fixed size, refined where it must be.

It touches A only through products with blocks of about `max_rank` columns, so it suits
matrices that are sharded, or too large for a dense pseudoinverse.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, Int

from sketchjax._linalg import adjoint, eps, norm, orthonormalize, probes, svd_factors
from sketchjax._operands import Matrix
from sketchjax._pseudoinverse.check import allowance
from sketchjax._pseudoinverse.control import stage
from sketchjax._pseudoinverse.inverse import Inverse
from sketchjax._status import Status, first_failure

_PROBES = 8
_MAX_SWEEPS = 50
# After this many sweeps, a singular value twice the cut-off has outgrown a tail that lies under it.
_EXPOSING_SWEEPS = 6


class _Sweep(NamedTuple):
    Q: Inexact[Array, "m k"]
    V: Inexact[Array, "n k"]
    left: Inexact[Array, "k k"]  # X = (V left)(Q right)*
    right: Inexact[Array, "k k"]
    rank: Int[Array, ""]
    status: Int[Array, ""]
    number: Int[Array, ""]


@stage
def solve(
    A: Matrix, rtol: Array, seed: Array, max_rank: int
) -> tuple[Inverse, Int[Array, ""], Int[Array, ""]]:
    """(X, rank, status), with `max_rank` columns in each factor of X."""
    m, n = A.shape
    k = min(n, max_rank + max(10, max_rank // 10))
    tests = probes(seed + 1, (n, _PROBES), A.dtype)

    def sweep(last: _Sweep) -> _Sweep:
        Q = orthonormalize(A @ last.V, eps(A))[0]
        B = adjoint(A) @ Q
        V = orthonormalize(B, eps(A))[0]
        left, right, rank, sigma = svd_factors(adjoint(B) @ V, rtol)

        def outside(Z: Array) -> Array:
            Y = A @ Z
            return norm(Y - Q @ (adjoint(Q) @ Y)) / _PROBES**0.5

        # A maps the kept right vectors, divided by their σ, into Q once they have converged.
        condition = sigma[0] * jnp.max(norm(left, axis=0))
        tilt = outside(V @ (left @ tests[:k]))
        converged = tilt <= allowance(condition) / 2 * jnp.sqrt(rank)
        dropped = sigma.at[rank].get(mode="fill", fill_value=0)
        complete = jnp.hypot(dropped, 1.5 * outside(tests)) <= rtol * sigma[0]
        status = first_failure(
            (rank > max_rank, Status.max_rank),
            (~(converged & (complete | (last.number >= _EXPOSING_SWEEPS))), Status.max_steps),
        )
        return _Sweep(Q, V, left, right, rank, status, last.number + 1)

    small, zero = jnp.zeros((k, k), A.dtype), jnp.int32(0)
    V = probes(seed, (n, k), A.dtype)
    start = _Sweep(jnp.zeros((m, k), A.dtype), V, small, small, zero, zero + Status.max_steps, zero)
    end = lax.while_loop(
        lambda last: (last.status == Status.max_steps) & (last.number < _MAX_SWEEPS), sweep, start
    )
    X = Inverse(end.V @ end.left[:, :max_rank], end.Q @ end.right[:, :max_rank])
    return X, end.rank, end.status
