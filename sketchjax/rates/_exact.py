"""The true rate, and the curve of the expected error."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from sketchjax._arguments import step_count
from sketchjax._linalg import is_traced
from sketchjax._operands import gathered
from sketchjax._status import Status
from sketchjax.rates import _radius
from sketchjax.rates._arrays import host_or_staged, stepped, xp_of
from sketchjax.rates._decay import geometric_sum, modes
from sketchjax.rates._flat import Flat
from sketchjax.rates._gap import gap_of
from sketchjax.rates._lifted import Lifted, required_subject
from sketchjax.rates._model import Model
from sketchjax.rates._moments import Moments, affordable
from sketchjax.rates._outcomes import outcomes_of
from sketchjax.rates._rate import Rate, figures

_STEPPED = 1e10  # the operations up to which a curve is taken step by step


class Exact(Rate):
    """The asymptotic rate of E‖Xₖ − A⁺‖². For a plain method it lies between ρ² and ρ.

    Attributes:
        curve: E‖Xₖ − A⁺‖_F² for k = 0, …, steps.
        enumerated: True if the expectations are exact, and False if they were sampled.
        samples: The number of sketches behind them.
    """

    curve: Float[Array, " steps+1"]
    enumerated: bool = eqx.field(static=True)
    samples: int = eqx.field(static=True)

    __repr__ = Rate.__repr__


def _traces(moments: Moments, steps: int) -> Float[Array, " steps+1"]:
    first = moments.first()
    xp = xp_of(first)
    if xp is np and steps > 30 and steps * (moments.cost + 1e6) > _STEPPED:
        tolerance = 1e-8 if moments.cost < _STEPPED / 100 else 1e-4
        return xp.asarray(geometric_sum(*modes(moments, steps, tolerance), np.arange(steps + 1)))

    def step(M: Array) -> tuple[Array, Array]:
        M = M - moments.decrease(M)
        return M, xp.maximum(xp.trace(M).real, 0)

    return xp.append(xp.trace(first).real, stepped(step, first, steps)[1])


def exact_from(moments: Moments, key: PRNGKeyArray | None, steps: int) -> Exact:
    outcomes, model = moments.outcomes, moments.outcomes.model
    rate = gap_of(outcomes, key, moments.losses(moments.slowest))
    if not steps:
        curve = model.setting.size(model.setting.start - model.setting.limit)[None]
    elif model.sides == "symmetric" and model.setting.problem.x0 is not None:
        curve = _traces(Moments(outcomes, symmetric_errors=False), steps) + model.untouched()
    else:
        curve = _traces(moments, steps) + model.untouched()
    return Exact(*rate, curve * model.setting.unit, outcomes.enumerated, outcomes.count)


def lifted_exact(
    lifted: Lifted, key: PRNGKeyArray | None, samples: int | None, steps: int
) -> Exact:
    s = lifted.setting
    if is_traced((lifted, key)):
        raise TypeError("With momentum or an order, exact needs concrete input. Use estimate.")
    if s.status != Status.success:
        return Exact(*figures(s.status, np.nan), s.unit * np.ones(steps + 1), True, 0)
    lifted.flat.checked()
    laws = lifted.laws(key, samples, steps)
    gaps = _radius.gap_with_interval(laws, lifted.period) if s.active.any() else (1.0,)
    curve = _radius.curve(laws, lifted.period, lifted.first_error(), steps)
    curve = (curve + lifted.model.untouched()) * s.unit
    return Exact(*figures(s.status, *gaps), curve, not laws.parts, laws.samples)


@host_or_staged
def _exact(
    subject: Model | Lifted, key: PRNGKeyArray | None, samples: int | None, steps: int
) -> Exact:
    if isinstance(subject, Lifted):
        return lifted_exact(subject, key, samples, steps)
    Flat(subject).checked()
    return exact_from(Moments(outcomes_of(subject, key, samples)), key, steps)


def is_affordable(lifted: Lifted, key: PRNGKeyArray | None) -> bool:
    return not is_traced((lifted, key)) and lifted.dimension <= 256 and lifted.period <= 1024


@host_or_staged
def exact_if_affordable(subject: Model | Lifted, key: PRNGKeyArray) -> Exact | None:
    if isinstance(subject, Lifted):
        return lifted_exact(subject, key, None, 0) if is_affordable(subject, key) else None
    outcomes = outcomes_of(subject, key, None) if Flat(subject).fits else None
    return exact_from(Moments(outcomes), key, 0) if outcomes and affordable(outcomes) else None


@gathered
def exact(
    A: Any,
    method: Any,
    *,
    key: PRNGKeyArray | None = None,
    samples: int | None = None,
    steps: int = 0,
    x0: Any = None,
    b: Any = None,
) -> Exact:
    """The true asymptotic rate from a generic start, and the curve of E‖Xₖ − A⁺‖_F².

    It takes some tens of passes over the sketches, each of 4·samples·τ·r² operations for rank r.
    For SAXAS, which is taken on symmetric errors, that is samples·τ²·r⁴/2, and r may be at most
    63. With momentum or an order it takes some hundreds, and needs concrete input.

    Args:
        A: An m×n matrix.
        method: A method whose sketches do not depend on X.
        key: As in `bound`.
        samples: As in `bound`.
        steps: The length of the curve.
        x0: The curve's start; by default the method's own.
        b: As in `run`. The curve is then that of E‖xₖ − A⁺b‖².

    Examples:
        >>> print(sj.rates.exact(jnp.eye(4), sj.SATAX(sj.sketches.Uniform(2))))
        Exact(rho=0.5, gap=0.5)
    """
    return _exact(required_subject(A, method, x0, b), key, samples, step_count(steps, "steps"))
