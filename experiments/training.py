"""Race sketched_newton against first- and second-order peers, on the clock over five seeds."""

import importlib.util
import math
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, PyTree
from tqdm import tqdm

from experiments import common
from experiments.datasets import Unavailable
from experiments.tasks import TASKS, Task
from sketchjax import optim
from sketchjax.plots import save

Curve = np.ndarray  # rows of (seconds, score)
# Budgets, as multiples of the time that the default took to reach a target.
_ADAM_BUDGET, _OTHER_BUDGET = 5, 3
RATES = (1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0)


Stepper = tuple[Callable[[PyTree], PyTree], Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]]


def by_optax(task: Task, optimizer: Any, lbfgs: bool = False) -> Stepper:
    optimizer, loss = optax.with_extra_args_support(optimizer), task.curvature.loss

    def step(params: PyTree, state: PyTree) -> tuple[PyTree, PyTree]:
        if lbfgs:  # reuse the line search's last evaluation
            value, grads = optax.value_and_grad_from_state(loss)(params, state=state)
            extra = {"value": value, "grad": grads, "value_fn": loss}
        else:
            grads, extra = jax.grad(loss)(params), {"curvature": task.curvature}
        updates, state = optimizer.update(grads, state, params, **extra)
        return optax.apply_updates(params, updates), state

    return optimizer.init, step


def newton_cholesky(task: Task) -> Stepper:
    """The whole Hessian or Gauss-Newton matrix, damped by Levenberg and Marquardt's rule."""

    def step(params: PyTree, damping: Array) -> tuple[PyTree, Array]:
        w, unravel = ravel_pytree(params)

        def loss(w: Array) -> Array:
            return task.curvature.loss(unravel(w))

        def solve(C: Array, v: Array) -> Array:
            return cho_solve(cho_factor(C + damping * jnp.diag(C).mean() * jnp.eye(len(v))), v)

        before, g = jax.value_and_grad(loss)(w)
        if task.jacobian is None:
            bend = (d := solve(C := jax.hessian(loss)(w), g)) @ C @ d
        else:  # on the shorter side of J
            J, r = task.jacobian(params), task.residuals(params).ravel()
            d = solve(J @ J.T, r) @ J if len(r) < len(w) else solve(J.T @ J, g)
            bend = jnp.sum((J @ d) ** 2)
        ratio = jnp.nan_to_num((before - loss(w - d)) / (g @ d - bend / 2))
        factor = jnp.select([ratio > 0.75, ratio < 0.25], [1 / 4, 3], 1)
        return unravel(jnp.where(ratio > 0, w - d, w)), damping * factor

    return lambda params: jnp.array(1e-4, "float64"), step


def levenberg_marquardt(task: Task) -> Stepper:
    """optimistix's, with Cholesky on the normal equations: faster here than its default QR."""
    import lineax
    import optimistix

    solver = optimistix.LevenbergMarquardt(0, 0, linear_solver=lineax.Normal(lineax.Cholesky()))
    example = task.start(jax.random.key(0))
    residuals = eqx.filter_closure_convert(lambda w, _: (task.residuals(w), None), example, None)
    shape = jax.eval_shape(task.residuals, example)

    def init(params: PyTree) -> PyTree:
        return solver.init(residuals, params, None, {}, shape, None, frozenset())

    return init, lambda w, state: solver.step(residuals, w, None, {}, state, frozenset())[:2]


