"""Whole studies in one call."""

import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from sketchjax._arguments import simulation_size
from sketchjax._operands import gathered
from sketchjax._protocol import Wrapper
from sketchjax._status import Status
from sketchjax.rates._arrays import host_or_staged
from sketchjax.rates._bound import Bound, bound_from
from sketchjax.rates._estimate import estimate_from, lifted_estimate
from sketchjax.rates._exact import Exact, exact_from, is_affordable, lifted_exact
from sketchjax.rates._lifted import Lifted, subject_of
from sketchjax.rates._model import Model
from sketchjax.rates._moments import Moments, affordable
from sketchjax.rates._outcomes import outcomes_of
from sketchjax.rates._rate import Estimate, Rate, rho_text
from sketchjax.rates._recognise import NO_BOUND, NO_THEORY
from sketchjax.rates._setting import Setting, setting
from sketchjax.rates._table import Cells, Tabular, interval_text
from sketchjax.rates._trajectories import Trajectories, trajectories_from

HEADER = ["", "rho", "1 - rho", "95% interval", "steps to 1e-6", "from"]


def _name(method: Any) -> str:
    if isinstance(method, Wrapper):
        return f"{type(method).__name__} {_name(method.method)}"
    if not hasattr(method, "sketch"):
        return type(getattr(method, "inner", method)).__name__
    size = getattr(method.sketch, "size", None)
    return f"{type(method).__name__} with {type(method.sketch).__name__}({size or ''})"


def title_of(s: Setting) -> str:
    return "{} on a {} x {} matrix".format(_name(s.problem.method), *s.problem.A.shape)


def rows_of(part: Bound | Exact | Estimate | Trajectories | None) -> list[list[str]]:
    """The lines of the table that one result gives."""

    def row(name: str, rate: Rate, origin: str) -> list[str]:
        gap, steps = float(rate.gap), float(rate.steps(1e-6))
        interval = interval_text(float(rate.gap_low), float(rate.gap_high))
        needed = "" if math.isnan(steps) else f"{steps:.6g}"
        return [name, rho_text(gap, ".6f"), f"{gap:.4g}", interval, needed, origin + rate._remark()]

    if part is None:
        return []
    if isinstance(part, Trajectories):
        return [row("typical run", part.typical, "plain runs")]
    if isinstance(part, Estimate):
        return [row("estimate", part, "resampled chains" if part.resampled else "the plain mean")]
    origin = f"{'all' if part.enumerated else 'a sample of'} {part.samples} sketches"
    origin = "its one outcome" if part.samples == 1 else origin
    if isinstance(part, Exact):
        return [row("true rate", part, origin)]
    rates = ("bound", part), ("symmetric bound", part.symmetric)
    return [row(name, rate, origin) for name, rate in rates if rate is not None]


class Study(Tabular):
    """The result of `study`. It prints as a table; `sketchjax.plots.rate_study` draws it.

    Attributes:
        title: The method and the matrix's shape.
        bound: None where the theory does not apply.
        exact: None there too, and where it would take more than about a minute.
        estimate: The Monte-Carlo estimate.
        trajectories: The plain runs.
    """

    title: str = eqx.field(static=True)
    bound: Bound | None
    exact: Exact | None
    estimate: Estimate
    trajectories: Trajectories

    __repr__ = Tabular.__repr__

    def _table(self) -> Cells:
        parts = self.bound, self.exact, self.estimate, self.trajectories
        notes = [self.trajectories.warning]
        if not self.estimate.resampled:
            notes.append(f"{NO_THEORY} The figures describe these steps only.")
        elif self.bound is None:
            notes.append(NO_BOUND)
        if self.estimate.resampled and self.exact is None:
            notes.append("The true rate was skipped as too costly; rates.exact can try it.")
        if not (self.estimate.settled and self.trajectories.typical.settled):
            notes.append("What has not settled may be a transient: take more steps.")
        for part in parts[:3]:
            if part is not None and int(part.status) != Status.success:
                notes = [Status(int(part.status)).message]
        rows = [row for part in parts for row in rows_of(part)]
        return self.title, [HEADER, *rows], [note for note in notes if note]


def parts_of(
    s: Setting, subject: Model | Lifted | None, key: PRNGKeyArray, samples: int | None, *sizes: Any
) -> Iterator[Any]:
    """The four results, each as soon as it is known. `sizes` are chains, steps, mesh, progress."""
    theory_key, chain_key, run_key = jax.random.split(key, 3)
    if subject is None:
        runs = trajectories_from(s, None, run_key, *sizes)
        yield from (None, None, runs.fitted, runs)
    elif isinstance(subject, Lifted):
        yield None
        cheap = is_affordable(subject, key)
        yield lifted_exact(subject, theory_key, samples, sizes[1]) if cheap else None
        yield lifted_estimate(subject, chain_key, *sizes)
        yield trajectories_from(s, None, run_key, *sizes)
    else:
        outcomes = outcomes_of(subject, theory_key, samples)
        yield bound_from(outcomes, theory_key)
        moments = Moments(outcomes) if affordable(outcomes, s.problem.x0 is None) else None
        yield moments and exact_from(moments, theory_key, sizes[1])
        yield estimate_from(outcomes, moments, chain_key, *sizes)
        yield trajectories_from(s, subject, run_key, *sizes)


@host_or_staged
def _study(s: Setting, *arguments: Any) -> Study:
    return Study(title_of(s), *parts_of(s, *arguments))


@gathered
def study(
    key: PRNGKeyArray,
    A: Any,
    method: Any,
    *,
    chains: int | None = None,
    steps: int = 300,
    x0: Any = None,
    b: Any = None,
    samples: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Study:
    """`bound`, `exact`, `estimate` and `trajectories` for one matrix and method.

    The arguments are theirs. Whatever does not apply to the method is left out, with a note.
    """
    s, sizes = setting(A, method, x0, b), simulation_size(chains, steps)
    return _study(s, subject_of(s), key, samples, *sizes, mesh, progress)
