"""The check on the routes that invert without looking at every singular value."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from sketchjax._pseudoinverse.host.kernels.blas import nrm2

PROBES = 4  # enough to estimate a norm within a factor of about 2
# pinv promises 100·max(κ, 10)·eps. The rest covers the scatter of an estimate from few vectors.
_ALLOWED = 40


def allowance(condition: float, eps: float) -> float:
    """The relative error that rounding excuses, given a lower estimate of κ."""
    return _ALLOWED * np.maximum(condition, 10) * eps


def projector_error(
    project: Callable[[NDArray], NDArray],
    project_adjoint: Callable[[NDArray], NDArray],
    image: NDArray,
    V: NDArray,
) -> float:
    """How far P = XA is from the orthogonal projector on the range of X, relatively.

    V holds random vectors, and `image` is X times others. P·image − image then shows X − A⁺ to
    first order.
    """
    projected, PV = np.hsplit(project(np.hstack([image, V])), 2)
    pairs = (projected - image, image), (PV - project_adjoint(V), PV)
    return np.max([nrm2(wrong) / (nrm2(whole) + np.finfo(V.dtype).tiny) for wrong, whole in pairs])
