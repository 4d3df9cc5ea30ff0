"""The true gap γ between two bounds, where the second moment is too large to hold.

With μ = λmin(E[Z]) and ν as for `Accelerated`, 2μ/(1 + μν) ≤ γ ≤ 2μ − E[ℓ²], where ℓ is what a step
takes from the slowest unit error c. The upper end is the Rayleigh quotient of M = cc*. The lower
is Collatz and Wielandt's bound for M = E[Z](2E[Z] − γ)⁻¹. They close up as κ grows.
"""

from typing import NamedTuple

from jaxtyping import Array, Float

from sketchjax._linalg import adjoint, eps, frozen, lapack, namespace
from sketchjax.rates._arrays import each_times
from sketchjax.rates._model.expectations import Expectations
from sketchjax.rates._model.flat import Flat
from sketchjax.rates._model.projection import losses
from sketchjax.rates._rate import Figures, figures


class Enclosure(NamedTuple):
    rate: Figures
    mu_nu: Float[Array, ""]  # an upper bound on μν, which is at most 1


def _mu_nu(part: Expectations) -> Float[Array, ""]:
    """ν is at most the largest ‖Z·E[Z]⁻¹·Z‖ of any outcome."""
    E, values = frozen((part.mean.E, abs(part.mean.values) + eps(part.mean.E) ** 2))
    xp, whitening = namespace(E), E / values[None, :] ** 0.5

    def largest(W: Array, p: Array) -> Array:
        W = xp.nan_to_num(each_times(frozen(W), whitening))
        return (lapack.eigvalsh(W @ adjoint(W))[:, -1] * (p > 0)).max()

    nu, mu = part.outcomes.side(0).total(largest, xp.maximum), frozen(part.bound.gap)
    if not part.model.two_sided:
        return xp.minimum(mu * nu, 1)
    # This takes E[Z⊗Z] ≥ θ·E[Z]⊗E[Z], for the θ at the slowest error, or for ½ if that is less.
    return xp.minimum(xp.maximum(values.min() ** 2, 2 * mu) * nu**2, 1)


def enclosure(part: Expectations) -> Enclosure:
    """For a built-in projection."""
    mu, mu_nu, flat = part.bound, _mu_nu(part), Flat(part.model)
    C = part.slowest_error
    upper = part.rate(lambda pairs: (lost := losses(pairs, C)) * (2 - lost))
    xp = namespace(mu.gap)
    ceiling = flat.width / xp.maximum(flat.active.sum(), 1)  # the Rayleigh quotient of M = I
    low, least = (xp.minimum(2 * gap / (1 + mu_nu), 1) for gap in (mu.gap_low, mu.gap))
    high, most = (xp.minimum(gap, ceiling) for gap in (upper.gap_high, upper.gap))
    gap = xp.minimum((least + most) / 2, most)
    return Enclosure(figures(mu.status, gap, xp.minimum(low, gap), high), mu_nu)
