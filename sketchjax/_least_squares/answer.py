"""lstsq: its arguments and its result."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int, PRNGKeyArray

from sketchjax._arguments import flag
from sketchjax._least_squares.derivative import SOLVER, solution
from sketchjax._least_squares.scaling import column_norms, rescaled, root_weights
from sketchjax._linalg import default_rtol, eps, namespace, seed_of
from sketchjax._operands import as_operand, as_values, compiler_placed, fits_memory, in_jax
from sketchjax._operands.values import exact_values, working_dtype
from sketchjax._pseudoinverse.factorization import as_columns, folded
from sketchjax._pseudoinverse.primitive import on_host, placed, runs_at_once
from sketchjax._pseudoinverse.problem import Form, Options, Problem
from sketchjax._pseudoinverse.settings import (
    Settings,
    either_rtol,
    for_each,
    is_default_cutoff,
    options_for,
)
from sketchjax._status import Status

_SHORT_SIDE = 2048  # up to it, the Gram matrix of a sparse A costs less than most iterations
_ENTRIES = 2**28  # of the largest dense array to compile into a program that may not need it


class Fit(NamedTuple):
    """What `lstsq` returns with `full_output=True`."""

    value: Inexact[Array, "..."]
    residual: Float[Array, "..."]
    rank: Int[Array, "..."]
    status: Int[Array, "..."]
    route: Int[Array, "..."]


def _options(A: Any, settings: Settings, max_rank: Any, cuts: bool, at_once: bool) -> Options:
    """A large sparse or matrix-free A is iterated on, unless a cut-off asks for more than that."""
    m, n = A.shape[-2:]
    small = min(m, n) <= _SHORT_SIDE and m * n <= _ENTRIES
    fits = fits_memory((m, n), A.dtype)
    if isinstance(A, np.ndarray | jax.Array) or max_rank is not None or small or (cuts and fits):
        return options_for(A, Form.solution, settings, False, max_rank)
    direct = fits_memory((4, m, n), A.dtype) if at_once else m * n <= _ENTRIES
    return Options(Form.solution, eps(A), default_rtol(A), min(m, n), iterate=True, direct=direct)


def _own_rtol(given: Any, A: Any) -> float:
    """The default cut-off follows the precision that A came in, not that of a promotion."""
    dtype = getattr(given, "dtype", None)
    if not isinstance(dtype, np.dtype) or not jnp.issubdtype(dtype, jnp.inexact):
        return default_rtol(A)
    return max(default_rtol(A), default_rtol(jax.ShapeDtypeStruct(A.shape, working_dtype(dtype))))


def _lengths(R: Any) -> Any:
    """The 2-norm of each column."""
    return namespace(R).where((R != 0).any(axis=-2), column_norms(R), 0)


@compiler_placed
def lstsq(
    A: Any,
    b: Any,
    rtol: ArrayLike | None = None,
    *,
    key: PRNGKeyArray | None = None,
    max_rank: int | None = None,
    rcond: ArrayLike | None = None,
    atol: ArrayLike = 0,
    damping: ArrayLike = 0,
    weights: Any = None,
    equilibrate: bool = False,
    full_output: bool = False,
) -> Any:
    """A⁺b, the least-squares solution of least norm, without forming A⁺.

    It minimises Σ wᵢ|rᵢ|² + λ‖x‖² for r = b − Ax, and is backward stable. A and b are promoted
    together. A large sparse or matrix-free A is solved by an iteration.

    Args:
        A: An array of shape (..., m, n), a sparse matrix or an operator.
        b: Of shape (m,) or (..., m, k), or (..., m) with one axis fewer than A. Its batch axes
            broadcast against A's.
        rtol: The cut-off relative to σ₁, as in `pinv`.
        key: As in `pinv`.
        max_rank: As in `factor`.
        rcond: Another name for `rtol`.
        atol: As in `pinv`.
        damping: λ, as in `pinv`.
        weights: w, of shape (..., m). A row of weight zero is ignored, even if it holds NaN.
        equilibrate: Scale the columns to norm 1 first. The cut-off, the damping and the least
            norm then apply to the scaled problem.
        full_output: Return a named tuple with the solution as `value`, the 2-norm of each
            column's weighted `residual`, the `rank` (−1 after an iteration), a `status` and
            the `route`.

    Returns:
        The solution, which is NaN after a failure.

    Examples:
        >>> sj.lstsq([[1.0], [1.0]], [1.0, 3.0]).round(6).tolist()
        [2.0]
        >>> fit = sj.lstsq([[1.0], [1.0]], [1.0, 3.0], weights=[3, 1], full_output=True)
        >>> fit.value.round(6).tolist(), round(float(fit.residual) ** 2, 4)
        ([1.5], 3.0)
    """
    equilibrate, full_output = flag(equilibrate, "equilibrate"), flag(full_output, "full_output")
    given, A = A, as_operand(A, exact_values(b, "b").dtype, batched=True)
    default, m = _own_rtol(given, A), A.shape[-2]
    B, vector = as_columns(as_values(b, "b", A.dtype), A.shape, "b")
    valid: Any = True
    if weights is not None:
        roots, valid = root_weights(weights, m, A.dtype)
        A, B = rescaled(A, roots, 0), rescaled(B, roots, 0)
    if equilibrate:
        norms = column_norms(A)
        A = rescaled(A, 1 / norms, 1)

    own = A.shape[:-2]
    B, restore = folded(B, own, jnp.broadcast_shapes(own, B.shape[:-2]))
    split = B.dtype.kind == "c" and A.dtype.kind != "c"  # a real A need not become complex
    sides = namespace(B).concatenate([B.real, B.imag], axis=-1) if split else B
    sides = sides.astype(A.dtype)
    rtol = either_rtol(rtol, rcond)
    settings = Settings.of(A, default if rtol is None else rtol, atol, damping, None)
    cuts = not is_default_cutoff(rtol, atol)
    at_once = runs_at_once(A, sides, settings, key, valid)
    options = _options(A, settings, max_rank, cuts, at_once)._replace(rounding=default)
    if at_once:
        problem = Problem(A, settings.filter(), seed_of(key), sides)
        x, *_, rank, status, route, _ = on_host(
            SOLVER, problem, options._replace(review=not equilibrate)
        )
    else:
        A, sides = in_jax(A), jnp.asarray(sides)
        x, rank, status, route = for_each(solution, A, settings, seed_of(key), sides, options)

    xp = namespace(x)
    x = x[..., : B.shape[-1]] + 1j * x[..., B.shape[-1] :] if split else x
    if valid is not True and not at_once:
        valid = xp.broadcast_to(valid, own)
        x = xp.where(xp.broadcast_to(valid[..., None, None], x.shape), x, xp.nan)
        status = xp.where(valid, status, xp.int32(Status.invalid_input))
    value = restore(
        rescaled(x, 1 / (np.asarray(norms) if at_once else norms), 0) if equilibrate else x
    )
    result: Any = value[..., 0] if vector else value
    if full_output:
        broken = (status == Status.success) & ~xp.isfinite(xp.asarray(B)).all(axis=(-2, -1))
        status = xp.where(broken, xp.int32(Status.nonfinite_input), status)
        image = (np.asarray(A) if at_once and isinstance(A, jax.Array) else A) @ x
        residual = restore(_lengths(xp.asarray(B) - xp.asarray(image))[..., None, :])[..., 0, :]
        result = Fit(result, residual[..., 0] if vector else residual, rank, status, route)
    return placed(result, A) if at_once else result
