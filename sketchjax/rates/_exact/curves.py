"""The expected squared error at each step."""

import numpy as np
from jaxtyping import Array, Float

from sketchjax._linalg import adjoint, namespace
from sketchjax.rates._arrays import stepped
from sketchjax.rates._exact.decay import geometric_sum, modes
from sketchjax.rates._model.expectations import Expectations
from sketchjax.rates._model.moments import Moments, mean_sandwich

_STEPPED = 1e10  # the operations up to which a curve is taken step by step: about a second
_OVERHEAD = 1e6  # of a step in NumPy, in the operations that would take as long


def _of_one(moments: Moments, steps: int) -> Float[Array, " steps+1"]:
    first = moments.first()
    xp = namespace(first)
    # Finding the modes costs some tens of steps, and fewer digits need fewer modes.
    if xp is np and steps > 30 and steps * (moments.cost + _OVERHEAD) > _STEPPED:
        tolerance = 1e-8 if moments.cost < _STEPPED / 100 else 1e-4
        if moments.tolerance and not moments.outcomes.enumerated:
            tolerance = 3e-3  # under the noise of the sample
        return xp.asarray(geometric_sum(*modes(moments, steps, tolerance), np.arange(steps + 1)))

    def step(M: Array) -> tuple[Array, Array]:
        M = M - moments.decrease(M)
        return M, xp.maximum(xp.trace(M).real, 0)

    return xp.append(xp.trace(first).real, stepped(step, first, steps)[1])


def _of_coupled(columns: Expectations, rows: Expectations, steps: int) -> Float[Array, " steps+1"]:
    """The errors x and y of `ExtendedKaczmarz` move as Σy ← (I − P)Σy, then x ← x − Z(x − y)."""
    s, P, Z, C = rows.model.setting, columns.mean.Z, rows.mean.Z, rows.model.first_error()
    xp = namespace(C)
    sigma = xp.where(s.active, s.sigma, 1)
    scales, oblique = xp.outer(sigma, sigma), P * sigma[None, :] / sigma[:, None]

    def step(moments: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array, Array], Array]:
        xx, xy, yy = moments
        spread = mean_sandwich(columns.outcomes.side(0), yy * scales) / scales
        yy, xy = yy - oblique @ yy - yy @ adjoint(oblique) + spread, xy - xy @ adjoint(oblique)
        spread = mean_sandwich(rows.outcomes.side(0), xx - xy - adjoint(xy) + yy)
        xx = xx - Z @ (xx - adjoint(xy)) - (xx - xy) @ Z + spread
        return (xx, xy - Z @ (xy - yy), yy), xp.maximum(xp.trace(xx).real, 0)

    M = C @ adjoint(C)
    return xp.append(xp.trace(M).real, stepped(step, (M, M, M), steps)[1])


def expected_errors(parts: list[Expectations], steps: int) -> Float[Array, " steps+1"]:
    model = parts[-1].model
    s = model.setting
    if not steps:
        return s.size(s.start - s.limit)[None] * s.unit
    if len(parts) == 2:
        return (_of_coupled(parts[0], parts[1], steps) + model.untouched()) * s.unit
    return (_of_one(parts[0].moments_from_start, steps) + model.untouched()) * s.unit
