"""The two factors of a `Factorization`, at a width that saved ones are brought to."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from sketchjax._linalg import AnyArray


def _rewidened(left: Array, right: Array, width: int) -> tuple[Array, Array]:
    """The same left·right* in factors of another width, or else the factors as they are."""
    L, R = np.asarray(left), np.asarray(right)
    if L.shape[-1] > width:
        wide = np.promote_types(L.dtype, np.float64)
        (P, S), (Q, T) = np.linalg.qr(L.astype(wide)), np.linalg.qr(R.astype(wide))
        U, sigma, Vh = np.linalg.svd(S @ T.conj().mT)
        # What is cut must be rounding, by the measure of the promised accuracy.
        if (sigma[..., width] > np.finfo(L.dtype).eps ** 0.5 * sigma[..., 0]).any():
            return left, right
        L, R = P @ (U * sigma[..., None, :])[..., :width], Q @ Vh.conj().mT[..., :width]
    padding = [(0, 0)] * (L.ndim - 1) + [(0, width - L.shape[-1])]
    L, R = (np.pad(M, padding).astype(left.dtype) for M in (L, R))
    return jnp.asarray(L), jnp.asarray(R)


@jax.tree_util.register_pytree_node_class
class FactorPair:
    """A pytree of (left, right) that remembers their width.

    The width of a direct call's factors depends on its route, and Equinox loads saved leaves only
    into the shapes of a template. So factors that arrive with another width are brought to it.
    """

    def __init__(self, left: AnyArray, right: AnyArray) -> None:
        self.left, self.right, self._sides = left, right, (left.shape[-2:], right.shape[-2:])

    def __repr__(self) -> str:
        return f"FactorPair{self._sides}"

    def tree_flatten(self) -> tuple[tuple[Array, Array], tuple]:
        return (self.left, self.right), self._sides

    @classmethod
    def tree_unflatten(cls, sides: tuple, pair: PyTree) -> "FactorPair":
        (n, width), (m, _) = sides
        if all(isinstance(M, jax.Array) and not isinstance(M, jax.core.Tracer) for M in pair):
            found, other = [M.shape[-2:] for M in pair], pair[0].shape[-1:]
            if other not in ((), (width,)) and found == [(n, *other), (m, *other)]:
                pair = _rewidened(pair[0], pair[1], width)
        factors = object.__new__(cls)
        (factors.left, factors.right), factors._sides = pair, sides
        return factors
