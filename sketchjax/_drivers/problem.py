"""What both drivers do before the first step and after the last."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int, PyTree

from sketchjax._derivative import frozen
from sketchjax._methods.base import Method, as_iterate, as_method
from sketchjax._operands import Matrix, as_matrix, finite_part, require_memory, safe_scale, scaled
from sketchjax._status import Status, first_failure


class Solution(eqx.Module):
    """The result of `run` or `converge`.

    Attributes:
        value: The last iterate, or NaN if the input was refused.
        status: A `Status`.
        steps: The steps taken.
        residual: ‖AXA − A‖_F / ‖A‖_F at `value`; for `RangeProjection`, ‖XA − A‖_F / ‖A‖_F.
        history: What `record` returned after each step, stacked; otherwise None.
    """

    value: Inexact[Array, "n m"]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    residual: Float[Array, ""]
    history: PyTree = None


def as_inputs(A: Any, method: Any, x0: Any) -> tuple[Matrix, Method, Array | None]:
    """The user's arguments, converted and checked for what is visible before tracing."""
    A, method = as_matrix(A), as_method(method)
    require_memory(method._goal.shape(A), A.dtype, "The iterate")
    return A, method, None if x0 is None else as_iterate(x0, A, "x0", method._goal)


class Problem(eqx.Module):
    """A finite A of safe scale, with the method and the start that go with it."""

    A: Matrix
    method: Method
    x0: Array | None
    unscale: Float[Array, ""]  # turns an iterate for this A into one for the user's
    status: Int[Array, ""]

    def __init__(self, A: Matrix, method: Method, x0: Array | None) -> None:
        scale, finite = safe_scale(A)
        self.unscale = scale**-method._goal.degree
        if x0 is not None:
            finite &= jnp.isfinite(x0).all()
            x0 = jnp.where(finite, x0, 0) / self.unscale
        self.A, self.x0 = scaled(finite_part(A), scale), x0
        self.method = method._prepare(self.A)
        self.status = jnp.where(finite, self.method._admit(frozen(self.A)), Status.nonfinite_input)

    @property
    def admitted(self) -> Bool[Array, ""]:
        return self.status == Status.success

    @property
    def empty(self) -> bool:
        return 0 in self.A.shape

    def iterate(self, state: PyTree) -> Array:
        """The iterate that a state holds, for this A."""
        X = self.method.value(state)
        shape = self.method._goal.shape(self.A)
        if X.shape != shape:
            raise ValueError(f"The method's iterate must have shape {shape}, got {X.shape}.")
        return X

    def solution(
        self, X: Array, status: Array, steps: Array, residual: Array, history: PyTree = None
    ) -> Solution:
        """The result in the user's scale, with refused input and overflow accounted for."""
        value = X * self.unscale
        status = first_failure(
            (~self.admitted, self.status),
            (~jnp.isfinite(jax.lax.stop_gradient(value)).all(), Status.diverged),
            (True, status),
        )
        value, residual = (jnp.where(self.admitted, part, jnp.nan) for part in (value, residual))
        return Solution(value, status, jnp.where(self.admitted, steps, 0), residual, history)
