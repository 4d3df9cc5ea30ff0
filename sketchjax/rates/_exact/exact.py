"""The true rate of each kind of method."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from sketchjax._arguments import step_count
from sketchjax._linalg import is_traced
from sketchjax._operands import MatrixLike, Values, gathered
from sketchjax._protocol import MethodLike
from sketchjax._status import Status
from sketchjax.rates._arrays import host_or_staged
from sketchjax.rates._exact import radius
from sketchjax.rates._exact.curves import expected_errors
from sketchjax.rates._exact.enclosure import enclosure
from sketchjax.rates._model.expectations import Expectations, expectations_of
from sketchjax.rates._model.flat import Flat
from sketchjax.rates._model.lifted import Lifted
from sketchjax.rates._model.moments import affordable
from sketchjax.rates._model.projection import Model
from sketchjax.rates._model.recognise import Subject, required_subject
from sketchjax.rates._rate import Figures, Rate, figures, slowest

_COUPLED_CURVE = 1e11  # the operations that a study spends on it: some seconds
_LIFTED_DIMENSION, _LIFTED_PERIOD = 256, 1024  # past them, the true rate takes minutes


class Exact(Rate):
    """The asymptotic rate of E‖Xₖ − A⁺‖². For a plain method it lies between ρ² and ρ.

    Attributes:
        curve: E‖Xₖ − A⁺‖_F² for k = 0, …, steps. A study stops at k = 0 if more would be slow.
        enumerated: True if the expectations are exact, and False if they were sampled.
        samples: The number of sketches behind them.
    """

    curve: Float[Array, " steps+1"]
    enumerated: bool = eqx.field(static=True)
    samples: int = eqx.field(static=True)

    __repr__ = Rate.__repr__


def _from_moments(part: Expectations) -> Figures:
    return part.rate(part.moments.losses(part.moments.slowest))


def _projections_exact(parts: list[Expectations], enclosed: bool, steps: int) -> Exact:
    rate = slowest(enclosure(part).rate if enclosed else _from_moments(part) for part in parts)
    enumerated = all(part.outcomes.enumerated for part in parts)
    return Exact(*rate, expected_errors(parts, steps), enumerated, parts[-1].outcomes.count)


def affordable_exact(parts: list[Expectations], steps: int) -> Exact | None:
    """As much of the true rate and its curve as takes under about a minute."""
    symmetric = parts[0].model.setting.problem.x0 is None
    if all(affordable(part.outcomes, symmetric) for part in parts):
        slow = len(parts) > 1 and steps * sum(part.moments.cost for part in parts) > _COUPLED_CURVE
        return _projections_exact(parts, False, 0 if slow else steps)
    return _projections_exact(parts, True, 0) if parts[0].model.source == "block" else None


def lifted_exact(
    lifted: Lifted, key: PRNGKeyArray | None, samples: int | None, steps: int
) -> Exact:
    s = lifted.setting
    if is_traced((lifted, key)):
        raise TypeError("For momentum, averaging or an order, exact needs concrete input.")
    if s.status != Status.success:
        return Exact(*figures(s.status, np.nan), s.unit * np.ones(steps + 1), True, 0)
    lifted.flat.checked()
    laws = lifted.laws(key, samples, steps)
    gaps = radius.gap_with_interval(laws, lifted.period) if s.active.any() else (1.0,)
    curve = radius.lifted_errors(laws, lifted.period, lifted.first_error(), steps)
    curve = (curve + lifted.model.untouched()) * s.unit
    return Exact(*figures(s.status, *gaps), curve, not laws.parts, laws.samples)


def is_affordable(lifted: Lifted, key: PRNGKeyArray | None) -> bool:
    small = lifted.dimension <= _LIFTED_DIMENSION and lifted.period <= _LIFTED_PERIOD
    return small and not is_traced((lifted, key))


@host_or_staged
def _exact(subject: Subject, key: PRNGKeyArray | None, samples: int | None, steps: int) -> Exact:
    if isinstance(subject, Lifted):
        return lifted_exact(subject, key, samples, steps)
    enclosed = isinstance(subject, Model) and not Flat(subject).fits
    if isinstance(subject, Model) and (steps or subject.source != "block"):
        Flat(subject).checked()
    return _projections_exact(expectations_of(subject, key, samples), enclosed, steps)


@host_or_staged
def exact_if_affordable(subject: Subject, key: PRNGKeyArray) -> Exact | None:
    if isinstance(subject, Lifted):
        return lifted_exact(subject, key, None, 0) if is_affordable(subject, key) else None
    if isinstance(subject, Model) and not Flat(subject).fits:
        return None
    parts = expectations_of(subject, key, None)
    cheap = all(affordable(part.outcomes) for part in parts)
    return _projections_exact(parts, False, 0) if cheap else None


@gathered
def exact(
    A: MatrixLike,
    method: MethodLike,
    *,
    key: PRNGKeyArray | None = None,
    samples: int | None = None,
    steps: int = 0,
    x0: Values | None = None,
    b: Values | None = None,
) -> Exact:
    """The true asymptotic rate from a generic start, and the curve of E‖Xₖ − A⁺‖_F².

    It takes some tens of passes over the sketches, each of 4·samples·τ·r² operations for rank r.
    For SAXAS, which is taken on symmetric errors, that is samples·τ²·r⁴/2. Past rank 63 it has no
    curve, and its rate lies between two bounds, which the interval takes in. With momentum,
    averaging or an order it takes some hundreds of passes, and needs concrete input.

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
