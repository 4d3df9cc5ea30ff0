"""Sketch-and-project on AX = I, for A of full row rank."""

from typing import ClassVar, Self

from jaxtyping import Array, Int

from sketchjax._linalg import adjoint
from sketchjax._methods.families import Bases, SketchAndProject
from sketchjax._methods.goals import has_full_rank
from sketchjax._operands import Matrix
from sketchjax._status import Status, first_failure
from sketchjax.sketches._base import Draw, combine, sketched_basis


class FullRowRank(SketchAndProject):
    """For A of full row rank: X ← X − A*S (S*AA*S)⁺ S*(AX − I), with S of shape m×τ.

    Its rate depends on κ² where that of `SATAX` depends on κ⁴. It starts at A*/‖A‖_F². On a
    rank-deficient A the equation has no solution, and `converge` ends with `max_steps` or
    `rank_deficient`.

    Attributes:
        sketch: The distribution of S; `Uniform(⌈√m⌉)` by default.
    """

    _sketches_rows: ClassVar[bool] = True

    def project(self, S: Draw, X: Array, A: Matrix) -> Array:
        U, T = sketched_basis(adjoint(A), S)  # U = A*ST, so the equation reads U*X = (ST)*
        return X - U @ (adjoint(U) @ X - adjoint(combine(S, T, A.shape[0])))

    def projectors(self, S: Draw, A: Matrix) -> Bases:
        return sketched_basis(adjoint(A), S)[0], None

    def _prepare(self, A: Matrix) -> Self:
        if A.shape[0] > A.shape[1]:
            raise ValueError(f"A of shape {A.shape} cannot have full row rank. Use FullColumnRank.")
        return super()._prepare(A)

    def _verify(self, X: Array, A: Matrix) -> Int[Array, ""]:
        return first_failure((~has_full_rank(X, A), Status.rank_deficient))
