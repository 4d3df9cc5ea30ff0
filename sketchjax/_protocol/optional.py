"""What a method may say of itself beyond its step, in four groups. Each has defaults that hold."""

import math
from typing import ClassVar, Literal, NamedTuple, Self, TypeAlias

import equinox as eqx
from jaxtyping import Array, ArrayLike, Inexact, Int

from sketchjax._operands import Matrix
from sketchjax._status import first_failure

Systems: TypeAlias = Literal["consistent", "any"] | None


class SolvesSystems(eqx.Module):
    """For the drivers' `b=`.

    Attributes:
        takes_rhs: None, or which systems Ax = b it solves: "consistent" or "any". It then needs
            a field `rhs`, None by default, where the drivers put b as a matrix.
    """

    takes_rhs: ClassVar[Systems] = None

    def with_rhs(self, b: Inexact[Array, "m k"] | None) -> Self:
        """This method for the system Ax = b."""
        return eqx.tree_at(lambda m: m.rhs, self, b, is_leaf=lambda node: node is None)


class Demands(eqx.Module):
    """For the drivers' set-up and statuses."""

    def prepared_for(self, A: Matrix) -> Self:
        """This method with any work that depends on A alone done. Raises if A cannot fit it."""
        return self

    def input_status(self, A: Matrix) -> Int[Array, ""]:
        """Success, or the status that says why the values of A rule this method out."""
        return first_failure()

    def result_status(self, X: Array, A: Matrix) -> Int[Array, ""]:
        """Success, or the status that says why a small residual at X is not to be believed."""
        return first_failure()


class Costs(eqx.Module):
    """For `rates.sweep`, `timing`, and how often `converge` looks at the residual."""

    def step_flops(self, A: Matrix, step: int) -> float:
        """The leading terms of a step's multiplications and additions; NaN if unknown."""
        return math.nan

    def steps_per_pass(self, A: Matrix) -> float:
        """The steps whose sketches add up to the size of A; as for τ = 1 if unknown."""
        return A.shape[1]


class MomentumForm(NamedTuple):
    """The state's errors e, with that of X first, move as e ← e + Be − c·Z(aᵀe)."""

    plain: "Theory"  # the method whose error moves as R ← R − Z(R)
    B: list[list[ArrayLike]]
    a: list[ArrayLike]
    c: list[ArrayLike]


class Theory(eqx.Module):
    """For `rates`, which finds out most of this by trying steps.

    Attributes:
        in_energy_norm: Whether an error R is measured as trace(R*AR).
        is_linear: False spares the search for a linear map on the error.
    """

    in_energy_norm: ClassVar[bool] = False
    is_linear: ClassVar[bool] = True

    def momentum_form(self) -> MomentumForm | None:
        """(plain, B, a, c), if the state is a linear recurrence around a plain method."""
        return None
