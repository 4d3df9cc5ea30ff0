"""The warning for a cut-off that falls where it does because of the units of A's columns."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from sketchjax._arguments import warn
from sketchjax._linalg import lengths
from sketchjax._operands import HostMatrix
from sketchjax._pseudoinverse.host.kernels.blas import dot, nrm2, random
from sketchjax._pseudoinverse.problem import ROUNDING_LEVEL

_SPREAD = 16  # columns whose norms differ by less are in the same units
_CLEARLY = 4  # times the cut-off, for the scatter of an estimate from two vectors


def review(A: HostMatrix, solve: Callable[[NDArray], NDArray], rtol: float, dropped: int) -> None:
    """Warn if A, with columns of norm 1, reaches clearly outside the range that `solve` kept."""
    m, n = A.shape
    sizes = lengths(dot(random(1, (8, m), A.dtype), A))
    present = sizes > 0
    if not present.any() or sizes.max() < _SPREAD * sizes[present].min():
        return
    weights = present / np.where(present, sizes, 1)
    outside = image = dot(A, random(2, (n, 2), A.dtype) * weights[:, None])
    for _ in range(4):
        outside = outside - dot(A, solve(outside))
    level = max(rtol, ROUNDING_LEVEL * np.finfo(A.dtype).eps) * nrm2(image)
    if nrm2(outside) > _CLEARLY * level * dropped**0.5:
        warn(
            "scaling",
            "The cut-off dropped a direction that it would keep if A's columns had equal norms. "
            "Scale the columns, as lstsq(..., equilibrate=True) does, or lower rtol.",
        )
