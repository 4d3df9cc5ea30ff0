"""The sketch route: X = V(AV)⁺ for an orthonormal sketch V of A's rows, in O(mn·size).

Where the spectrum has no gap, sweeps of subspace iteration turn V towards the singular vectors.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from sketchjax._linalg import PROBES, adjoint, control, eps, norm, probes
from sketchjax._operands import Matrix, finite_part
from sketchjax._pseudoinverse.accuracy import (
    BOUNDED_SWEEPS,
    EXPOSING_SWEEPS,
    MARGIN,
    TILT,
    allowance,
    tilt_weights,
)
from sketchjax._pseudoinverse.problem import Filter, Options, Route
from sketchjax._pseudoinverse.staged.root_form import Inverse, dropped_part
from sketchjax._pseudoinverse.staged.svd import thin_qr

_SWEEPS = 12  # at most, while another route can take over


class _RitzTriplets(NamedTuple):
    U: Inexact[Array, "m k"]
    sigma: Float[Array, " k"]
    V: Inexact[Array, "n k"]
    number: Int[Array, ""]
    converged: Bool[Array, ""]
    abandoned: Bool[Array, ""]


def by_sketch(A: Matrix, cut: Filter, seed: Array, size: int, options: Options) -> Inverse:
    """A is used only through products with blocks of `size` columns."""
    (m, n), bounded = A.shape, options.bounded
    most_rank = options.width if bounded else size - 1
    # One block gives the first sketch, the mixing of the left vectors, and tests of the basis.
    start, tests = jnp.split(probes(seed, (m, size + PROBES), A.dtype), [size], axis=1)
    mix = probes(seed + 1, (size, PROBES), A.dtype)

    def sweep(last: _RitzTriplets) -> _RitzTriplets:
        V = thin_qr(adjoint(adjoint(last.U) @ A), bounded)[0]
        Q, R = thin_qr(A @ V, bounded or options.sharded)
        left, sigma, right = lax.linalg.svd(finite_part(R))
        U, weights, rank = Q @ left, tilt_weights(sigma, cut), cut.rank(sigma)
        Y = adjoint(adjoint(jnp.hstack([U @ (mix * weights[:, None] ** 2), tests])) @ A)
        outside = (Y - V @ (adjoint(V) @ Y)).reshape(n, 2, PROBES)
        tilt, missed = jnp.sqrt(jnp.mean(norm(outside, axis=0) ** 2, axis=1))
        allowed = allowance(weights.max(), eps(A), TILT) * norm(weights) * sigma[0]
        exposed = (last.number + 1 >= EXPOSING_SWEEPS) | (MARGIN * missed <= cut.cutoff(sigma[0]))
        exposed |= False if cut.limit is None else (rank == cut.limit) & (last.number > 0)
        fits = rank <= most_rank
        converged = (tilt <= allowed) & exposed & fits
        return _RitzTriplets(U, sigma, V @ adjoint(right), last.number + 1, converged, ~fits)

    def unfinished(last: _RitzTriplets) -> Array:
        most = BOUNDED_SWEEPS if bounded else _SWEEPS
        return ~last.converged & ~last.abandoned & (last.number < most)

    V, no = jnp.zeros((n, size), A.dtype), jnp.array(False)
    first = _RitzTriplets(start, V[0].real, V, jnp.int32(0), no, no)
    end = control.while_loop(unfinished, sweep, first)
    width = min(size, options.width)
    U, V = end.U[:, :width], end.V[:, :width]
    if options.hermitian:  # with no negative eigenvalue, U = V keeps X semidefinite
        keep = jnp.arange(width) < cut.rank(end.sigma)
        U = jnp.where(jnp.sum((U.conj() * V).real * keep[None, :]) > keep.sum() - 1, V, U)
    X = Inverse.of_triplets(
        U, end.sigma[:width], V, cut, Route.subspace if bounded else Route.sketch
    )
    X = X._replace(rank=cut.rank(end.sigma), holds=end.converged, refinements=0, dropped=None)
    if not options.differentiated or X.right is None:
        return X
    sizes = dropped_part(A, X.root, X.right, cut.root)
    truncated = (X.rank < n) & cut.truncates(X.rank, *sizes, options)
    if width == n:
        keep = jnp.arange(n) < X.rank
        return X._replace(truncated=truncated, dropped=V * ~keep[None, :])
    # A root with room for the dropped vectors must have them, and a sketch has not found them.
    return X._replace(truncated=truncated, holds=X.holds & ~(truncated & (options.width == n)))
