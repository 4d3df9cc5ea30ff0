"""pinv, factor and lstsq: arguments, batches and derivatives."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact, PRNGKeyArray

from sketchjax._derivative import along, as_factors, as_pseudoinverse, perturbed
from sketchjax._linalg import adjoint, default_rtol, is_traced, precise, seed_of
from sketchjax._operands import (
    Matrix,
    Operator,
    View,
    as_matrix,
    compiler_placed,
    finite_part,
    require_memory,
    require_square,
)
from sketchjax._pseudoinverse.factorization import Factorization, as_columns, unless_failed
from sketchjax._pseudoinverse.inverse import Inverse
from sketchjax._pseudoinverse.routes import is_small
from sketchjax._pseudoinverse.solve import Form, Options, Result, hermitian_part, solve
from sketchjax.sketches._base import positive_integer

_T = TypeVar("_T")


def _cutoffs(A: Matrix, rtol: Any) -> Any:
    """One cut-off for each matrix of the batch, checked now unless it is traced."""
    rtol = default_rtol(A) if rtol is None else rtol
    xp: Any = jnp if is_traced(rtol) else np
    if xp.asarray(rtol).dtype.kind not in "iuf":
        raise TypeError(f"rtol must be a real number, got {rtol!r}.")
    rtol = xp.asarray(rtol, jnp.finfo(A.dtype).dtype)
    if xp is np and not (rtol >= 0).all():
        raise ValueError(f"rtol must not be negative or NaN, got {rtol}. None gives the default.")
    try:
        return xp.broadcast_to(rtol, A.shape[:-2])
    except ValueError:
        raise ValueError(
            f"rtol of shape {rtol.shape} does not fit an A of shape {A.shape}. "
            "Give one number, or one for each matrix."
        ) from None


def _options(A: Matrix, form: Form, hermitian: Any, max_rank: Any = None) -> Options:
    if not isinstance(hermitian, bool | np.bool_ | int):
        raise TypeError(f"hermitian must be True or False (static under jit), got {hermitian!r}.")
    if hermitian:
        require_square(A, "hermitian=True")
    *batch, m, n = A.shape
    if max_rank is None:
        require_memory((*batch, n, m), A.dtype, "The pseudoinverse")
    else:
        max_rank = positive_integer(max_rank, "max_rank")
        require_memory((*batch, m + n, min(m, n, max_rank)), A.dtype, "A factorisation")
    return Options(form, bool(hermitian), max_rank)


@functools.partial(jax.jit, static_argnums=(0, 3))  # a tenth of filter_jit's cost for each call
def _batched(function: Callable[..., _T], arrays: tuple, seed: Array, options: Options) -> _T:
    def one(*arrays: Array) -> _T:
        return function(*arrays, seed, options)

    for _ in arrays[0].shape[:-2]:
        one = jax.vmap(one)
    return one(*arrays)


def _each(function: Callable[..., _T], arrays: tuple, key: Any, options: Options) -> _T:
    """function(*arrays, seed, options) for each matrix of the batch in `arrays[0]`."""
    seed = seed_of(key)
    A = arrays[0]
    if isinstance(A, Operator) or (A.ndim == 2 and not is_small(A.shape)):
        return function(*arrays, seed, options)
    return _batched(function, arrays, seed, options)


def _pinv(A: Matrix, rtol: Array, seed: Array, options: Options) -> Array:
    X = solve(A, rtol, seed, options).value
    if not is_traced(A):
        return X
    return as_pseudoinverse(hermitian_part(A) if options.hermitian else A, X)


def _factor(A: Matrix, rtol: Array, seed: Array, options: Options) -> Factorization:
    X, scale, rank, status, route = solve(A, rtol, seed, options)
    L, R = X.left, X.right
    if is_traced(A):
        L, R = as_factors(View(hermitian_part(A) if options.hermitian else A, scale), L, R)
    return Factorization(rank, status, route, A, L, R, scale)


@eqx.filter_custom_jvp
@precise
def _lstsq(A: Matrix, B: Array, rtol: Array, seed: Array, options: Options) -> Array:
    X, scale, _, status, _ = solve(A, rtol, seed, options)
    return unless_failed((X @ B) * scale, status)


@_lstsq.def_jvp
@precise
def _lstsq_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    # Differentiating the factors would cost O(mn·rank); this costs O(mn) for each column of b.
    (A, B, rtol, seed, options), (dA, dB, *_) = primals, tangents
    F = _factor(A, rtol, seed, options._replace(form=Form.factors))
    X, scale = Inverse(F._left, F._right), F._scale
    x = X @ B
    dx = jnp.zeros_like(x) if dB is None else X @ dB
    if perturbed(dA):
        unit = View(finite_part(A), scale)
        moved = along(lambda M: View(M, scale) @ x, A, dA)
        both = jnp.concatenate([B - unit @ x, X.H @ x], axis=1)
        pulled = along(lambda M: adjoint(View(M, scale)) @ both, A, dA)
        residual, outside = jnp.split(pulled, 2, axis=1)
        dx += outside + X @ (X.H @ residual - moved - unit @ outside)
    return unless_failed(x * scale, F.status), dx * scale


@compiler_placed
def pinv(
    A: Any,
    rtol: ArrayLike | None = None,
    hermitian: bool = False,
    *,
    key: PRNGKeyArray | None = None,
    rcond: ArrayLike | None = None,
) -> Inexact[Array, "... n m"]:
    """The Moore-Penrose pseudoinverse; a replacement for `jnp.linalg.pinv`.

    The result is within 100·max(κ, 10)·eps of the SVD's at the same cut-off. It is NaN where
    `factor` would report a failure, as for non-finite input.

    Args:
        A: An array of shape (..., m, n), a sparse matrix or an operator.
        rtol: Singular values up to `rtol·σ₁` count as zero; 4·sqrt(m + n)·eps by default. It
            may be traced, and may hold one value for each matrix.
        hermitian: Use the Hermitian part of A. The result is NaN if A is further than √eps
            from it.
        key: Seeds the sketches. The default is fixed, and the choice affects rounding only.
        rcond: Another name for `rtol`.

    Returns:
        A⁺, of shape (..., n, m) and at least 32 bits.

    Examples:
        >>> sj.pinv([[1.0, 1.0], [1.0, 1.0]]).round(6).tolist()
        [[0.25, 0.25], [0.25, 0.25]]
    """
    if rtol is not None and rcond is not None:
        raise ValueError("rtol and rcond are the same setting. Pass only rtol.")
    A = as_matrix(A, batched=True)
    cutoffs = _cutoffs(A, rcond if rtol is None else rtol)
    return _each(_pinv, (A, cutoffs), key, _options(A, Form.dense, hermitian))


def pinv_report(A: Any, rtol: float | None, hermitian: bool) -> Result:
    """What `pinv` computes for one matrix, with its rank, status and route."""
    A = as_matrix(A)
    return solve(A, _cutoffs(A, rtol), seed_of(None), _options(A, Form.dense, hermitian))


@compiler_placed
def factor(
    A: Any,
    rtol: ArrayLike | None = None,
    hermitian: bool = False,
    *,
    key: PRNGKeyArray | None = None,
    max_rank: int | None = None,
) -> Factorization:
    """A⁺ as two factors, with the rank and a status.

    Args:
        A: An array of shape (..., m, n), a sparse matrix or an operator.
        rtol: The cut-off relative to σ₁, as in `pinv`.
        hermitian: As in `pinv`.
        key: As in `pinv`.
        max_rank: A bound on the rank. Memory is then O((m + n)·max_rank), and A is used only
            through products. Without it the factors have min(m, n) columns under `jit`, and
            about as many as the rank outside it.

    Examples:
        >>> F = sj.factor(jnp.ones((3, 2)))
        >>> int(F.rank), (F @ jnp.array([2.0, 2.0, 2.0])).round(6).tolist()
        (1, [1.0, 1.0])
    """
    A = as_matrix(A, batched=True)
    options = _options(A, Form.factors, hermitian, max_rank)
    return _each(_factor, (A, _cutoffs(A, rtol)), key, options)


@compiler_placed
def lstsq(
    A: Any,
    b: Any,
    rtol: ArrayLike | None = None,
    *,
    key: PRNGKeyArray | None = None,
    max_rank: int | None = None,
) -> Inexact[Array, "..."]:
    """A⁺b, the least-squares solution of least norm, without forming A⁺.

    Args:
        A: An array of shape (..., m, n), a sparse matrix or an operator.
        b: Of shape (..., m) or (..., m, k).
        rtol: The cut-off relative to σ₁, as in `pinv`.
        key: As in `pinv`.
        max_rank: As in `factor`.

    Returns:
        The solution, or NaN where `factor` would report a failure.

    Examples:
        >>> sj.lstsq([[1.0], [1.0]], [1.0, 3.0]).round(6).tolist()
        [2.0]
    """
    A = as_matrix(A, batched=True)
    B, vector = as_columns(b, A, "b")
    options = _options(A, Form.products, False, max_rank)
    x = _each(_lstsq, (A, B, _cutoffs(A, rtol)), key, options)
    return x[..., 0] if vector else x
