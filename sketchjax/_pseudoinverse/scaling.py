"""The warning for a cut-off that falls where it does because of the units of A's columns."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sketchjax._arguments import warn
from sketchjax._kernels import host


def review(A: Any, solve: Callable[[Any], Any], rtol: Any, dropped: Any) -> None:
    """Warn if A, with columns of norm 1, reaches clearly outside the range that `solve` kept."""
    m, n = A.shape
    sizes = host.norm(host.dot(host.random(1, (8, m), A.dtype), A), axis=0)
    present = sizes > 0
    if not present.any() or sizes.max() < 16 * sizes[present].min():
        return
    weights = present / np.where(present, sizes, 1)
    outside = image = host.dot(A, host.random(2, (n, 2), A.dtype) * weights[:, None])
    for _ in range(4):
        outside = outside - host.dot(A, solve(outside))
    level = max(rtol, 8 * np.finfo(A.dtype).eps) * host.norm(image)
    if host.norm(outside) > 4 * level * dropped**0.5:
        warn(
            "scaling",
            "The cut-off dropped a direction that it would keep if A's columns had equal norms. "
            "Scale the columns, as lstsq(..., equilibrate=True) does, or lower rtol.",
        )
