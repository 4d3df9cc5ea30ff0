"""The spectral radius of M ↦ E[TMT*] for a random T that need not be self-adjoint.

Split the map as FMF* + noise(M), with F = E[T]. Both parts keep M positive, so the radius is the
ρ at which M ↦ Σₖ Fᵏ noise(M) F*ᵏ / ρᵏ⁺¹ has radius 1. That takes few products, whatever the gap is.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse.linalg

from sketchjax.rates._model.lifted import Law, Laws
from sketchjax.rates._rate import margin_of

_ROUNDING = 1e-24  # a radius under it is that of a map that ends in one period
_RESOLVED = 1e-14  # the least distance from 1 that double precision measures
_LISTED_TOLERANCE, _SAMPLED_TOLERANCE = 1e-9, 1e-3  # the latter is under the error of a sample


def radius(law: Law, tolerance: float) -> float:
    F, d = law.mean, len(law.mean)
    least = float(np.abs(np.linalg.eigvals(F)).max() ** 2)
    start = np.eye(d, dtype=F.dtype).ravel()
    if np.trace(law.noise(start.reshape(d, d))).real <= _RESOLVED * d * (1 - least) + _ROUNDING:
        return least  # T is not random, but for rounding

    @functools.cache
    def excess(log_distance: float) -> float:
        nonlocal start
        rho = least + math.exp(log_distance)
        powers = [F / rho**0.5]
        # Squaring sums the series up to where its terms are negligible, or plainly diverge.
        while 1e-9 < np.abs(powers[-1]).max() < 1e100 and len(powers) < 64:
            powers.append(powers[-1] @ powers[-1])

        def apply(v: np.ndarray) -> np.ndarray:
            M = law.noise(v.reshape(d, d)) / rho
            for P in powers:
                M = M + P @ M @ P.conj().T
            return M.ravel()

        if d == 1:
            return math.log(abs(apply(np.ones(1))[0]))
        operator = scipy.sparse.linalg.LinearOperator((d * d,) * 2, apply, dtype=F.dtype)
        value, vector = scipy.sparse.linalg.eigs(
            operator, 1, v0=start, ncv=min(d * d, 8), tol=tolerance, maxiter=10_000
        )
        vector = vector[:, 0] / vector[np.abs(vector).argmax(), 0]
        start = vector if np.iscomplexobj(F) else vector.real
        return math.log(max(abs(value[0]), 1e-300))

    low = high = math.log(scale := max(abs(1 - least), _RESOLVED))
    while excess(high) > 0:
        low, high = high, high + 1 + excess(high)
    while excess(low) <= 0:
        if low < math.log(tolerance * scale):
            return least
        low, high = low + max(excess(low), -5) - 0.5, low
    return least + math.exp(scipy.optimize.brentq(excess, low, high, xtol=tolerance))


class Gap(NamedTuple):
    value: float
    low: float
    high: float


def gap_with_interval(laws: Laws, period: int) -> Gap:
    """The gap per step. The parts of a sample show its scatter, and its bias."""

    def gap(law: Law) -> float:
        rho = radius(law, _SAMPLED_TOLERANCE if laws.parts else _LISTED_TOLERANCE)
        return -math.expm1(math.log(rho) / period) if rho > _ROUNDING else 1.0

    whole, parts = gap(laws.whole), np.array(list(map(gap, laws.parts)))
    if not laws.parts:
        return Gap(whole, whole, whole)
    margin = float(margin_of(parts))
    bias = max(whole - parts.mean(), 0) / (len(parts) - 1)
    return Gap(whole, whole - margin, min(whole + bias + margin, 1))


def lifted_errors(laws: Laws, period: int, C: np.ndarray, steps: int) -> np.ndarray:
    """The expected squared error of X at each step, from the first error C."""
    (F, noise), M, errors = laws.whole, C @ C.conj().T, []
    for k in range(steps + 1):
        if k and not k % period:
            M = F @ M @ F.conj().T + noise(M)
        errors.append(np.vdot(laws.within[k % period], M).real)
    return np.maximum(errors, 0)
