"""Whole studies in one call."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from sketchjax._linalg import is_traced
from sketchjax._methods.base import Method, as_method
from sketchjax._methods.families import SketchAndProject
from sketchjax._operands import as_matrix, gathered
from sketchjax._status import Status
from sketchjax.rates._bound import Bound, bound_of
from sketchjax.rates._estimate import Estimate, estimate, estimate_of, from_runs
from sketchjax.rates._exact import Exact, exact_of
from sketchjax.rates._flat import MAX_DIMENSION, Flat
from sketchjax.rates._model import NO_THEORY, Model, model_of, setting
from sketchjax.rates._outcomes import outcomes_of
from sketchjax.rates._rate import Rate
from sketchjax.rates._table import as_html, as_text
from sketchjax.rates._trajectories import Trajectories, check_sizes, trajectories_of
from sketchjax.sketches import Gaussian, Sketch, Uniform

_EXACT_BUDGET = 2e12  # operations: about a minute on two cores

_Table = tuple[str, list[list[str]], list[str]]


class _Tabular(eqx.Module):
    def _table(self) -> _Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return eqx.tree_pformat(self) if is_traced(self) else as_text(*self._table())

    def _repr_html_(self) -> str:
        return as_html(*self._table())


def _name(method: Method) -> str:
    if not isinstance(method, SketchAndProject):
        return type(getattr(method, "inner", method)).__name__
    size = getattr(method.sketch, "size", None)
    return f"{type(method).__name__} with {type(method.sketch).__name__}({size or ''})"


class Study(_Tabular):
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

    __repr__ = _Tabular.__repr__

    def _table(self) -> _Table:
        def source(found: Bound | Exact | None) -> str:
            if found is None:
                return ""
            return f"{'all' if found.enumerated else 'a sample of'} {found.samples} sketches"

        resampled = self.estimate.resampled
        entries: list[tuple[str, Rate | None, str]] = [
            ("bound", self.bound, source(self.bound)),
            ("symmetric bound", self.bound and self.bound.symmetric, source(self.bound)),
            ("true rate", self.exact, source(self.exact)),
            ("estimate", self.estimate, "resampled chains" if resampled else "the plain mean"),
            ("typical run", self.trajectories.typical, "plain runs"),
        ]
        rows = [["", "rho", "1 - rho", "95% interval", "steps to 1e-6", "from"]]
        for name, rate, origin in entries:
            if rate is not None:
                interval = f"{rate.gap_low:.4g} to {rate.gap_high:.4g}"
                interval = interval if rate.gap_low < rate.gap_high else ""
                numbers = f"{rate.rho:.6f}", f"{rate.gap:.4g}", interval, f"{rate.steps(1e-6):.6g}"
                rows.append([name, *numbers, origin])
        notes = [self.trajectories.warning]
        if self.bound is None:
            notes.append(f"{NO_THEORY} The figures describe these steps only.")
        elif self.exact is None:
            notes.append("The true rate was skipped as too costly; rates.exact can try it.")
        if resampled and not self.estimate.settled:
            notes.append("The estimate may not have settled: take more steps.")
        if self.estimate.status != Status.success:
            notes = [Status(int(self.estimate.status)).message]
        return self.title, rows, [note for note in notes if note]


def _exact_if_affordable(
    model: Model, key: PRNGKeyArray, samples: int | None, steps: int
) -> Exact | None:
    flat = Flat(model, symmetric_errors=model.setting.problem.x0 is None)
    d, q = jax.eval_shape(lambda: flat.basis(model.sample(key))).shape
    cost = 4 * outcomes_of(model, key, samples).count * d * d * q * (steps + 100)
    if cost > _EXACT_BUDGET or (model.two_sided and d > MAX_DIMENSION):
        return None
    return exact_of(model, key, samples, steps)


@gathered
def study(
    key: PRNGKeyArray,
    A: Any,
    method: Any,
    *,
    chains: int = 1024,
    steps: int = 300,
    x0: Any = None,
    samples: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Study:
    """`bound`, `exact`, `estimate` and `trajectories` for one matrix and method.

    The arguments are theirs. Whatever does not apply to the method is left out, with a note.
    """
    chains, steps = check_sizes(chains, steps)
    s = setting(A, method, x0)
    model, (theory_key, chain_key, run_key) = model_of(s), jax.random.split(key, 3)
    title = "{} on a {} x {} matrix".format(_name(s.problem.method), *s.problem.A.shape)
    runs = trajectories_of(run_key, s, model, chains, steps, mesh, progress)
    if model is None:
        return Study(title, None, None, from_runs(runs), runs)
    return Study(
        title,
        bound_of(model, theory_key, samples),
        _exact_if_affordable(model, theory_key, samples, steps),
        estimate_of(chain_key, model, chains, steps, mesh, progress),
        runs,
    )


class Sweep(_Tabular):
    """The result of `sweep`. It prints as a table; `sketchjax.plots.rate_sweep` draws it.

    Attributes:
        sketches: The sketches' names.
        sizes: The values of τ.
        gap: The estimated 1 − rho, with a row for each sketch and a column for each size.
        flops: The leading terms of a step's operation count, laid out in the same way.
    """

    sketches: tuple[str, ...] = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)
    gap: Float[Array, "sketches sizes"]
    flops: Float[Array, "sketches sizes"]

    __repr__ = _Tabular.__repr__

    @property
    def per_flop(self) -> Float[Array, "sketches sizes"]:
        """−log(rho) / flops: the higher, the less work to a given accuracy."""
        return -jnp.log1p(-self.gap) / self.flops

    def _table(self) -> _Table:
        rows = [["sketch", "size", "1 - rho", "flops per step", "-log(rho) per flop"]]
        for i, name in enumerate(self.sketches):
            for j, size in enumerate(self.sizes):
                values = self.gap[i, j], self.flops[i, j], self.per_flop[i, j]
                rows.append([name, str(size), *(f"{value:.4g}" for value in values)])
        return "Estimated rates", rows, []


@gathered
def sweep(
    key: PRNGKeyArray,
    A: Any,
    method: Callable[[Sketch], Any],
    *,
    sizes: Sequence[int],
    sketches: Sequence[Callable[[int], Sketch]] = (Uniform, Gaussian),
    chains: int = 512,
    steps: int = 300,
) -> Sweep:
    """`estimate` for `method(sketch(size))` over sketches and sizes, per step and per flop.

    Args:
        key: Seeds every estimate.
        A: An m×n matrix.
        method: A method's class, such as `sketchjax.SATAX`.
        sizes: The values of τ.
        sketches: Sketch classes.
        chains: As in `estimate`.
        steps: As in `estimate`.
    """
    if not callable(method) or not len(sizes) or not sketches:
        raise TypeError("sweep needs a method's class, such as SATAX, and a size and a sketch.")
    A = as_matrix(A)
    grid = [[as_method(method(sketch(size))) for size in sizes] for sketch in sketches]
    gap = [[estimate(key, A, m, chains=chains, steps=steps).gap for m in row] for row in grid]
    flops = [[float(m._flops(A, 0)) for m in row] for row in grid]
    names = tuple(type(sketch(sizes[0])).__name__ for sketch in sketches)
    return Sweep(names, tuple(map(int, sizes)), jnp.array(gap), jnp.array(flops))
