"""What a route is asked for, and what it returns."""

import enum
from typing import Any, NamedTuple

from sketchjax._kernels import Kernels


class Route(enum.IntEnum):
    """How a pseudoinverse was computed. Read it with `Route(int(F.route)).name`.

    Attributes:
        none: Nothing ran: A was empty or refused.
        sketch: Sketch-and-project with memory, for a rank up to half the smaller dimension.
        lu: The LU inverse of a square matrix, less its singular values under the cut-off.
        gram: The same by Cholesky factors, or eigenvectors, of the smaller Gram matrix.
        qr: Householder QR, and then `lu` on the triangle.
        svd: LAPACK's SVD, or its eigendecomposition for a Hermitian matrix.
        subspace: One sketch of fixed size, refined by subspace iteration, under `max_rank`.
        iteration: LSQR on a large sparse or matrix-free A, in `lstsq`.
        preconditioned: LSQR with the triangle of a sketch as its preconditioner, in `lstsq`.
    """

    none = 0
    sketch = 1
    lu = 2
    gram = 3
    qr = 4
    svd = 5
    subspace = 6
    iteration = 7
    preconditioned = 8


class Filter(NamedTuple):
    """What becomes of each singular value: 0 up to the cut-off, and σ/(σ² + damping) above it."""

    rtol: Any
    atol: Any
    root: Any = None  # √damping

    def cutoff(self, largest: Any) -> Any:
        return self.atol + self.rtol * largest

    def reciprocals(self, on: Kernels, values: Any, keep: Any) -> Any:
        safe = on.xp.where(keep, values, 1)
        return keep / (safe if self.root is None else safe + self.root * (self.root / safe))


class Inverse(NamedTuple):
    """X = left · right*, of the given rank. A right factor of None is the identity."""

    left: Any
    right: Any
    rank: Any
