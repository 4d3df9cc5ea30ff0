"""The true rate, from the recursion Mₖ₊₁ = E[(I − Z) Mₖ (I − Z)] for Mₖ = E[RₖRₖ*]."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from sketchjax._arguments import step_count
from sketchjax._derivative import frozen
from sketchjax._linalg import adjoint, control, eps, precise, unit_scale
from sketchjax._operands import gathered
from sketchjax._status import Status
from sketchjax.rates._eigen import eigenbasis, lowest, padded
from sketchjax.rates._flat import Flat
from sketchjax.rates._model import Model, Pair, required_model, squared
from sketchjax.rates._outcomes import Outcomes, gap_with_interval, outcomes_of
from sketchjax.rates._rate import Rate, figures


class Exact(Rate):
    """The asymptotic rate of E‖Xₖ − A⁺‖², which lies between ρ² and ρ.

    Attributes:
        curve: E‖Xₖ − A⁺‖_F² for k = 0, …, steps.
        enumerated: True if the expectations are exact, and False if they were sampled.
        samples: The number of sketches behind them.
    """

    curve: Float[Array, " steps+1"]
    enumerated: bool = eqx.field(static=True)
    samples: int = eqx.field(static=True)

    __repr__ = Rate.__repr__


def _decrease(outcomes: Outcomes, flat: Flat, Z: Array, M: Array) -> Array:
    """Mₖ − Mₖ₊₁ = E[Z]M + M E[Z] − E[ZMZ]."""
    return Z @ M + M @ Z - outcomes.outer(flat.basis, lambda W: (adjoint(W) @ M) @ W)


def _slowest_moment(outcomes: Outcomes) -> Array:
    flat = Flat(outcomes.model)
    Z = outcomes.outer(flat.basis)
    E = eigenbasis(padded(Z, flat.active))
    values = jnp.abs(jnp.einsum("ij,ij->j", E.conj(), padded(Z, flat.active) @ E)) + eps(Z) ** 2

    def precondition(M: Array) -> Array:
        # The map lies between E[Z]M + M E[Z] and half of that, whatever κ is.
        M = E @ (adjoint(E) @ M @ E / (values[:, None] + values[None, :])) @ adjoint(E)
        return M * jnp.outer(flat.active, flat.active)

    start = precondition(jnp.eye(len(Z), dtype=Z.dtype))
    return lowest(
        lambda M: _decrease(outcomes, flat, Z, M), precondition, start * unit_scale(start)
    )


def _curve(outcomes: Outcomes, steps: int) -> Array:
    model, s = outcomes.model, outcomes.model.setting
    flat = Flat(model, symmetric_errors=s.problem.x0 is None).checked()
    C = flat.error(model.reduce(s.first_error()))
    Z = outcomes.outer(flat.basis)

    def step(M: Array, _: None) -> tuple[Array, Array]:
        M = M - _decrease(outcomes, flat, Z, M)
        return M, jnp.maximum(jnp.trace(M).real, 0)

    traces = control.scan(step, C @ adjoint(C), length=steps)[1]
    curve = (jnp.append(squared(C), traces) + model.untouched()) * s.problem.unscale**2
    return jnp.where(s.status == Status.success, curve, jnp.nan)


@eqx.filter_jit
@precise
def _exact(outcomes: Outcomes, key: PRNGKeyArray | None, steps: int) -> Exact:
    flat, outcomes = Flat(outcomes.model).checked(), outcomes.stored()
    M = _slowest_moment(frozen(outcomes))

    def loss(pair: Pair) -> Array:
        W = flat.basis(pair)
        seen = adjoint(W) @ M
        return squared(seen) + squared(M @ W) - squared(seen @ W)

    rate = figures(outcomes.model.setting.status, *gap_with_interval(outcomes, key, loss))
    return Exact(*rate, _curve(outcomes, steps), outcomes.enumerated, outcomes.count)


def exact_of(model: Model, key: PRNGKeyArray | None, samples: int | None, steps: int) -> Exact:
    return _exact(outcomes_of(model, key, samples), key, step_count(steps, "steps"))


@gathered
def exact(
    A: Any,
    method: Any,
    *,
    key: PRNGKeyArray | None = None,
    samples: int | None = None,
    steps: int = 0,
    x0: Any = None,
) -> Exact:
    """The true asymptotic rate from a generic start, and the curve of E‖Xₖ − A⁺‖_F².

    Each step of the curve costs about samples·τ·r² operations for rank r. For SAXAS, which is
    taken on symmetric errors, it is samples·τ²·r⁴/8, and r may be at most 63.

    Args:
        A: An m×n matrix.
        method: A method whose sketches do not depend on X.
        key: As in `bound`.
        samples: As in `bound`.
        steps: The length of the curve.
        x0: The curve's start; by default the method's own.

    Examples:
        >>> print(sj.rates.exact(jnp.eye(4), sj.SATAX(sj.sketches.Uniform(2))))
        Exact(rho=0.5, gap=0.5)
    """
    return exact_of(required_model(A, method, x0), key, samples, steps)
