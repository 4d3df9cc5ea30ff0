"""XAATS: sketch-and-project on XAA* = A*, the mirror image of SATAX."""

from typing import ClassVar

from jaxtyping import Array

from sketchjax._linalg import adjoint
from sketchjax._methods.projections.satax import sketched_equation
from sketchjax._operands import Matrix
from sketchjax._protocol import Bases, SketchAndProject
from sketchjax.sketches._base import Draw


class XAATS(SketchAndProject):
    """The method from (P2): X ← X − (XA − I) A*S (S*AA*AA*S)⁺ S*AA*, with S of shape m×τ.

    It starts at A*/‖A‖_F², and its iterates are the adjoints of those of `SATAX` on A*.

    Attributes:
        sketch: The distribution of S; `Uniform(⌈√m⌉)` by default.
    """

    sketches_rows: ClassVar[bool] = True
    block_power: ClassVar[float] = 2

    def project(self, S: Draw, X: Array, A: Matrix) -> Array:
        V, W = sketched_equation(S, adjoint(A))
        return X - (X @ V - W) @ adjoint(V)

    def projectors(self, S: Draw, A: Matrix) -> Bases:
        return None, sketched_equation(S, adjoint(A))[0]
