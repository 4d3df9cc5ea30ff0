"""The paper's two steps as plain functions of arrays."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, PRNGKeyArray

from sketchjax._linalg import compiled
from sketchjax._methods.projections.satax import SATAX
from sketchjax._methods.projections.saxas import SAXAS
from sketchjax._operands import (
    Matrix,
    MatrixLike,
    Values,
    View,
    as_array,
    as_matrix,
    compiler_placed,
    safe_scale,
)
from sketchjax._protocol import SketchAndProject, as_iterate, as_sketch
from sketchjax._status import Status
from sketchjax.sketches import Sketch


@compiled
def _step(method: SketchAndProject, key: PRNGKeyArray, X: Array, A: Matrix) -> Array:
    if isinstance(A, jax.Array):  # promoting keeps X's dtype, as a scan needs, unless A is wider
        A = A.astype(jnp.result_type(X, A))
    X = as_iterate(X, A, "X", A.shape[::-1])
    admitted = method.input_status(View(A, safe_scale(A).scale)) == Status.success
    if not X.size:
        return X
    return method.step(key, X, A) * jnp.where(admitted, 1, jnp.nan).astype(X.dtype)


@compiler_placed
def satax_step(
    key: PRNGKeyArray, X: Values, A: MatrixLike, sketch: Sketch | None = None
) -> Inexact[Array, "n m"]:
    """One jitted step of SATAX: X − A*AS (S*A*AA*AS)⁺ S*A* (AX − I).

    Args:
        key: Draws the n×τ sketch S.
        X: The n×m iterate. Zero or a multiple of A* is a start that leads to A⁺.
        A: An m×n matrix.
        sketch: The distribution of S; `Uniform(⌈√n⌉)` by default.

    Returns:
        The next iterate.

    Examples:
        >>> A = jnp.array([[1.0, 0.0], [0.0, 2.0], [0.0, 0.0]])
        >>> X = sj.satax_step(jax.random.key(0), jnp.zeros((2, 3)), A)
        >>> bool(jnp.allclose(X, jnp.array([[1, 0, 0], [0, 0.5, 0]])))
        True
    """
    return _step(SATAX(as_sketch(sketch)), key, as_array(X, "X"), as_matrix(A))


@compiler_placed
def saxas_step(
    key: PRNGKeyArray, X: Values, A: MatrixLike, sketch: Sketch | None = None
) -> Inexact[Array, "n n"]:
    """One jitted step of SAXAS: X + AS (S*A²S)⁺ S*(A − AXA)S (S*A²S)⁺ S*A.

    Args:
        key: Draws the n×τ sketch S.
        X: The n×n iterate. Zero or a multiple of A is a start that leads to A⁺.
        A: A Hermitian matrix. Any other gives NaN.
        sketch: The distribution of S; `Uniform(⌈√n⌉)` by default.

    Returns:
        The next iterate.
    """
    return _step(SAXAS(as_sketch(sketch)), key, as_array(X, "X"), as_matrix(A))