def runner(task: Task, stepper: Stepper) -> Callable[[int, float], Curve]:
    """(seed, seconds) ↦ a curve. Compilation and scoring are off the clock."""
    (init, step), score = stepper, jax.jit(task.score)
    _, static = eqx.partition(init(task.start(jax.random.key(0))), eqx.is_array)

    def on_arrays(_: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        return eqx.filter(step(carry[0], eqx.combine(carry[1], static)), eqx.is_array)

    advance = jax.jit(lambda carry, count: lax.fori_loop(0, count, on_arrays, carry))

    def run(seed: int, seconds: float) -> Curve:
        params = task.start(jax.random.split(jax.random.key(seed))[0])
        carry = params, eqx.filter(init(params), eqx.is_array)
        for _ in range(2):  # the second call sees the dtypes that the first returns
            carry = jax.block_until_ready(advance(carry, 0))
        steps, elapsed, points = 0, 0.0, []
        while elapsed < seconds and not (points and task.target and points[-1][1] <= task.target):
            left = steps * (seconds - elapsed) / elapsed if steps else 1
            stop = steps + max(1, min(steps // 10, math.ceil(left)))
            begin = time.perf_counter()
            carry = jax.block_until_ready(advance(carry, stop - steps))
            steps, elapsed = stop, elapsed + time.perf_counter() - begin
            points.append((elapsed, np.nan_to_num(float(score(carry[0])), nan=np.inf)))
        return np.array(points)

    return run


def standing(task: Task, curve: Curve) -> tuple[float, float]:
    """(seconds to the target, lowest score): smaller is better."""
    reached = task.target is not None and curve[-1, 1] <= task.target
    return curve[-1, 0] if reached else math.inf, curve[:, 1].min()


def contenders(task: Task, seconds: float) -> dict[str, Callable[[int, float], Curve]]:
    """Every optimiser. A shorter run on a sixth seed picks Adam's learning rate."""
    steppers = {
        "block BFGS": by_optax(task, optim.sketched_newton()),
        "SAXAS": by_optax(task, optim.sketched_newton(rule="saxas")),
        "block BFGS, low rank": by_optax(task, optim.sketched_newton(form=optim.LowRank())),
        "L-BFGS": by_optax(task, optax.lbfgs(), lbfgs=True),
        "Newton-Cholesky": newton_cholesky(task),
    }
    if task.residuals and importlib.util.find_spec("optimistix"):
        steppers["Levenberg-Marquardt"] = levenberg_marquardt(task)
    adams = {f"Adam, rate {r:g}": runner(task, by_optax(task, optax.adam(r))) for r in RATES}
    best = min(adams, key=lambda label: standing(task, adams[label](5, seconds / 3)))
    return {label: runner(task, each) for label, each in steppers.items()} | {best: adams[best]}


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=TASKS, default=list(TASKS))
    options = parser.parse_args(arguments)
    for name in options.only:
        try:
            task = TASKS[name](options)
        except Unavailable as reason:
            print(f"Skipped {name}: {reason}")
            continue
        seconds = task.seconds / (40 if options.quick else 1)
        seeds = 1 if options.quick else 5
        figure, ax = plt.subplots(figsize=(5.2, 3.6), layout="constrained")
        rows, runs = [], contenders(task, seconds)
        for i, (label, run) in enumerate(tqdm(runs.items(), name, disable=None)):
            ours = rows[0].get("median seconds to target", math.inf) if rows else math.inf
            budget = seconds
            if ours < math.inf:
                budget = ours * (_ADAM_BUDGET if label.startswith("Adam") else _OTHER_BUDGET)
            curves = [run(seed, budget) for seed in range(seeds)]
            for curve, shown in zip(curves, [label] + [None] * (seeds - 1), strict=True):
                ax.loglog(*curve.T, color=f"C{i}", lw=1, label=shown)
            times, scores = np.array([standing(task, curve) for curve in curves]).T
            row = {
                "optimiser": label,
                "seconds allowed": budget,
                "median score": np.median(scores),
                "worst score": scores.max(),
            }
            if task.target:
                row |= {"median seconds to target": np.median(times), "worst seconds": times.max()}
            rows.append(row)
        common.report(options.output, f"training_{name}", rows)
        ax.set(
            xlabel="seconds",
            ylabel="suboptimality" if task.target else "loss",
            title=name.replace("_", " "),
        )
        ax.legend(frameon=False, fontsize="small")
        save(figure, options.output / f"training_{name}.png")


if __name__ == "__main__":
    main()
