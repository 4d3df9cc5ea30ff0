"""What both ways return."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Inexact


class Approximation(NamedTuple):
    """A ≈ F*F + remainder·I, where F*F = AS(S*AS)⁺S*A for some sketch S."""

    factor: Inexact[Array, "rank n"]  # rows that were not needed are zero
    remainder: Float[Array, ""]  # the mean of the diagonal of A − F*F
    size: Float[Array, ""]  # the same for A
    finite: Bool[Array, ""]
    hermitian: Bool[Array, ""]
    semidefinite: Bool[Array, ""]


def definiteness_slack(eps: float) -> float:
    """How far from Hermitian and semidefinite rounding may have left A, relatively.

    Kernels are computed with cancellation, and elimination magnifies their errors further.
    """
    return eps**0.4
