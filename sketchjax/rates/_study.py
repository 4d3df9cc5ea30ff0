"""Whole studies in one call."""

import functools
import math
import sys
from collections.abc import Callable, Iterator
from typing import TypeAlias

import equinox as eqx
import jax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from sketchjax._linalg import is_traced
from sketchjax._operands import MatrixLike, Values, gathered
from sketchjax._protocol import Method, MethodLike, Wrapper
from sketchjax._status import Status
from sketchjax.rates._arrays import host_or_staged, in_precision
from sketchjax.rates._bound.bound import Bound, lifted_bound, projections_bound
from sketchjax.rates._estimate.chains import Simulation
from sketchjax.rates._estimate.estimate import lifted_estimate, projections_estimate
from sketchjax.rates._estimate.trajectories import Trajectories, trajectories_from
from sketchjax.rates._exact.exact import Exact, affordable_exact, is_affordable, lifted_exact
from sketchjax.rates._model.expectations import expectations_of
from sketchjax.rates._model.lifted import Lifted
from sketchjax.rates._model.projection import Model
from sketchjax.rates._model.recognise import NO_BOUND, NO_THEORY, Subject, subject_of
from sketchjax.rates._model.setting import Setting, setting
from sketchjax.rates._rate import Estimate, Rate, rho_text
from sketchjax.rates._table import Cells, Tabular, interval_text, justified

Part: TypeAlias = Bound | Exact | Estimate | Trajectories | None
_HEADER = ["", "rho", "1 - rho", "95% interval", "steps to 1e-6", "from"]
_WIDTHS = 15, 12, 10, 22, 13, 0  # of the columns, while their later entries are not yet known


def _name(method: Method) -> str:
    if isinstance(method, Wrapper):
        return f"{type(method).__name__} {_name(method.method)}"
    if not hasattr(method, "sketch"):
        return type(getattr(method, "inner", method)).__name__
    size = getattr(method.sketch, "size", None)
    return f"{type(method).__name__} with {type(method.sketch).__name__}({size or ''})"


def _title(s: Setting) -> str:
    return "{} on a {} x {} matrix".format(_name(s.problem.method), *s.problem.A.shape)


def _rows(part: Part) -> list[list[str]]:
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
        exact: None there too, and for a large problem unless the method is a built-in projection.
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
            notes.append("What has not settled may be a transient.")
        if not (self.estimate.settled or self.estimate.steps_to_settle < math.inf):
            notes.append("The plain mean can be trusted for too few steps: try 16,384 chains.")
        for part in parts[:3]:
            if part is not None and int(part.status) != Status.success:
                notes = [Status(int(part.status)).message]
        rows = [row for part in parts for row in _rows(part)]
        return Cells(self.title, [_HEADER, *rows], [note for note in notes if note])


def _parts(
    s: Setting,
    subject: Subject | None,
    key: PRNGKeyArray,
    samples: int | None,
    simulation: Simulation,
) -> Iterator[Part]:
    """The four results, each as soon as it is known."""
    theory_key, chain_key, run_key = jax.random.split(key, 3)
    if subject is None:
        runs = trajectories_from(s, None, run_key, simulation)
        yield from (None, None, runs.fitted, runs)
        return
    if isinstance(subject, Lifted):
        yield lifted_bound(subject, theory_key, samples)
        cheap = is_affordable(subject, key)
        yield lifted_exact(subject, theory_key, samples, simulation.steps) if cheap else None
        yield lifted_estimate(subject, chain_key, simulation)
    else:
        parts = expectations_of(subject, theory_key, samples)
        yield projections_bound(parts)
        yield affordable_exact(parts, simulation.steps)
        yield projections_estimate(parts, chain_key, simulation)
    yield trajectories_from(s, subject if isinstance(subject, Model) else None, run_key, simulation)


@host_or_staged
def study_of(
    s: Setting,
    subject: Subject | None,
    key: PRNGKeyArray,
    samples: int | None,
    simulation: Simulation,
    show: Callable[[str], None] | None,
) -> Study:
    """`show` is given each line of the table as soon as it is known."""
    parts: list = []
    if show:
        show(f"{_title(s)}\n{justified(_HEADER, _WIDTHS)}")
    for part in _parts(s, subject, key, samples, simulation):
        parts.append(part)
        if show:
            for row in _rows(in_precision(part, s.dtype)):
                show(justified(row, _WIDTHS))
    return Study(_title(s), *parts)


@gathered
def study(
    key: PRNGKeyArray,
    A: MatrixLike,
    method: MethodLike,
    *,
    chains: int | None = None,
    steps: int = 300,
    x0: Values | None = None,
    b: Values | None = None,
    samples: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Study:
    """`bound`, `exact`, `estimate` and `trajectories` for one matrix and method.

    The arguments are theirs. Whatever does not apply to the method is left out, with a note.
    With `progress`, which is the default in a terminal or notebook, each line is printed to
    standard error as soon as it is known.
    """
    s, simulation = setting(A, method, x0, b), Simulation(chains, steps, mesh, progress).checked()
    shows_progress = simulation.shows_progress and not is_traced((s, key))
    show = functools.partial(print, file=sys.stderr, flush=True) if shows_progress else None
    return study_of(s, subject_of(s), key, samples, simulation, show)
