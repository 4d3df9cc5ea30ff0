"""SATAX: sketch-and-project on A*AX = A*."""

from typing import ClassVar

from jaxtyping import Array, Inexact

from sketchjax._linalg import adjoint, range_basis
from sketchjax._operands import Matrix, MatrixLike, as_matrix, rough_size
from sketchjax._protocol import Bases, SketchAndProject, Systems, safe_start
from sketchjax.sketches._base import Draw, sketched_basis


def sketched_equation(
    S: Draw, A: Matrix
) -> tuple[Inexact[Array, "n tau"], Inexact[Array, "m tau"]]:
    """(U, W) with U orthonormal, such that S*A*AX = S*A* reads U*X = W*.

    Orthonormalising after each product with A keeps the rounding error at κ·eps, where the
    formula's S*(A*A)²S has condition number κ⁴.
    """
    Q = sketched_basis(A, S).Q
    U, T = range_basis(adjoint(adjoint(Q) @ A), rough_size(A))
    return U, Q @ T


class SATAX(SketchAndProject):
    """The general method: X ← X − A*AS (S*A*AA*AS)⁺ S*A* (AX − I), with S of shape n×τ.

    It starts at A*/‖A‖_F², and converges to A⁺ from any X whose range lies in that of A*.
    With b in place of I it starts at zero, and solves the least-squares problem.

    Attributes:
        sketch: The distribution of S; `Uniform(⌈√n⌉)` by default.
    """

    takes_rhs: ClassVar[Systems] = "any"
    block_power: ClassVar[float] = 2

    def project(self, S: Draw, X: Array, A: Matrix) -> Array:
        U, W = sketched_equation(S, A)
        target = adjoint(W) if self.rhs is None else adjoint(W) @ self.rhs
        return X - U @ (adjoint(U) @ X - target)

    def projectors(self, S: Draw, A: Matrix) -> Bases:
        return sketched_equation(S, A)[0], None

    @staticmethod
    def paper_start(A: MatrixLike) -> Inexact[Array, "n m"]:
        """The paper's `x0`, min(m, n)·A*/‖A‖_F². It overshoots when the rank is low."""
        A = as_matrix(A)
        return min(A.shape) * safe_start(A)
