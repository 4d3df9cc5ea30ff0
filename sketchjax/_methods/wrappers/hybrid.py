"""NS-SATAX and NS-SAXAS: cheap sketched steps first, then Newton-Schulz."""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int, PRNGKeyArray, PyTree

from sketchjax._arguments import positive_integer
from sketchjax._linalg import adjoint, control, norm, safe_divide
from sketchjax._methods.newton_schulz import NewtonSchulz
from sketchjax._methods.projections.satax import SATAX
from sketchjax._methods.projections.xaats import XAATS
from sketchjax._operands import Matrix, dense
from sketchjax._protocol import Wrapper, safe_start, stepping


class HybridState(NamedTuple):
    X: Inexact[Array, "n m"]
    inner: PyTree
    steps: Int[Array, ""]


def _safe_for_newton(X: Array, A: Matrix) -> Array:
    """A start from which Newton-Schulz must converge, however far off X is.

    With T = XA, it turns T into T*T/‖T*T‖_F + A*A/‖A‖_F², halved: Hermitian, and in (0, 1].
    """
    if A.shape[0] < A.shape[1]:
        return adjoint(_safe_for_newton(adjoint(X), adjoint(A)))
    T = X @ A
    return (safe_divide(1, norm(adjoint(T) @ T)) * adjoint(T) @ X + safe_start(A)) / 2


def _norm_of_product(X: Array, A: Matrix) -> Array:
    """‖XA‖_F, with no n×n array for a wide A."""
    if A.shape[0] >= A.shape[1]:
        return norm(X @ A)
    return jnp.sqrt(jnp.abs(jnp.vdot(adjoint(X) @ X, A @ adjoint(dense(A)))))


class Hybrid(Wrapper):
    """One effective pass of a sketched method, and `NewtonSchulz` from there.

    Each step of SATAX or XAATS multiplies the error in XA by a projector, so Newton's starting
    condition survives and X is handed over as it is. Other methods' iterates are first made safe.

    Attributes:
        method: The sketched method, such as `SATAX(sketch)` or `SAXAS(sketch)`.
        switch: The number of sketched steps; by default ⌈n/τ⌉, for S of shape n×τ.
        rescale: Follow the paper: divide X by ‖XA‖_F, then take plain steps. This can diverge.
    """

    switch: int | None = eqx.field(static=True, default=None, kw_only=True)
    rescale: bool = eqx.field(static=True, default=False, kw_only=True)
    takes_rhs: ClassVar[None] = None
    is_linear: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if self.switch is not None:
            positive_integer(self.switch, "switch")
        if self.method.converges_to != "pseudoinverse":
            raise TypeError("Hybrid needs a method that converges to A⁺, such as SATAX or SAXAS.")

    def state_from(self, X: Array, A: Matrix) -> HybridState:
        return HybridState(X, self.method.init(A, X), jnp.int32(0))

    def _switch(self, A: Matrix) -> int:
        return self.switch or math.ceil(self.steps_per_pass(A))

    def _hand_over(self, X: Array, A: Matrix) -> Array:
        if self.rescale:
            return X * safe_divide(1, _norm_of_product(X, A))
        return X if isinstance(self.method, SATAX | XAATS) else _safe_for_newton(X, A)

    @stepping
    def step(self, key: PRNGKeyArray, state: HybridState, A: Matrix) -> HybridState:
        X, inner, steps = state

        def sketched() -> HybridState:
            after = self.method.step(key, inner, A)
            return HybridState(self.method.value(after), after, steps + 1)

        def newton() -> HybridState:
            start = control.cond(steps == self._switch(A), lambda: self._hand_over(X, A), lambda: X)
            after = NewtonSchulz(plain=self.rescale).step(key, start, A)
            return HybridState(after, inner, steps + 1)

        return control.cond(steps < self._switch(A), sketched, newton)

    def step_flops(self, A: Matrix, step: int) -> float:
        return (self.method if step < self._switch(A) else NewtonSchulz()).step_flops(A, step)
