"""One matrix from input to result: scaling, orientation, status and the result's form."""

import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from sketchjax._derivative import frozen
from sketchjax._linalg import adjoint, eps, is_traced
from sketchjax._operands import (
    Matrix,
    Operator,
    View,
    asymmetry,
    dense,
    for_products,
    safe_scale,
)
from sketchjax._pseudoinverse import subspace
from sketchjax._pseudoinverse.control import branch, stage
from sketchjax._pseudoinverse.inverse import Inverse, Route
from sketchjax._pseudoinverse.routes import Routes, is_small, svd_only
from sketchjax._status import Status, first_failure


class Form(enum.Enum):
    """How A⁺ is wanted."""

    dense = enum.auto()
    factors = enum.auto()  # an `Inverse` of two arrays, for scale·A
    products = enum.auto()  # the same, but a factor may be an operator or None


class Options(NamedTuple):
    form: Form
    hermitian: bool
    max_rank: int | None


class Result(NamedTuple):
    value: Any  # NaN if dense and failed; factors are finite whatever the status
    scale: Float[Array, ""]
    rank: Int[Array, ""]
    status: Int[Array, ""]
    route: Int[Array, ""]


@stage
def _inspect(A: Matrix, rtol: Array, hermitian: bool) -> tuple[Array, Array, Array, Array]:
    """(scale, status, whether to go on, whether A differs from A* by more than rounding)."""
    scale, finite = safe_scale(A)
    skew = asymmetry(View(A, scale)) if hermitian else jnp.zeros_like(scale)
    status = first_failure(
        (~finite, Status.nonfinite_input),
        (~(rtol >= 0), Status.invalid_input),
        (skew > eps(A) ** 0.5, Status.not_hermitian),
    )
    return scale, status, status == Status.success, skew > 8 * eps(A)


@stage
def hermitian_part(A: Matrix) -> Matrix:
    return A if isinstance(A, Operator) else A / 2 + adjoint(A) / 2


@stage
def _multiply(X: Inverse, scale: Array | None) -> Array:
    product: Any = X.left if X.right is None else adjoint(X.right)
    if X.left is not None and X.right is not None:
        product = X.left @ product
    return product if scale is None else product * scale


@stage
def _arrays(X: Inverse, width: int | None) -> Inverse:
    """X with both factors as arrays, padded with zero columns to `width`."""
    known = X.right if X.left is None else X.left
    assert known is not None
    k = known.shape[1]

    def array(M: Matrix | None) -> Array:
        M = jnp.eye(k, dtype=known.dtype) if M is None else dense(M)
        return jnp.pad(M, ((0, 0), (0, (width or k) - k)))

    return Inverse(array(X.left), array(X.right))


def _solve(A: Matrix, rtol: Array, seed: Array, options: Options) -> Result:
    form, hermitian, max_rank = options
    (m, n), width = A.shape, min(*A.shape, max_rank or min(A.shape))
    scale, status, admitted, skewed = _inspect(A, rtol, hermitian)
    traced = is_traced(admitted)
    rescale = scale if traced or float(scale) != 1 else None  # spares a pass over the result

    def finish(X: Inverse, rank: Array, route: Route, status: Array = status) -> Result:
        X = X if m >= n else X.H
        if form is Form.dense:
            value: Any = _multiply(X, rescale)
        elif traced or form is Form.factors:
            value = _arrays(X, width if traced else None)  # traced branches share one shape
        else:
            value = X
        return Result(value, scale, rank, status, jnp.int32(route))

    def nothing() -> Result:
        value: Any = Inverse(jnp.zeros((n, width), A.dtype), jnp.zeros((m, width), A.dtype))
        if form is Form.dense:
            value = jnp.full((n, m), jnp.nan, A.dtype)
        return Result(value, scale, jnp.int32(0), status, jnp.int32(Route.none))

    def compute() -> Result:
        M = hermitian_part(A) if hermitian and (traced or skewed) else A
        unit = View(M if traced else for_products(M), rescale)
        tall = unit if m >= n else adjoint(unit)
        if max_rank is None:
            return Routes(tall, rtol, seed, hermitian, finish).solve()
        X, rank, status = subspace.solve(tall, rtol, seed, width)
        return finish(X, rank, Route.subspace, status)

    return branch(admitted, compute, nothing) if width else nothing()


@eqx.filter_jit
def _solve_traced(A: Matrix, rtol: Array, seed: Array, options: Options) -> Result:
    if svd_only(A.shape, options.hermitian) and options.max_rank is None:
        return _solve(A, rtol, seed, options)
    # A batched `cond` runs both branches, so a batch goes through one matrix at a time.
    arrays, rest = eqx.partition(A, eqx.is_array)

    @jax.custom_batching.sequential_vmap
    def one(arrays: Matrix, rtol: Array, seed: Array) -> Result:
        return _solve(eqx.combine(arrays, rest), rtol, seed, options)

    return one(arrays, rtol, seed)


def solve(A: Matrix, rtol: Array, seed: Array, options: Options) -> Result:
    """A⁺ in the form asked for, with no derivative."""
    A, rtol = frozen((A, rtol))
    traced = is_traced((A, rtol, seed))
    return (_solve_traced if traced or is_small(A.shape) else _solve)(A, rtol, seed, options)
