"""A method's progress against time and flops, and the figure that compares several."""

import itertools
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from sketchjax._drivers.problem import Problem, as_inputs
from sketchjax._figures import pyplot
from sketchjax._linalg import (
    control,
    default_rtol,
    eps,
    norm,
    precise,
    probes,
    safe_divide,
    svd_factors,
)
from sketchjax._operands import Matrix, dense
from sketchjax._status import Status

Point = dict[str, Any]
_PROBES = 32
_GROWTH = 1.15  # of the step count between two points
_BRIEF = 2**22  # entries; below it, a first step's one-off costs would show, so it is rehearsed
MEASURES = {
    "residual": r"$\|AXA - A\| \,/\, \|A\|$",
    "residual_to_initial": "residual / initial residual",
    "error": r"$\|X - A^+\| \,/\, \|A^+\|$",
}


def warm_time(function: Callable[[], Any], seconds: float = 1.0) -> tuple[Any, float]:
    """A function's result, and its best time over at least one call after the first."""
    times: list[float] = []
    result = jax.block_until_ready(function())
    while sum(times) < seconds and len(times) < 50:
        del result
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return result, min(times)


@jax.jit
@precise
def _svd_pinv(A: Array) -> Array:
    L, R, _, _ = svd_factors(A, default_rtol(A))
    return L @ R.conj().T


def svd_reference(A: Matrix) -> tuple[Array, float]:
    """A⁺ by the SVD, and the seconds that takes."""
    M = dense(A)
    compiled = _svd_pinv.lower(M).compile()
    start = time.perf_counter()
    X = compiled(M).block_until_ready()
    elapsed = time.perf_counter() - start
    return (X, elapsed) if elapsed > 1 else warm_time(lambda: compiled(M), 0.2)


@eqx.filter_jit(donate="all-except-first")
@precise
def _advance(fixed: tuple[PRNGKeyArray, Problem, Array, Array], state: PyTree) -> PyTree:
    key, problem, first, last = fixed

    def step(k: Array, state: PyTree) -> PyTree:
        return problem.method.step(jax.random.fold_in(key, k), state, problem.A)

    return control.fori_loop(first, last, step, state)


@eqx.filter_jit
@precise
def _measure(problem: Problem, state: PyTree, reference: Array) -> tuple[Array, Array]:
    A, X, goal = problem.A, problem.iterate(state), problem.method._goal
    image = A @ probes(0, (A.shape[1], _PROBES), A.dtype)
    limit = reference / problem.unscale if goal.degree else None
    error = jnp.array(jnp.nan) if limit is None else safe_divide(norm(X - limit), norm(limit))
    return safe_divide(norm(goal.reproduce(X, A, image) - image), norm(image)), error


def curve(
    key: PRNGKeyArray, A: Any, method: Any, reference: Array, seconds: float, x0: Any = None
) -> Iterator[Point]:
    """Points along one run, until `seconds` are spent or the residual is at rounding level.

    Only the steps are on the clock. The residual is measured on 32 random vectors.
    """
    problem = eqx.filter_jit(precise(lambda *inputs: Problem(*inputs)))(*as_inputs(A, method, x0))
    if not problem.admitted:
        raise ValueError(Status(int(problem.status)).message)
    state = jax.tree.map(jnp.array, problem.method.init(problem.A, problem.x0))
    if reference.size < _BRIEF:
        spare = jax.tree.map(jnp.array, state)
        jax.block_until_ready(_advance((key, problem, jnp.int32(0), jnp.int32(1)), spare))
    steps, stop, elapsed, flops, initial = 0, 0, 0.0, 0.0, None
    while True:
        fixed = key, problem, jnp.int32(steps), jnp.int32(stop)
        start = time.perf_counter()
        state = jax.block_until_ready(_advance(fixed, state))
        elapsed += (time.perf_counter() - start) * (stop > steps)  # the empty first call compiles
        flops += (stop - steps) * problem.method._flops(problem.A, (steps + stop) // 2)
        steps, (residual, error) = stop, map(float, _measure(problem, state, reference))
        initial = initial or residual or 1.0
        values = residual, residual / initial, error
        yield {"step": steps, "seconds": elapsed, "flops": flops} | dict(
            zip(MEASURES, values, strict=True)
        )
        if elapsed >= seconds or not 30 * eps(reference) < residual < math.inf:
            return
        affordable = steps * (seconds - elapsed) / elapsed if elapsed else 1
        stop = steps + max(1, min(int((_GROWTH - 1) * steps), math.ceil(affordable)))


def draw(
    points: Sequence[Point],
    marks: Mapping[str, float],
    title: str,
    panels: Sequence[tuple[str, str]],
) -> Any:
    """A panel for each (x, y) pair of columns: a line for each method, and the marked times."""
    figure, axes = pyplot().subplots(
        1, len(panels), figsize=(3.6 * len(panels), 3.8), layout="constrained", squeeze=False
    )
    for ax, (x, y) in zip(axes[0], panels, strict=True):
        for name in dict.fromkeys(point["method"] for point in points):
            line = np.array(
                [(p[x], p[y]) for p in points if p["method"] == name and p["step"]], float
            )
            ax.plot(*line.reshape(-1, 2).T, label=name, marker=".", markersize=3)
        for (name, when), style in zip(marks.items(), itertools.cycle(["--", ":"])):
            if x == "seconds":
                ax.axvline(when, color="black", ls=style, lw=1, label=f"{name}, {when:.2g} s")
        ax.set(xscale="log", yscale="log", xlabel=x, ylabel=MEASURES[y])
        firsts = [p[y] for p in points if p["step"] <= 1 and math.isfinite(p[y])]
        ax.set_ylim(top=min(ax.get_ylim()[1], 100 * max([1.0, *firsts])))
    handles, labels = axes[0, 0].get_legend_handles_labels()
    columns = min(len(labels), 2 * len(panels))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    figure.suptitle(title)
    return figure
