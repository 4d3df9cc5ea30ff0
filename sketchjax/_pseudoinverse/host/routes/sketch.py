"""The sketch route: sketch-and-project with memory, in O(mn·rank).

If V spans every sketch of A's rows so far, projecting on all of them at once gives X = V(AV)⁺.
Where the spectrum has no gap, sweeps of subspace iteration turn V towards the singular vectors.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchjax._linalg import PROBES, adjoint, eps, lengths
from sketchjax._operands import HostMatrix
from sketchjax._pseudoinverse.accuracy import MARGIN, TILT, allowance, tilt_weights
from sketchjax._pseudoinverse.host.kernels.blas import adjoint_dot, dot, gram, nrm2, product, random
from sketchjax._pseudoinverse.host.kernels.lapack import eigh, qr, svd
from sketchjax._pseudoinverse.host.root_form import Inverse
from sketchjax._pseudoinverse.problem import Filter, Route
from sketchjax._status import Status


class Sweeps(NamedTuple):
    least: int  # unless `missed` shows sooner that no value above the cut-off can be hidden
    most: int
    forecast: bool = False  # give up as soon as the pace shows that these will not do


def _svd_of_block(B: NDArray, cut: Filter) -> tuple[NDArray, NDArray, NDArray]:
    """(U, σ, V), by the Gram matrix if that resolves the kept values."""
    wide = np.promote_types(B.dtype, np.float64)
    V = eigh(gram(B, wide))[1][:, ::-1]
    U = product(B, np.ascontiguousarray(V), np.empty(B.shape, B.dtype))
    sigma = lengths(U)
    least = sigma[max(cut.rank(sigma) - 1, 0)]
    # The Gram matrix adds an error of κ²·eps in its own type, where κ·eps in B's is allowed.
    if sigma[0] * np.finfo(wide).eps <= 30 * least * eps(B):
        return np.divide(U, np.where(sigma > 0, sigma, 1), out=U), sigma, V.astype(B.dtype)
    Q, R = qr(B)
    U, sigma, V = svd(R)
    return dot(Q, U), sigma, V


def first_basis(A: HostMatrix, size: int, seed: int) -> NDArray:
    return qr(adjoint(dot(random(seed, (size, A.shape[0]), A.dtype), A)))[0]


def by_sketch(
    A: HostMatrix,
    V: NDArray,
    cut: Filter,
    seed: int,
    sweeps: Sweeps,
    route: Route,
    hermitian: bool,
    max_rank: int | None = None,
) -> tuple[Inverse, Status]:
    """Start from an orthonormal V. A is used only through products with thin blocks."""
    m, size = A.shape[0], V.shape[1]
    mix = random(seed + 1, (size, PROBES), A.dtype) / PROBES**0.5

    def outside(Y: NDArray) -> float:
        Y = adjoint_dot(A, Y)
        return nrm2(Y - dot(V, adjoint_dot(V, Y)))

    status, excess = Status.max_steps, np.inf
    for number in range(1, sweeps.most + 1):
        U, sigma, rotation = _svd_of_block(dot(A, V), cut)
        rank, weights = cut.rank(sigma), tilt_weights(sigma, cut)
        if rank > (max_rank or size):
            status = Status.max_rank
            break
        tilt = outside(dot(U, mix * weights[:, None] ** 2))
        allowed = allowance(weights.max(), eps(A), TILT) * nrm2(weights) * sigma[0]
        exposed = number >= sweeps.least
        if not exposed:
            missed = outside(random(seed + 2, (m, PROBES), A.dtype)) / PROBES**0.5
            exposed = MARGIN * missed <= cut.cutoff(sigma[0])
        if tilt <= allowed and exposed:
            status = Status.success
            break
        earlier, excess = excess, tilt / allowed
        reachable = excess * (excess / earlier) ** (sweeps.most - number) <= 1 or excess <= 1
        if number == sweeps.most or (sweeps.forecast and not reachable):
            break
        V = qr(adjoint_dot(A, U))[0]

    kept = max(min(rank, max_rank or size), 1)
    U, V = U[:, :kept], dot(V, rotation[:, :kept])
    if hermitian and (U.conj() * V).sum().real > kept - 1:  # no eigenvalue is negative
        U = V  # so that X is semidefinite however it is rounded
    X = Inverse.of_triplets(U, sigma[:kept], V, cut, route)
    X.rank, X.dropped = int(rank), V[:, :0]
    return X, status
