"""The iteration route: A⁺b from products alone, in memory that follows A's entries."""

from typing import Any

import jax

from sketchjax._kernels import Kernels
from sketchjax._kernels.lsqr import Map, Progress, lsqr
from sketchjax._pseudoinverse.inverse import Filter

MAX_STEPS = 10_000


@jax.named_scope("iteration")
def by_iteration(
    on: Kernels, A: Map, B: Any, cut: Filter, unit: float, limit: int
) -> tuple[Any, Any]:
    """(A⁺B, whether it holds). It runs to rounding level, and fails where it would have to cut."""
    sizes = on.norm(B, axis=0)

    def beyond(at: Progress) -> Any:
        return ~(at.inverse * cut.cutoff(at.largest) < 1)

    def done(at: Progress) -> Any:
        solved = at.residual <= unit * (sizes + at.largest * on.norm(at.x, axis=0))
        return solved | (at.gradient <= 4 * unit * at.largest * at.residual) | beyond(at)

    end = lsqr(on, A, B, done, limit)
    # The recurrences drift from the true residual, and know nothing of a wrong adjoint.
    gradient = on.norm(A.backward(B - A.forward(end.x)), axis=0)
    scale = end.largest * (sizes + end.largest * on.norm(end.x, axis=0))
    return end.x, (~end.active & ~beyond(end) & (gradient <= 200 * unit * scale)).all()
