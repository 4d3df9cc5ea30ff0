"""Sketch-and-project on XA = A, which converges to the projector AA⁺."""

from typing import ClassVar

from jaxtyping import Array

from sketchjax._linalg import adjoint
from sketchjax._operands import Matrix
from sketchjax._protocol import Bases, Limit, SketchAndProject
from sketchjax.sketches import Adaptive
from sketchjax.sketches._base import Draw, sketched_basis


class RangeProjection(SketchAndProject):
    """Iterates to the m×m projector AA⁺: X ← X − (X − I) AS (S*A*AS)⁺ S*A*.

    It starts at zero, and its residual is ‖XA − A‖_F / ‖A‖_F. No product can show that a given
    `x0` is free of directions outside A's range, so `converge` restarts from zero before it
    reports success; `run` continues from `x0` as it is.

    Attributes:
        sketch: The distribution of the n×τ matrix S; `Uniform(⌈√n⌉)` by default.
    """

    converges_to: ClassVar[Limit] = "projector"

    def __check_init__(self) -> None:
        if isinstance(self.sketch, Adaptive):
            raise ValueError(
                "RangeProjection cannot use an adaptive sketch: its iterate is m×m and S needs "
                "n rows. Use Uniform or Gaussian."
            )

    def project(self, S: Draw, X: Array, A: Matrix) -> Array:
        Q = sketched_basis(A, S).Q
        return X - (X @ Q - Q) @ adjoint(Q)

    def projectors(self, S: Draw, A: Matrix) -> Bases:
        return None, sketched_basis(A, S).Q
