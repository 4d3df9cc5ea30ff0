"""The factorisations of `jnp.linalg`, safe under any `vmap`; see `batches`.

Every method, sketch, rate and optimiser takes its own from here. NumPy's arrays go to NumPy.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.linalg
from jaxtyping import Array, Inexact

from sketchjax._linalg.basics import AnyArray, adjoint, namespace, safe_divide
from sketchjax._linalg.batches import WAITS_FOR_THREADS, memberwise


def svd_work(m: int, n: int) -> int:
    """The operations that jaxlib counts for an SVD, and no other factorisation exceeds."""
    return 10 * m * n * min(m, n)


def _guarded(in_jax: Callable, in_numpy: Callable) -> Callable[..., Any]:
    def call(M: AnyArray, *sides: AnyArray, **options: Any) -> Any:
        if namespace(M, *sides) is np:
            return in_numpy(M, *sides, **options)
        return (compiled if WAITS_FOR_THREADS else in_jax)(M, *sides, **options)

    @eqx.filter_jit
    def compiled(M: AnyArray, *sides: AnyArray, **options: Any) -> Any:
        if M.ndim > 2:
            return jax.vmap(lambda *each: compiled(*each, **options))(M, *sides)
        work = svd_work(*M.shape) + sum(len(M) * side.size for side in sides)
        return memberwise(lambda: in_jax(M, *sides, **options), work)

    return call


cholesky = _guarded(jnp.linalg.cholesky, np.linalg.cholesky)
eigh = _guarded(jnp.linalg.eigh, np.linalg.eigh)
eigvalsh = _guarded(jnp.linalg.eigvalsh, np.linalg.eigvalsh)
inv = _guarded(jnp.linalg.inv, np.linalg.inv)
qr = _guarded(jnp.linalg.qr, np.linalg.qr)
solve = _guarded(jnp.linalg.solve, np.linalg.solve)
solve_triangular = _guarded(jax.scipy.linalg.solve_triangular, scipy.linalg.solve_triangular)
svd = _guarded(jnp.linalg.svd, np.linalg.svd)
svdvals = _guarded(jnp.linalg.svdvals, np.linalg.svdvals)


def svd_pinv(A: Inexact[Array, "m n"], rtol: float) -> Inexact[Array, "n m"]:
    """A⁺ by the SVD, for the layers under `pinv`."""
    U, sigma, Vh = svd(jnp.where(jnp.isfinite(A), A, 0), full_matrices=False)  # inf can hang it
    kept = jnp.where(sigma > rtol * sigma[0], sigma, 0)
    return adjoint(Vh) * safe_divide(1, kept)[None, :] @ adjoint(U)
