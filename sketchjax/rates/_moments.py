"""The recursion Mₖ₊₁ = E[(I − Z) Mₖ (I − Z)] for the second moment Mₖ = E[RₖRₖ*]."""

import dataclasses
import functools
from typing import Any

from jaxtyping import Array, Float, Inexact

from sketchjax._linalg import adjoint, eps
from sketchjax.rates._arrays import each_times, held, squared, summed, xp_of
from sketchjax.rates._eigen import eigenbasis, lowest, padded, rayleigh
from sketchjax.rates._flat import Flat
from sketchjax.rates._model import Pairs
from sketchjax.rates._outcomes import Outcomes

Square = Inexact[Array, "d d"]
COSTLY = 5e8  # operations in one pass over a sample, past which its own noise sets the tolerance


def mean_projector(bases: Outcomes) -> Square:
    return bases.total(lambda W, p: summed(W, W * p[:, None, None]))


def mean_sandwich(bases: Outcomes, M: Square) -> Square:
    """E[ZMZ]."""

    def term(W: Array, p: Array) -> Array:
        return summed(W, (each_times(W, M) @ adjoint(W) * p[:, None, None]) @ W)

    return bases.total(term)


class Moments:
    """The map M ↦ Mₖ − Mₖ₊₁, which is self-adjoint, in the eigenbasis E of E[Z]."""

    def __init__(self, outcomes: Outcomes, symmetric_errors: bool = True) -> None:
        self.outcomes, self.flat = outcomes, Flat(outcomes.model, symmetric_errors).checked()
        d, xp = self.flat.dimension, xp_of(outcomes.weights)
        bases = outcomes.mapped(self.flat.basis, d * self.flat.width)
        bases = bases.stored() if outcomes.model.two_sided else bases
        Z = padded(held(mean_projector(bases)), self.flat.active)
        self.E = E = eigenbasis(Z)
        self.values = abs(rayleigh(Z, E)) + eps(Z) ** 2
        self.active = (xp.abs(E) ** 2 * self.flat.active[:, None]).sum(0) > 0.5
        self.bases = bases.mapped(lambda W: each_times(W, E), bases.entries).stored()
        self.Z = mean_projector(self.bases)
        self.cost = 4 * outcomes.count * bases.entries * d

    def decrease(self, M: Square) -> Square:
        """E[Z]M + M E[Z] − E[ZMZ]."""
        return self.Z @ M + M @ self.Z - mean_sandwich(self.bases, M)

    def precondition(self, M: Square, shift: Any = 0) -> Square:
        """The map lies between E[Z]M + M E[Z] and half of that, whatever κ is."""
        mask = self.active[:, None] & self.active[None, :]
        return M * mask / (self.values[:, None] + self.values[None, :] + shift)

    def slowest_of(self, bases: Outcomes, start: Square, rough: bool) -> Square:
        Z = held(self.Z if bases is self.bases else mean_projector(bases))
        bases = dataclasses.replace(bases, items=held(bases.items), weights=held(bases.weights))
        return lowest(
            lambda M: held(Z @ M + M @ Z - mean_sandwich(bases, M)), self.precondition, start, rough
        )

    @functools.cached_property
    def slowest(self) -> Square:
        """The unit eigenvector with the least eigenvalue, the true gap. It has no gradient."""
        xp, ratios = xp_of(self.Z), self.values[0] / self.values
        start = xp.diag(ratios**4 * self.active).astype(self.Z.dtype)
        rough = not self.outcomes.enumerated and self.cost > COSTLY
        return self.slowest_of(self.bases, start, rough)

    def losses(self, M: Square) -> Any:
        """pairs ↦ ⟨M, ZM + MZ − ZMZ⟩ for each of them."""
        M = self.E @ M @ adjoint(self.E)

        def each(pairs: Pairs) -> Float[Array, " count"]:
            W = self.flat.basis(pairs)
            return 2 * squared(WM := each_times(W, M)) - squared(WM @ adjoint(W))

        return each

    def first(self) -> Square:
        C = adjoint(self.E) @ self.flat.error(self.outcomes.model.first_error())
        return C @ adjoint(C)


def affordable(outcomes: Outcomes, symmetric_errors: bool = True) -> bool:
    """Whether the true rate takes under about a minute on two cores."""
    flat = Flat(outcomes.model, symmetric_errors)
    return flat.fits and 4 * outcomes.count * flat.width * flat.dimension**2 <= 6e10
