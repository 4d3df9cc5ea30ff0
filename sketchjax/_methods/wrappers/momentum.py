"""Sketch-and-project with heavy-ball momentum (Loizou and Richtárik, 2020)."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact, Int, PRNGKeyArray

from sketchjax._arguments import in_range
from sketchjax._methods.projections.extended_kaczmarz import ExtendedKaczmarz
from sketchjax._operands import Matrix
from sketchjax._protocol import Method, MomentumForm, Wrapper, goal_of, stepping
from sketchjax._status import Status, first_failure


class MomentumState(NamedTuple):
    X: Inexact[Array, "n m"]
    previous: Inexact[Array, "n m"]


def require_plain(method: Method, user: str) -> None:
    if not method.is_linear or isinstance(method, Wrapper | ExtendedKaczmarz):
        raise TypeError(f"{user} needs a plain projection method, such as SATAX or SAXAS.")


def _beta(value: ArrayLike) -> Array:
    in_range(value, "beta", lambda x: 0 <= x < 1, "lie in [0, 1)")
    return jnp.asarray(value, float)


def _omega(value: ArrayLike) -> Array:
    in_range(value, "omega", lambda x: 0 < x < 2, "lie in (0, 2)")
    return jnp.asarray(value, float)


class Momentum(Wrapper):
    """The heavy ball: with P one plain step, X' = X + ω(P(X) − X) + β(X − X_before).

    Too large a β diverges; `rates.exact` then gives ρ > 1.

    Attributes:
        method: The sketched method, such as `Kaczmarz(sketch)`.
        beta: β, in [0, 1).
        omega: The relaxation ω, in (0, 2).
    """

    beta: Float[Array, ""] = eqx.field(default=0.3, converter=_beta)
    omega: Float[Array, ""] = eqx.field(default=1.0, converter=_omega)

    def __check_init__(self) -> None:
        require_plain(self.method, "Momentum")

    def state_from(self, X: Array, A: Matrix) -> MomentumState:
        return MomentumState(X, X)

    @stepping
    def step(self, key: PRNGKeyArray, state: MomentumState, A: Matrix) -> MomentumState:
        X, previous = state
        plain = self.method.value(self.method.step(key, self.method.init(A, X), A))
        beta, omega = self.beta.astype(X.dtype), self.omega.astype(X.dtype)
        return MomentumState(X + omega * (plain - X) + beta * (X - previous), X)

    def momentum_form(self) -> MomentumForm:
        return MomentumForm(
            self.method, [[self.beta, -self.beta], [1, -1]], [1, 0], [self.omega, 0]
        )

    def input_status(self, A: Matrix) -> Int[Array, ""]:
        valid = (self.beta >= 0) & (self.beta < 1) & (self.omega > 0) & (self.omega < 2)
        return first_failure((~valid, Status.invalid_input), (True, super().input_status(A)))

    def step_flops(self, A: Matrix, step: int) -> float:
        return self.method.step_flops(A, step) + 6 * math.prod(goal_of(self).shape(A))
