"""Any model as a one-sided one, whose error is a matrix with d rows.

A two-sided step acts on the flattened error through Z⊗Z. Real symmetric errors keep only their
upper triangle, which halves d and leaves out the antisymmetric modes that never occur.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Inexact

from sketchjax.rates._model.projection import Model, Pairs

MAX_DIMENSION = 2048  # past it, a pass over the sketches takes minutes


def _triangle(size: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    i, j = np.triu_indices(size)
    return i, j, np.where(i == j, 0.5**0.5, 1).astype(dtype)


class Flat(NamedTuple):
    model: Model
    symmetric_errors: bool = True

    @property
    def _packed(self) -> bool:
        real = np.dtype(self.model.dtype).kind == "f"
        return self.model.sides == "symmetric" and self.symmetric_errors and real

    def _size(self, k: int) -> int:
        return k * (k + 1) // 2 if self._packed else k * k if self.model.two_sided else k

    @property
    def dimension(self) -> int:
        return self._size(self.model.rank)

    @property
    def width(self) -> int:
        return self._size(self.model.width)

    @property
    def fits(self) -> bool:
        return not self.model.two_sided or self.dimension <= MAX_DIMENSION

    def checked(self) -> "Flat":
        if not self.fits:
            raise ValueError(
                f"This needs matrices of order {self.dimension}, the square of the rank or half "
                f"of it, and the limit is {MAX_DIMENSION}. Use rates.bound, rates.estimate, or "
                "rates.exact with no curve."
            )
        return self

    @property
    def active(self) -> Bool[Array, " d"]:
        active = self.model.setting.active
        if not self.model.two_sided:
            return active
        return self.error((active[:, None] & active[None, :]).astype("float32"))[:, 0] > 0

    def error(self, C: Inexact[Array, "... r _"]) -> Inexact[Array, "... d _"]:
        if not self._packed:
            return C.reshape(*C.shape[:-2], -1, 1) if self.model.two_sided else C
        i, j, weights = _triangle(C.shape[-1], C.dtype)
        entries = C.reshape(-1, *C.shape[-2:])[:, i, j] * (2**0.5 * weights[None, :])
        return entries.reshape(*C.shape[:-2], -1, 1)

    def matrices(self, vectors: Inexact[Array, "count d"]) -> Inexact[Array, "count r _"]:
        """The errors whose flat forms these are."""
        r = self.model.rank
        if not self._packed:
            return vectors.reshape(len(vectors), r, -1)
        i, j, weights = _triangle(r, vectors.dtype)
        place = np.zeros((r, r), int)
        place[i, j] = place[j, i] = np.arange(len(i))
        return (vectors / (2**0.5 * weights[None, :]))[:, place]

    def basis(self, pairs: Pairs) -> Inexact[Array, "count q d"]:
        """W such that a step takes W*W·error off the error."""
        U, V = pairs
        if V is None:
            return U
        if not self._packed:
            W = U[:, :, None, :, None] * V.conj()[:, None, :, None, :]
            return W.reshape(len(U), U.shape[1] * V.shape[1], -1)
        (a, b, rows), (i, j, columns) = (_triangle(size, U.dtype) for size in U.shape[1:])
        first, second = U.take(i, axis=2) * columns[None, None, :], U.take(j, axis=2)
        W = first.take(a, 1) * second.take(b, 1) + first.take(b, 1) * second.take(a, 1)
        return W * rows[None, :, None]
