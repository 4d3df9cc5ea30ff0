"""Back substitution, for a triangle that a few products show to be clear of the cut-off."""

import numpy as np
from numpy.typing import NDArray

from sketchjax._linalg import PROBES
from sketchjax._pseudoinverse.host.kernels.blas import adjoint_dot, blas, dot, nrm2, random
from sketchjax._pseudoinverse.problem import Filter

_UNLUCKY = 30  # the probes miss a given direction by this factor less than once in a million
_PRODUCTS = 8  # at most; they bound each end of the spectrum to within a factor of about 2


def _divided(R: NDArray, V: NDArray, by_adjoint: bool = False) -> NDArray:
    """R⁻¹V or the same for R*, with R read in place by rows."""
    trsm = blas("trsm", R.dtype)
    if by_adjoint:
        return trsm(1, R.T, V.conj(), lower=1).conj()
    return trsm(1, R.T, V, lower=1, trans_a=1)


def by_substitution(R: NDArray, B: NDArray, cut: Filter, seed: int) -> NDArray | None:
    """R⁻¹B, unless a singular value may lie under the cut-off.

    After q products in turn with M and M*, probes have grown by at least ‖M‖^q / _UNLUCKY.
    """
    U = V = random(seed, (len(R), PROBES), R.dtype)
    largest, growths = nrm2(R), np.full(2, np.log(_UNLUCKY))
    for q in range(1, _PRODUCTS + 1):
        V = _divided(R, V, q % 2 == 0)
        U = adjoint_dot(R, U) if q % 2 == 0 else dot(R, U)
        sizes = nrm2(U), nrm2(V)
        U, V, growths = U / sizes[0], V / sizes[1], growths + np.log(sizes)
        upper, inverse = np.exp(growths / q)
        if cut.cutoff(min(upper, largest)) * inverse < 1:
            return _divided(R, B)
    return None
