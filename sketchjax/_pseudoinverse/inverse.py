"""What a route returns."""

import enum
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Int

from sketchjax._linalg import adjoint
from sketchjax._operands import Matrix


class Route(enum.IntEnum):
    """How a pseudoinverse was computed. Read it with `Route(int(F.route)).name`.

    Attributes:
        none: Nothing ran: A was empty or refused.
        sketch: Sketch-and-project with memory, for a rank up to half the smaller dimension.
        lu: The LU inverse of a square matrix.
        gram: Cholesky factorisation of the smaller Gram matrix, with its null space deflated.
        qr: Householder QR, for ill-conditioned matrices of full rank.
        svd: LAPACK's SVD, or its eigendecomposition under `hermitian=True`.
        subspace: One sketch of fixed size, refined by subspace iteration, under `max_rank`.
    """

    none = 0
    sketch = 1
    lu = 2
    gram = 3
    qr = 4
    svd = 5
    subspace = 6


class Inverse(eqx.Module):
    """X = left · right*. A factor of None is the identity."""

    left: Matrix | None
    right: Matrix | None

    def __matmul__(self, V: Array) -> Array:
        V = V if self.right is None else adjoint(adjoint(V) @ self.right)
        return V if self.left is None else self.left @ V

    def __rmatmul__(self, W: Array) -> Array:
        return adjoint(self.H @ adjoint(W))

    @property
    def H(self) -> "Inverse":
        return Inverse(self.right, self.left)


class Attempt(NamedTuple):
    """A route's answer, to be used only if it passed its check."""

    inverse: Inverse
    rank: Int[Array, ""]
    passed: Bool[Array, ""]
