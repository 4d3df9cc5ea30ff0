"""Any model as a one-sided one, whose error is a matrix with d rows.

A two-sided step acts on the flattened error through Z⊗Z. Real symmetric errors keep only their
upper triangle, which halves d and leaves out the antisymmetric modes that never occur.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact

from sketchjax.rates._model import Model, Pair

MAX_DIMENSION = 2048


def _triangle(size: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    i, j = np.triu_indices(size)
    return i, j, np.where(i == j, 0.5**0.5, 1).astype(dtype)


class Flat(NamedTuple):
    model: Model
    symmetric_errors: bool = True

    @property
    def _packed(self) -> bool:
        real = not jnp.iscomplexobj(self.model.setting.limit)
        return self.model.sides == "symmetric" and self.symmetric_errors and real

    @property
    def dimension(self) -> int:
        r = len(self.model.setting.active)
        return r * (r + 1) // 2 if self._packed else r * r if self.model.two_sided else r

    def checked(self) -> "Flat":
        if self.model.two_sided and self.dimension > MAX_DIMENSION:
            raise ValueError(
                f"This needs matrices of order {self.dimension}, the square of the rank or half "
                f"of it, and the limit is {MAX_DIMENSION}. Use rates.bound or rates.estimate."
            )
        return self

    @property
    def active(self) -> Bool[Array, " d"]:
        active = self.model.setting.active
        if not self.model.two_sided:
            return active
        return self.error(jnp.outer(active, active).astype(jnp.float32))[:, 0] > 0

    def error(self, C: Inexact[Array, "r _"]) -> Inexact[Array, "d _"]:
        if not self._packed:
            return C.reshape(-1, 1) if self.model.two_sided else C
        i, j, weights = _triangle(len(C), C.dtype)
        return (2**0.5 * weights * C[i, j])[:, None]

    def basis(self, pair: Pair) -> Inexact[Array, "d q"]:
        """W such that a step takes WW*·error off the error."""
        U, V = pair
        if V is None:
            return U
        if not self._packed:
            return jnp.kron(U, V.conj())
        (i, j, rows), (a, b, columns) = (_triangle(size, U.dtype) for size in U.shape)
        W = U[i][:, a] * U[j][:, b] + U[i][:, b] * U[j][:, a]
        return W * rows[:, None] * columns[None, :]
