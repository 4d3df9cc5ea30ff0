"""The expected error after any number of steps, as a short sum of geometric terms.

The map on second moments is self-adjoint, so its powers follow from its resolvents. A basis in
which those are accurate at every scale of shift is built one preconditioned residual at a time.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from sketchjax._linalg import AnyArray, adjoint, is_traced
from sketchjax._operands import MatrixLike, Values, gathered
from sketchjax._protocol import MethodLike
from sketchjax.rates._arrays import in_precision
from sketchjax.rates._eigen import eigenbasis, rayleigh
from sketchjax.rates._model.expectations import Expectations
from sketchjax.rates._model.moments import Moments
from sketchjax.rates._model.recognise import required_model
from sketchjax.rates._rate import Rate

_MAX_MODES = 150  # enough for eight digits over twenty decades of steps
_LONGEST = 2.0**100  # steps; more count as never
_LISTED_TOLERANCE, _SAMPLED_TOLERANCE = 1e-8, 1e-4  # the latter is under the error of a sample


class Modes(NamedTuple):
    """trace Mₖ ≈ Σ weights·(1 − gaps)ᵏ."""

    gaps: Float[np.ndarray, " modes"]
    weights: Float[np.ndarray, " modes"]


def modes(moments: Moments, horizon: float, tolerance: float) -> Modes:
    """Those that give the error for k up to the horizon."""
    first, shape = np.ravel(moments.first()), moments.E.shape
    basis, images = (np.zeros((_MAX_MODES, first.size), first.dtype) for _ in range(2))
    H: Any = np.zeros((_MAX_MODES, _MAX_MODES))
    used = 0

    def extend(v: np.ndarray) -> bool:
        nonlocal used
        for _ in range(2):
            v = v / (np.linalg.norm(v) or 1)
            v = v - (basis[:used] @ v.conj()).real @ basis[:used]
        if not np.linalg.norm(v) > 0.5:
            return False
        basis[used] = v / np.linalg.norm(v)
        images[used] = moments.decrease(basis[used].reshape(shape)).ravel()
        used += 1
        H[used - 1, :used] = H[:used, used - 1] = (basis[:used] @ images[used - 1].conj()).real
        return True

    def hermitian(M: AnyArray | np.ndarray) -> np.ndarray:
        return np.ravel(M + adjoint(M))

    slowest = moments.slowest * np.trace(moments.slowest).conj()
    extend(hermitian(slowest) if slowest.any() else np.eye(shape[0]).ravel())
    extend(first)
    least = max(H[0, 0], 1 / horizon, 1e-20)
    shifts = np.geomspace(least, 4, 4 + int(math.log10(tolerance) * math.log10(least / 4) / 2))
    sums = (moments.values[:, None] + moments.values[None, :]).ravel()
    damping = shifts[:, None] / (shifts[:, None] + sums[None, :])
    while True:
        E = eigenbasis(H[:used, :used])
        gaps = np.maximum(rayleigh(H[:used, :used], E), 0)
        parts = (basis[:used] @ first.conj()).real @ E
        Y = (parts[None, :] / (gaps[None, :] + shifts[:, None])) @ E.T
        residuals = first[None, :] - Y @ images[:used] - (Y * shifts[:, None]) @ basis[:used]
        errors = (np.abs(residuals) ** 2 * damping).sum(1)
        worst = errors.argmax()
        if used == _MAX_MODES or errors[worst] <= (tolerance * np.linalg.norm(first)) ** 2:
            break
        if not extend(hermitian((residuals[worst] * damping[worst]).reshape(shape))):
            break
    return Modes(gaps, parts * (basis[:used, :: shape[0] + 1].sum(1).real @ E))


def geometric_sum(gaps: np.ndarray, weights: np.ndarray, steps: ArrayLike) -> np.ndarray:
    k, total = np.asarray(steps, float), 0.0
    for gap, weight in zip(gaps, weights, strict=True):
        total = total + weight * (np.exp(k * np.log1p(-gap)) if gap < 0.5 else (1 - gap) ** k)
    return np.maximum(total, 0)


class Decay(Rate):
    """The result of `decay`: the true rate, and the expected error from the actual start.

    Attributes:
        enumerated: True if the expectations are exact, and False if they were sampled.
    """

    enumerated: bool = eqx.field(static=True)
    _gaps: Float[np.ndarray, " modes"]
    _weights: Float[np.ndarray, " modes"]

    __repr__ = Rate.__repr__

    def error(self, steps: ArrayLike) -> Float[np.ndarray, "..."]:
        """E‖Xₖ − A⁺‖_F² at k = `steps`, a whole number or an array of them."""
        if (np.asarray(steps) < 0).any():
            raise ValueError(f"steps must not be negative, got {steps}.")
        return geometric_sum(self._gaps, self._weights, np.floor(np.asarray(steps, float)))

    def steps(self, accuracy: ArrayLike) -> Float[np.ndarray, "..."]:  # type: ignore[override]
        """The least k at which the RMS error is `accuracy` times the start's; infinite if never."""
        target = np.asarray(accuracy, float) ** 2 * self.error(0)
        low, high = np.full_like(target, -1), np.full_like(target, _LONGEST)
        for _ in range(int(math.log2(_LONGEST)) + 2):
            middle = np.ceil((low + high) / 2)
            reached = self.error(np.maximum(middle, 0)) <= target
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return np.where(np.isnan(target), np.nan, np.where(high < _LONGEST, high, np.inf))[()]


@gathered
def decay(
    A: MatrixLike,
    method: MethodLike,
    *,
    x0: Values | None = None,
    b: Values | None = None,
    key: PRNGKeyArray | None = None,
    samples: int | None = None,
) -> Decay:
    """The expected error after any number of steps, and the steps to an accuracy.

    It costs about as much as a hundred steps of the curve of `exact`, whose arguments it takes.
    It needs concrete input, and a method with no momentum or order.

    Examples:
        >>> A = jnp.diag(jnp.array([1.0, 0.01]))
        >>> found = sj.rates.decay(A, sj.SATAX(sj.sketches.Weighted(1)))
        >>> round(float(found.error(10**9) / found.error(0)), 6), int(found.steps(0.1) / 1e6)
        (4.5e-05, 460)
    """
    model = required_model(A, method, x0, b)
    if is_traced((model, key)):
        raise TypeError("decay does not work under jit, vmap or grad. Use exact(..., steps=k).")
    part = Expectations(model, key, samples)
    s, outcomes = model.setting, part.outcomes
    with np.errstate(all="ignore"):
        moments = part.moments_from_start
        rate = part.rate(moments.losses(moments.slowest))
        tolerance = _LISTED_TOLERANCE if outcomes.enumerated else _SAMPLED_TOLERANCE
        gaps, weights = modes(moments, math.inf, tolerance)
    gaps = np.append(np.where(gaps < model.least_gap, 0, gaps), 0)
    weights = np.append(weights, model.untouched()) * np.where(rate.status == 0, s.unit, np.nan)
    return Decay(*in_precision(rate, s.dtype), outcomes.enumerated, gaps, weights)
