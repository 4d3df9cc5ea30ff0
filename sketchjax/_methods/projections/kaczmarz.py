"""The randomised block Kaczmarz method."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from sketchjax._linalg import adjoint, norm, safe_divide
from sketchjax._methods.projections.row_action import one_row_projection, projected
from sketchjax._operands import Matrix, dense
from sketchjax._protocol import Bases, SketchAndProject, Systems, is_built_in
from sketchjax._protocol.goals import has_full_rank
from sketchjax._status import Status, first_failure
from sketchjax.sketches._base import Draw, sketched_basis


def row_residuals(X: Array, A: Matrix, b: Array | None) -> Float[Array, " m"]:
    return norm(A @ X - (jnp.eye(A.shape[0], dtype=X.dtype) if b is None else b), axis=1)


class Kaczmarz(SketchAndProject):
    """For a consistent system: x ← x − A*S (S*AA*S)⁺ S*(Ax − b), with S of shape m×τ.

    It starts at zero, and its rate depends on κ². An inconsistent system ends with the status
    `inconsistent`; `ExtendedKaczmarz` solves those. Without b, the drivers take b = I, which needs
    full row rank, and `rates` takes b = AA⁺.

    Attributes:
        sketch: The distribution of S; `Uniform(⌈√m⌉)` by default. `Weighted(1)` gives Strohmer
            and Vershynin's method.

    Examples:
        >>> A, b = jnp.array([[1.0, 0.0], [1.0, 1.0], [0.0, 2.0]]), jnp.array([1.0, 3.0, 4.0])
        >>> sj.run(jax.random.key(0), A, sj.Kaczmarz(), 5, b=b).value.round(4).tolist()
        [1.0, 2.0]
    """

    takes_rhs: ClassVar[Systems] = "consistent"
    sketches_rows: ClassVar[bool] = True

    def project(self, S: Draw, X: Array, A: Matrix) -> Array:
        return projected(S, X, A, self.rhs)

    def _projection(self, A: Matrix) -> Callable[[Draw, Array], Array]:
        if self.rhs is None or not is_built_in(self, "project"):
            return super()._projection(A)
        on_rows, b = one_row_projection(A), self.rhs
        return lambda S, X: on_rows(S, X, b)

    def projectors(self, S: Draw, A: Matrix) -> Bases:
        return sketched_basis(adjoint(A), S).Q, None

    def coordinate_distances(self, X: Array, A: Matrix) -> Float[Array, " m"]:
        return safe_divide(row_residuals(X, A, self.rhs), norm(dense(A), axis=1))

    def prepared_for(self, A: Matrix) -> Self:
        if self.rhs is None and A.shape[0] > A.shape[1]:
            raise ValueError(
                f"A of shape {A.shape} cannot have full row rank, so AX = I has no solution. "
                "Pass b=, or use FullColumnRank."
            )
        return super().prepared_for(A)

    def result_status(self, X: Array, A: Matrix) -> Int[Array, ""]:
        return first_failure((self.rhs is None and ~has_full_rank(X, A), Status.rank_deficient))
