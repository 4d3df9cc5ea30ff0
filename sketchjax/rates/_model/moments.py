"""The recursion Mₖ₊₁ = E[(I − Z) Mₖ (I − Z)] for the second moment Mₖ = E[RₖRₖ*]."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from sketchjax._linalg import adjoint, eps, frozen, namespace
from sketchjax.rates._arrays import each_times, squared, summed
from sketchjax.rates._eigen import eigenbasis, lowest, padded, rayleigh
from sketchjax.rates._model.flat import Flat
from sketchjax.rates._model.outcomes import Outcomes
from sketchjax.rates._model.projection import Pairs

Square = Inexact[Array, "d d"]
_AFFORDABLE = 6e10  # operations in a pass; the true rate then takes under a minute
_MILD = 1e-4  # the least ratio of E[Z]'s eigenvalues at which single precision leaves three digits


def tolerance(outcomes: Outcomes, cost: float) -> float:
    """For an eigenvalue, given a pass's operations. Where those are few, it is rounding error."""
    if outcomes.enumerated:
        return 1e-6 * (cost > 5e9)  # which is all that a table prints
    return 3e-4 * (cost > 5e8)  # which is far under the noise of the sample


def mean_projector(bases: Outcomes) -> Square:
    def term(W: Array, p: Array) -> Array:
        return summed(W, W * p.astype(W.real.dtype)[:, None, None])

    return bases.total(term)


def mean_sandwich(bases: Outcomes, M: Square) -> Square:
    """E[ZMZ], in the precision of the bases."""

    def term(W: Array, p: Array) -> Array:
        inside = each_times(W, M.astype(W.dtype)) @ adjoint(W)
        inside = inside * p.astype(W.real.dtype)[:, None, None]
        return summed(W, inside * W if W.shape[1] == 1 else inside @ W)

    return bases.total(term)


class Eigenbasis:
    """E[Z] with its eigenvectors E, lowest first. Past the rank, its eigenvalues count as 2."""

    def __init__(self, bases: Outcomes, active: Bool[Array, " d"]) -> None:
        self.Z = mean_projector(bases)
        self.padded = padded(self.Z, active)
        self.E = eigenbasis(self.padded)
        self.values = rayleigh(self.padded, self.E)


class Moments:
    """The map M ↦ Mₖ − Mₖ₊₁, which is self-adjoint, in the eigenbasis E of E[Z]."""

    def __init__(self, outcomes: Outcomes, flat: Flat, mean: Eigenbasis | None) -> None:
        self.outcomes, self.flat = outcomes, flat.checked()
        d, xp = flat.dimension, namespace(outcomes.weights)
        bases = outcomes.mapped(flat.basis, d * flat.width)
        bases = bases if mean else bases.stored()
        mean = mean or Eigenbasis(bases, flat.active)
        self.E = E = mean.E
        self.values = abs(frozen(mean.values)) + eps(E) ** 2
        self.active = (xp.abs(E) ** 2 * flat.active[:, None]).sum(0) > 0.5
        self.cost = 4 * outcomes.count * bases.entries * d
        self.tolerance = tolerance(outcomes, self.cost)
        single = xp is np and self.tolerance and self.values[0] > _MILD * self.values[-1]
        dtype = (np.complex64 if E.dtype.kind == "c" else np.float32) if single else E.dtype
        rotation = E.astype(dtype)
        self.bases = bases.mapped(
            lambda W: each_times(W.astype(dtype), rotation), bases.entries
        ).stored()
        self.decrease = self._map(self.bases, diagonal=bool(single))

    def _map(self, bases: Outcomes, diagonal: bool = False) -> Callable[[Square], Square]:
        """M ↦ E[Z]M + M E[Z] − E[ZMZ]."""
        if diagonal:
            sums = self.values[:, None] + self.values[None, :]
            return lambda M: sums * M - mean_sandwich(bases, M)
        Z = mean_projector(bases)
        return lambda M: Z @ M + M @ Z - mean_sandwich(bases, M)

    def _precondition(self, M: Square) -> Square:
        """The map lies between E[Z]M + M E[Z] and half of that, whatever κ is.

        The shift by most of the eigenvalue sought separates it from its neighbours.
        """
        mask = self.active[:, None] & self.active[None, :]
        shifted = self.values - 0.9 * self.values.min()
        return M * mask / (shifted[:, None] + shifted[None, :])

    def slowest_of(self, bases: Outcomes, start: Square, tolerance: float) -> Square:
        apply = self.decrease
        if bases is not self.bases or namespace(start) is not np:
            items, weights = frozen((bases.items, bases.weights))
            apply = self._map(dataclasses.replace(bases, items=items, weights=weights))
        return lowest(lambda M: frozen(apply(M)), self._precondition, start, tolerance)

    @functools.cached_property
    def slowest(self) -> Square:
        """The unit eigenvector with the least eigenvalue, the true gap. It has no gradient."""
        ratios = self.values[0] / self.values
        start = namespace(ratios).diag(ratios**4 * self.active).astype(self.E.dtype)
        return self.slowest_of(self.bases, start, self.tolerance)

    def losses(self, M: Square) -> Callable[[Pairs], Float[Array, " count"]]:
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
    flat = Flat(outcomes.model, symmetric_errors)
    return flat.fits and 4 * outcomes.count * flat.width * flat.dimension**2 <= _AFFORDABLE
