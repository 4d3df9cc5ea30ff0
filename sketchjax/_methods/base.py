"""What the drivers and `rates` ask of a method."""

import abc
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact, Int, PRNGKeyArray, PyTree

from sketchjax._linalg import adjoint, eps, norm, safe_divide, unit_scale
from sketchjax._methods.goals import Goal, Pseudoinverse
from sketchjax._operands import (
    Matrix,
    as_array,
    asymmetry,
    dense,
    require_square,
)
from sketchjax._status import Status, first_failure


class Method(eqx.Module):
    """An iteration towards A⁺. Subclass it and define `init` and `step` to add your own.

    The drivers also take any other object with those two methods. They pass A as a JAX array,
    or for sparse and matrix-free input as an operator with `shape`, `dtype`, `@`, `.T` and
    `.conj()`. An A of extreme magnitude arrives rescaled by a power of two.
    """

    _goal: ClassVar[Goal] = Pseudoinverse()
    _nonlinear: ClassVar[bool] = False  # tells `rates` not to look for a linear error map

    @abc.abstractmethod
    def init(self, A: Matrix, x0: Inexact[Array, "n m"] | None = None) -> PyTree:
        """The first state: from `x0`, or from the method's own start if that is None."""

    @abc.abstractmethod
    def step(self, key: PRNGKeyArray, state: PyTree, A: Matrix) -> PyTree:
        """The next state, with the same shapes and dtypes."""

    def value(self, state: PyTree) -> Inexact[Array, "n m"]:
        """The iterate X that a state holds: by default the state itself, or its field `X`."""
        X: Any = state.get("X") if isinstance(state, dict) else getattr(state, "X", state)
        if not eqx.is_array(X):
            raise TypeError(
                f"Cannot find the iterate in a state of type {type(state).__name__}. Use the "
                "array X as the state, give the state a field X, or define value(state)."
            )
        return X

    def _prepare(self, A: Matrix) -> Self:
        """This method with any work that depends on A alone done. Raises if A cannot fit it."""
        return self

    def _admit(self, A: Matrix) -> Int[Array, ""]:
        """Success, or the status that says why the values of A rule this method out."""
        return first_failure()

    def _flops(self, A: Matrix, step: int) -> float:
        """The leading terms of a step's multiplications and additions; NaN if unknown."""
        return math.nan

    def _pass_length(self, A: Matrix) -> float:
        """The steps whose sketches add up to the size of A; as for τ = 1 if unknown."""
        return A.shape[1]

    def _verify(self, X: Array, A: Matrix) -> Int[Array, ""]:
        """Success, or the status that says why a small residual at X is not to be believed."""
        return first_failure()


class _Adapter(Method):
    """Any object with `init` and `step`, as a `Method`."""

    inner: Any

    def init(self, A: Matrix, x0: Array | None = None) -> PyTree:
        return self.inner.init(A, x0)

    def step(self, key: PRNGKeyArray, state: PyTree, A: Matrix) -> PyTree:
        return self.inner.step(key, state, A)

    def value(self, state: PyTree) -> Array:
        return getattr(self.inner, "value", super().value)(state)


def as_method(method: Any) -> Method:
    """`method` with the defaults of `Method` filled in, or an error that says what it lacks."""
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an instance: write {method.__name__}().")
    if not all(callable(getattr(method, name, None)) for name in ("init", "step")):
        raise TypeError(
            "method must have init(A, x0) and step(key, state, A), as sketchjax.SATAX() does; "
            f"got {type(method).__name__}."
        )
    return _Adapter(method)


def as_iterate(X: Any, A: Matrix, name: str, goal: Goal = Method._goal) -> Array:
    """X in A's dtype, with its shape checked."""
    X = as_array(X, name)
    if X.shape != goal.shape(A):
        raise ValueError(
            f"{name} must have shape {goal.shape(A)} for an A of shape {A.shape}, got {X.shape}."
        )
    if jnp.iscomplexobj(X) and not jnp.issubdtype(A.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex but A is real. Cast A, or pass {name}.real.")
    return X.astype(A.dtype)


def safe_start(A: Matrix) -> Inexact[Array, "n m"]:
    """A*/‖A‖_F²: in the right ranges, closer to A⁺ than zero is, and safe for Newton-Schulz."""
    M = dense(A)
    scale = unit_scale(M)
    M = M * scale
    return adjoint(M) * safe_divide(1, norm(M) ** 2) * scale


def not_hermitian(A: Matrix, user: str) -> tuple[Bool[Array, ""], Status]:
    """The check, for `first_failure`, of something that needs a Hermitian A."""
    require_square(A, user)
    return asymmetry(A) > eps(A) ** 0.5, Status.not_hermitian
