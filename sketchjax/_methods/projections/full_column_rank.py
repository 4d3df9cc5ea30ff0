"""Sketch-and-project on XA = I, for A of full column rank."""

from typing import Self

from jaxtyping import Array, Int

from sketchjax._linalg import adjoint
from sketchjax._operands import Matrix
from sketchjax._protocol import Bases, SketchAndProject
from sketchjax._protocol.goals import has_full_rank
from sketchjax._status import Status, first_failure
from sketchjax.sketches._base import Draw, combine, sketched_basis


class FullColumnRank(SketchAndProject):
    """For A of full column rank: X ← X − (XA − I)S (S*A*AS)⁺ S*A*, with S of shape n×τ.

    Its rate depends on κ² where that of `SATAX` depends on κ⁴. It starts at A*/‖A‖_F². On a
    rank-deficient A the equation has no solution, and `converge` ends with `max_steps` or
    `rank_deficient`.

    Attributes:
        sketch: The distribution of S; `Uniform(⌈√n⌉)` by default.
    """

    def project(self, S: Draw, X: Array, A: Matrix) -> Array:
        V, T = sketched_basis(A, S)  # V = AST, so the equation reads XV = ST
        return X - (X @ V - combine(S, T, A.shape[1])) @ adjoint(V)

    def projectors(self, S: Draw, A: Matrix) -> Bases:
        return None, sketched_basis(A, S).Q

    def prepared_for(self, A: Matrix) -> Self:
        if A.shape[0] < A.shape[1]:
            raise ValueError(f"A of shape {A.shape} cannot have full column rank. Use FullRowRank.")
        return super().prepared_for(A)

    def result_status(self, X: Array, A: Matrix) -> Int[Array, ""]:
        return first_failure((~has_full_rank(X, A), Status.rank_deficient))
