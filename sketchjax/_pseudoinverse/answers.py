"""pinv and factor."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Inexact, PRNGKeyArray
from scipy.sparse.linalg import LinearOperator

from sketchjax._linalg import is_traced, seed_of
from sketchjax._operands import Matrix, as_matrix, as_operand, compiler_placed, in_jax
from sketchjax._pseudoinverse.derivative import Known, differentiable
from sketchjax._pseudoinverse.dispatch import for_each, on_host, placed, runs_at_once, traced_solve
from sketchjax._pseudoinverse.factorization import Factorization
from sketchjax._pseudoinverse.factors import Factors
from sketchjax._pseudoinverse.settings import Settings, is_default_cutoff, options_for
from sketchjax._pseudoinverse.solve import Form, Options, Result, hermitian_part


def _pinv(A: Matrix, settings: Settings, seed: Array, _: None, options: Options) -> Array:
    (X,), scale, rank, _, _ = traced_solve(A, settings.filter(), seed, None, options)
    if not is_traced((A, settings.damping)):
        return X
    A = hermitian_part(A) if options.hermitian else A
    return differentiable(X, A, settings.damping, None, Known(None, None, scale, rank))


def _factorization(
    A: Matrix, result: Result, settings: Settings, options: Options
) -> Factorization:
    factors, scale, rank, status, route = result
    damping = None if settings.damping is None else jnp.asarray(settings.damping)
    kind = options.hermitian, options.max_rank is not None
    return Factorization(rank, status, route, A, Factors(*factors), scale, damping, *kind)


def traced_factor(
    A: Matrix, settings: Settings, seed: Array, _: None, options: Options
) -> Factorization:
    result = traced_solve(A, settings.filter(), seed, None, options)
    return _factorization(A, result, settings, options)


@compiler_placed
def pinv(
    A: Any = None,
    rtol: ArrayLike | None = None,
    hermitian: bool = False,
    *,
    key: PRNGKeyArray | None = None,
    rcond: ArrayLike | None = None,
    atol: ArrayLike = 0,
    damping: ArrayLike = 0,
    a: Any = None,
) -> Inexact[Array, "... n m"]:
    """The Moore-Penrose pseudoinverse; a replacement for `jnp.linalg.pinv`.

    The result is within 100·max(κ, 10)·eps of the SVD's at the same cut-off. It is NaN where
    `factor` would report a failure, as for non-finite input.

    Args:
        A: An array of shape (..., m, n), a sparse matrix or an operator.
        rtol: Singular values up to `atol + rtol·σ₁` count as zero; 4·sqrt(m + n)·eps by default.
            Like `atol` and `damping`, it may be traced, and may hold one value for each matrix.
        hermitian: Use the Hermitian part of A. The result is NaN if A is further than √eps
            from it.
        key: Seeds the sketches. The default is fixed, and the choice affects rounding only.
        rcond: Another name for `rtol`.
        atol: The absolute part of the cut-off.
        damping: λ, for (A*A + λI)⁻¹A*: each kept value σ gives σ/(σ² + λ). It is differentiable.
        a: Another name for `A`.

    Returns:
        A⁺, of shape (..., n, m) and at least 32 bits.

    Examples:
        >>> sj.pinv([[1.0, 1.0], [1.0, 1.0]]).round(6).tolist()
        [[0.25, 0.25], [0.25, 0.25]]
    """
    if A is not None and a is not None:
        raise TypeError("A and a are the same argument. Pass only one.")
    A = as_operand(a if A is None else A, batched=True)
    settings = Settings.of(A, rtol, rcond, atol, damping)
    options = options_for(A, Form.dense, hermitian, None, is_default_cutoff(rtol, rcond, atol))
    if runs_at_once(A, settings, key):
        return placed(on_host(A, settings.filter(), seed_of(key), None, options).value[0], A)
    return for_each(_pinv, in_jax(A), settings, seed_of(key), None, options)


def pinv_report(A: Any, rtol: float | None, hermitian: bool) -> Result:
    """What a direct call of `pinv` computes for one matrix, with its rank, status and route."""
    A = as_operand(A)
    cut, seed = Settings.of(A, rtol, None, 0, 0).filter(), seed_of(None)
    options = options_for(A, Form.dense, hermitian, None, rtol is None)
    if runs_at_once(A):
        return on_host(A, cut, seed, None, options)
    return traced_solve(in_jax(A), cut, seed, None, options)


@compiler_placed
def factor(
    A: Any,
    rtol: ArrayLike | None = None,
    hermitian: bool = False,
    *,
    key: PRNGKeyArray | None = None,
    max_rank: int | None = None,
    atol: ArrayLike = 0,
    damping: ArrayLike = 0,
) -> Factorization:
    """A⁺ as two factors, with the rank and a status.

    Args:
        A: An array of shape (..., m, n), a sparse matrix or an operator.
        rtol: The cut-off relative to σ₁, as in `pinv`.
        hermitian: As in `pinv`.
        key: As in `pinv`.
        max_rank: A bound on the rank. Memory is then O((m + n)·max_rank), and A is used only
            through products. Without it the factors have min(m, n) columns, except that a direct
            call on a CPU gives about as many as a low rank needs.
        atol: As in `pinv`.
        damping: As in `pinv`.

    Examples:
        >>> F = sj.factor(jnp.ones((3, 2)))
        >>> int(F.rank), (F @ jnp.array([2.0, 2.0, 2.0])).round(6).tolist()
        (1, [1.0, 1.0])
    """
    given, A = A, as_matrix(A, batched=True)
    settings = Settings.of(A, rtol, None, atol, damping)
    options = options_for(A, Form.factors, hermitian, max_rank, is_default_cutoff(rtol, None, atol))
    operand = as_operand(given) if isinstance(given, LinearOperator) else A
    if not runs_at_once(operand, settings, key):
        return for_each(traced_factor, A, settings, seed_of(key), None, options)
    options = options._replace(form=Form.compact if A.ndim == 2 else Form.factors)
    result = on_host(operand, settings.filter(), seed_of(key), None, options)
    return _factorization(A, placed(result, A), settings, options)
