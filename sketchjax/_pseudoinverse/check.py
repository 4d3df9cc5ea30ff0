"""The check on the routes that invert without looking at every singular value."""

from collections.abc import Callable
from typing import Any

import jax

from sketchjax._kernels import Kernels

PROBES = 4
# pinv promises 100·max(κ, 10)·eps. The rest covers the scatter of an estimate from few vectors.
_ALLOWED = 40


def allowance(on: Kernels, condition: Any, eps: float) -> Any:
    """The relative error that rounding excuses, given a lower estimate of κ."""
    return _ALLOWED * on.xp.maximum(condition, 10) * eps


@jax.named_scope("check")
def error(on: Kernels, project: Callable[[Any, bool], Any], W: Any, V: Any) -> Any:
    """How far P = XA is from the orthogonal projector on the range of X, relatively.

    `project(V, adjoint)` applies P or P*. V holds random vectors, and W is X times others.
    PW − W is then X − A⁺ to first order.
    """
    both = project(on.xp.concatenate([W, V], axis=1), False)
    PW, PV = both[:, :PROBES], both[:, PROBES:]
    pairs = (PW - W, W), (PV - project(V, True), PV)
    tiny = on.xp.finfo(V.dtype).tiny
    return on.xp.maximum(*(on.norm(wrong) / (on.norm(whole) + tiny) for wrong, whole in pairs))
