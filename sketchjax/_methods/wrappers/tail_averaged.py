"""The mean of a method's late iterates (Polyak and Juditsky, 1992)."""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int, PRNGKeyArray, PyTree

from sketchjax._arguments import step_count
from sketchjax._operands import Matrix
from sketchjax._protocol import Phases, Wrapper, goal_of, phases_of, stepping


class TailState(NamedTuple):
    X: Inexact[Array, "n m"]
    inner: PyTree
    steps: Int[Array, ""]


class TailAveraged(Wrapper):
    """The mean of a method's iterates from step `start` on, and until then its latest iterate.

    On a noisy system `Kaczmarz` keeps moving about the solution. The mean of k late iterates has
    about 1/k of that squared error, and with a `Weighted(1)` sketch it tends to A⁺b. The status
    is still `inconsistent`. On a consistent system the mean only lags behind the iterates.

    Attributes:
        method: Any method, such as `Kaczmarz(sketch)`.
        start: How many steps are left out. The mean is that of `history[start:]` in a `run` of
            the method itself.
    """

    start: int = eqx.field(static=True, converter=lambda k: step_count(k, "start"))
    is_linear: ClassVar[bool] = False

    def state_from(self, X: Array, A: Matrix) -> TailState:
        return TailState(X, self.method.init(A, X), jnp.int32(0))

    def _absorbed(self, inner: PyTree, state: TailState) -> TailState:
        X, count = self.method.value(inner), state.steps + 1 - min(self.start, 2**31 - 1)
        mean = state.X + (X - state.X) / jnp.maximum(count, 1).astype(X.real.dtype)
        return TailState(jnp.where(count > 1, mean, X), inner, state.steps + 1)

    @stepping
    def step(self, key: PRNGKeyArray, state: TailState, A: Matrix) -> TailState:
        return self._absorbed(self.method.step(key, state.inner, A), state)

    def _phases(self, A: Matrix) -> Phases:
        draw, apply = phases_of(self.method, A)
        return Phases(draw, lambda drawn, state: self._absorbed(apply(drawn, state.inner), state))

    def step_flops(self, A: Matrix, step: int) -> float:
        return self.method.step_flops(A, step) + 3 * math.prod(goal_of(self).shape(A))
