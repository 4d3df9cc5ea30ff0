"""Parallel steps from one iterate, averaged and relaxed (Richtárik and Takáč, 2020)."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from sketchjax._arguments import in_range, positive_integer
from sketchjax._methods.with_memory import WithMemory
from sketchjax._operands import Matrix
from sketchjax._protocol import Method, Wrapper, goal_of, owner, stepping
from sketchjax._status import Status, first_failure


def _omega(value: ArrayLike) -> Array:
    in_range(value, "omega", lambda x: 0 < x < math.inf, "be positive and finite")
    return jnp.asarray(value, float)


class Averaged(Wrapper):
    """The mean of independent steps Pⱼ from one iterate, relaxed: X' = X + ω·mean(Pⱼ(X) − X).

    The steps run in parallel, with the keys `jax.random.split(key, count)`. Their mean scatters
    less than one step, so ω may exceed 2, up to about 2·count; too large an ω diverges, and
    `rates.exact` then gives ρ > 1. The other arrays of a state are averaged with X, except that
    `BlockBFGS`, `WithMemory` and any method with its own `value` start afresh from each mean.

    Attributes:
        method: Any method, such as `Kaczmarz(sketch)`.
        count: How many steps are averaged.
        omega: The relaxation ω.

    Examples:
        >>> method = sj.Averaged(sj.Kaczmarz(sj.sketches.Uniform(1)), 4, omega=2)
        >>> sj.run(jax.random.key(0), jnp.eye(3), method, 60, b=jnp.ones(3)).value.round(3).tolist()
        [1.0, 1.0, 1.0]
    """

    count: int = eqx.field(static=True, converter=lambda k: positive_integer(k, "count"))
    omega: Float[Array, ""] = eqx.field(default=1.0, converter=_omega)
    is_linear = property(lambda self: self.method.is_linear)  # type: ignore[assignment]

    def state_from(self, X: Array, A: Matrix) -> PyTree:
        return self.method.init(A, X)

    def value(self, state: PyTree) -> Array:
        return self.method.value(state)

    @stepping
    def step(self, key: PRNGKeyArray, state: PyTree, A: Matrix) -> PyTree:
        def relaxed(old: Array, new: Array) -> Array:
            if not eqx.is_inexact_array(old) or not old.ndim:  # a counter or a tuned parameter
                return new[0]
            return old + self.omega.astype(old.real.dtype) * (new - old[None]).mean(0)

        inner = self.method
        states = jax.vmap(lambda key: inner.step(key, state, A))(jax.random.split(key, self.count))
        if _holds_factors(inner):
            return inner.init(A, relaxed(inner.value(state), jax.vmap(inner.value)(states)))
        return jax.tree.map(relaxed, state, states)

    def input_status(self, A: Matrix) -> Int[Array, ""]:
        valid = (self.omega > 0) & jnp.isfinite(self.omega)
        return first_failure((~valid, Status.invalid_input), (True, super().input_status(A)))

    def step_flops(self, A: Matrix, step: int) -> float:
        return self.count * (self.method.step_flops(A, step) + math.prod(goal_of(self).shape(A)))

    def steps_per_pass(self, A: Matrix) -> float:
        return max(self.method.steps_per_pass(A) / self.count, 1)


def _holds_factors(method: Method) -> bool:
    """Whether the mean of several states is not the state of their mean iterate."""
    if isinstance(method, Wrapper):
        return _holds_factors(method.method)
    return isinstance(method, WithMemory) or owner(method, "value") is not Method
