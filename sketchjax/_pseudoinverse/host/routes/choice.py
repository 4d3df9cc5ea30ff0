"""The choice of route.

    if                                    route     if that does not hold
    A is tiny                             svd
    the probe finds a rank up to n/2      sketch    as below, for its shape
    few values are asked for, by `rank`   subspace  as below, by eigenvectors
    A is square, with no damping          lu        svd
    otherwise                             gram      svd, or for a tall float64 A: qr

`lu` and `gram` give up after their first factorisation where its pivots show that they will not
hold. A route is `spectral` if it gives singular vectors.
"""

import numpy as np
from numpy.typing import NDArray

from sketchjax._linalg import adjoint, eps
from sketchjax._operands import HostMatrix
from sketchjax._pseudoinverse.accuracy import BOUNDED_SWEEPS, EXPOSING_SWEEPS, oversampled
from sketchjax._pseudoinverse.host.kernels.blas import is_sparse, panels, to_array
from sketchjax._pseudoinverse.host.root_form import Inverse
from sketchjax._pseudoinverse.host.routes.gram import by_gram
from sketchjax._pseudoinverse.host.routes.lu import by_lu
from sketchjax._pseudoinverse.host.routes.probe import probe
from sketchjax._pseudoinverse.host.routes.qr import by_qr
from sketchjax._pseudoinverse.host.routes.sketch import Sweeps, by_sketch, first_basis
from sketchjax._pseudoinverse.host.routes.svd import by_svd
from sketchjax._pseudoinverse.problem import Filter, Route
from sketchjax._status import Status

_PROBED = 192  # with fewer columns, two blocks of the probe cost as much as a whole route
_FEW = 8  # columns, for which no route and no look at symmetry is worth its Python
_SWEEPS = 10  # over the probe's basis; if more are needed, the SVD costs less


def _is_tiny(shape: tuple[int, ...]) -> bool:
    """Whether LAPACK's SVD takes less time than the Python of any other route."""
    m, n = shape
    return n <= _FEW or (m > n and m * n * n <= 48**3)


def _is_hermitian(A: NDArray) -> bool:
    """Whether A and A* differ by no more than the rounding of each entry."""

    def close(M: NDArray, N: NDArray) -> bool:
        return bool((M == N).all() or (abs(M - N) <= 2 * eps(A) * abs(M)).all())

    parts = [slice(0, 1), *panels(A, 8)]
    return A.shape[0] == A.shape[1] and all(
        close(A[rows, rows.start :], adjoint(A[rows.start :, rows])) for rows in parts
    )


def _is_double(A: HostMatrix) -> bool:
    return np.finfo(A.dtype).bits == 64


def bounded(
    A: HostMatrix, cut: Filter, seed: int, hermitian: bool, max_rank: int
) -> tuple[Inverse, Status]:
    V = first_basis(A, min(A.shape[1], oversampled(max_rank)), seed)
    sweeps = Sweeps(EXPOSING_SWEEPS, BOUNDED_SWEEPS)
    return by_sketch(A, V, cut, seed, sweeps, Route.subspace, hermitian, max_rank)


def _leading(A: HostMatrix, cut: Filter, seed: int, hermitian: bool) -> Inverse | None:
    """The few values that `rank` asks for, if the spectrum falls quickly enough after them."""
    size = 2 * int(cut.limit or 0) + 10  # each sweep gains the ratio across the spare vectors
    affordable = A.shape[1] // size  # sweeps that cost as much as a full decomposition
    if affordable < 4:
        return None
    V, sweeps = first_basis(A, size, seed), Sweeps(2, affordable, forecast=True)
    X, status = by_sketch(A, V, cut, seed, sweeps, Route.subspace, hermitian)
    return X if status == Status.success and X.rank == cut.limit else None


def predicted(
    A: HostMatrix, cut: Filter, seed: int, hermitian: bool, refined: bool = False
) -> Inverse | None:
    """X by the route that the shape and the probe suggest, if it passes its check."""
    (m, n), ill_conditioned, limited = A.shape, False, cut.limit is not None
    if _is_tiny(A.shape):
        return None
    if limited and (X := _leading(A, cut, seed, hermitian)):
        return X
    if n >= _PROBED:
        # Some of the rows can rule out a low rank.
        sampled = isinstance(A, np.ndarray) and m >= 8 * n
        found = probe(A[:: m // (2 * n)].copy() if sampled else A, cut, seed)
        if sampled and found.basis is not None:
            found = probe(A, cut, seed)
        basis, ill_conditioned = found.basis, found.ill_conditioned
        if basis is not None:
            sweeps = Sweeps(found.sweeps, _SWEEPS)
            X, status = by_sketch(A, basis, cut, seed, sweeps, Route.sketch, hermitian)
            return X if status == Status.success else None
    if m == n and cut.root is None and not limited:
        A = to_array(A)
        return by_lu(A, cut, seed, hermitian or _is_hermitian(A))
    if hermitian or (ill_conditioned and _is_double(A) and not is_sparse(A)):
        return None
    return by_gram(A if is_sparse(A) else to_array(A), cut, seed, limited, refined)


def fallback(A: HostMatrix, cut: Filter, seed: int, hermitian: bool) -> Inverse:
    A, (m, n) = to_array(A), A.shape
    if _is_double(A) and not _is_tiny(A.shape) and not hermitian and (m > n or cut.root):
        return by_qr(A, cut, seed, spectral=cut.limit is not None)
    return by_svd(A, cut, hermitian or (n > _FEW and _is_hermitian(A)))


def spectral(A: HostMatrix, cut: Filter, seed: int, hermitian: bool) -> Inverse:
    """X with all of A's right singular vectors."""
    A, (m, n) = to_array(A), A.shape
    X = by_gram(A, cut, seed, spectral=True) if m > n and not _is_double(A) else None
    return X or by_svd(A, cut, hermitian or _is_hermitian(A))
