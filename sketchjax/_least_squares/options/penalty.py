"""A ridge with a weight for each coefficient, as problems that have no such weights.

Both functions minimise ‖Ax − b‖² + λ Σ pⱼ|xⱼ|².
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from sketchjax._least_squares.options.weights import column_norms, rescaled, safe_root
from sketchjax._least_squares.plain import Fit, Plain
from sketchjax._linalg import AnyArray, default_rtol, eps, frozen, is_traced, namespace
from sketchjax._operands import AnyMatrix, Derived, Matrix, Sparse, in_jax
from sketchjax._operands.sparse import from_entries
from sketchjax._status import Status

_FAR_BELOW = 1e-3  # scaling by a penalty this far under the usual one would dwarf the other columns


class _Stacked(Derived):
    """A on top of diag(diagonal)."""

    diagonal: Array

    @property
    def shape(self) -> tuple[int, int]:
        return sum(self.base.shape), self.base.shape[1]

    def product(self, V: Array, transposed: bool) -> Array:
        m, diagonal = self.base.shape[0], self.diagonal[:, None]
        if transposed:
            return self.base.T @ V[:m] + diagonal * V[m:]
        return jnp.concatenate([self.base @ V, diagonal * V])


def _stacked(A: AnyMatrix, diagonal: AnyArray) -> AnyMatrix:
    m, n = A.shape[-2:]
    if isinstance(A, np.ndarray | jax.Array):
        xp = namespace(A, diagonal)
        below = rescaled(np.eye(n, dtype=A.dtype), diagonal, 0)
        return xp.concatenate([A, xp.broadcast_to(below, (*A.shape[:-2], n, n))], axis=-2)
    if scipy.sparse.issparse(A) and not is_traced(diagonal):
        return scipy.sparse.vstack([A, scipy.sparse.diags_array(np.asarray(diagonal))], "csr")
    base: Matrix = in_jax(A)
    if isinstance(base, Sparse):
        rows, cols = jnp.append(base.rows, m + np.arange(n)), jnp.append(base.cols, np.arange(n))
        return from_entries(jnp.append(base.data, diagonal), jnp.stack([rows, cols], 1), (m + n, n))
    return _Stacked(base, jnp.asarray(diagonal))


def by_stacking(
    plain: Plain, A: AnyMatrix, B: AnyArray, penalty: AnyArray, damping: AnyArray
) -> Fit:
    """Least squares for A on top of diag(√(λp)), which suits penalties of any size."""
    roots, n = safe_root(damping)[..., None] * safe_root(penalty), A.shape[-1]
    # A column that its penalty dwarfs is scaled down, or it would lift the cut-off over the others.
    signs = np.random.default_rng(0).choice([-1, 1], (n, 1)) / n**0.5
    signs = signs.astype(A.dtype).reshape(*[1] * (A.ndim - 2), n, 1)
    typical = column_norms(A @ signs).reshape(*[1] * (roots.ndim + 1 - A.ndim), *A.shape[:-2], 1)
    xp = namespace(roots, typical)
    shrink = frozen(typical / xp.maximum(roots, typical))
    sides = namespace(B).pad(B, [(0, 0)] * (B.ndim - 2) + [(0, n), (0, 0)])
    fit = plain.solve(_stacked(rescaled(A, shrink, 1), roots * shrink), sides, 0)
    return fit._replace(value=rescaled(fit.value, shrink, 0))


def by_elimination(
    plain: Plain, A: AnyArray, B: AnyArray, penalty: AnyArray, damping: AnyArray
) -> Fit:
    """Project out the free columns and scale the others. For a wide A, no n×n array appears."""
    xp, (m, n) = namespace(A, B, penalty, damping), A.shape[-2:]
    plain, penalty = plain._replace(review=False), xp.where(damping[..., None] > 0, penalty, 1)
    usual = xp.sort(penalty)[..., m, None]  # the columns with smaller ones could fit any b
    negligible = (damping[..., None] * penalty) ** 0.5 <= eps(A) ** 0.5 * column_norms(A)
    free = negligible & (penalty <= _FAR_BELOW * usual)
    A_free, scales = rescaled(A, free, 1), ~free / xp.sqrt(xp.where(free, 1, penalty))
    identity = xp.broadcast_to(xp.eye(m, dtype=A.dtype), (*A.shape[:-1], m))
    inverse = plain.solve(A_free, identity, 0)
    outside = identity - A_free @ inverse.value
    # The cut-off stays where the usual columns would put it, however large a few others became.
    growth = xp.maximum(scales * usual**0.5, 1).max(axis=-1)
    plain = plain._replace(rtol=default_rtol(A, plain.eps) / frozen(growth))
    ridge = plain.solve(outside @ rescaled(A, scales, 1), outside @ B, damping)
    x = rescaled(ridge.value, scales, 0)
    x = x + rescaled(inverse.value @ (B - A @ x), free, 0)
    rank = xp.where(damping > 0, inverse.rank + n - free.sum(axis=-1, dtype=np.int32), ridge.rank)
    status = xp.where(inverse.status == Status.success, ridge.status, inverse.status)
    return ridge._replace(value=x, rank=rank, status=status)
