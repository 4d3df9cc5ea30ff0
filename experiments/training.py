"""Race sketched_newton against Adam and L-BFGS, in wall-clock time over five seeds."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, PyTree
from tqdm import tqdm

from experiments import common
from experiments.datasets import Unavailable
from experiments.tasks import TASKS, Task
from sketchjax import optim
from sketchjax._figures import pyplot, save

Curve = np.ndarray  # rows of (seconds, score)
# Budgets, as multiples of the time that the default took to reach a target.
_ADAM_BUDGET, _OTHER_BUDGET = 11, 3
RATES = (1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0)


def runner(task: Task, optimizer: Any, lbfgs: bool = False) -> Callable[[int, float], Curve]:
    """(seed, seconds) ↦ a curve. Compilation and scoring are off the clock."""
    optimizer, score = optax.with_extra_args_support(optimizer), jax.jit(task.score)

    @jax.jit
    def advance(
        key: Array, carry: tuple[PyTree, PyTree], first: int, last: int
    ) -> tuple[PyTree, PyTree]:
        def step(k: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            params, state = carry
            curvature = task.curvature(jax.random.fold_in(key, k))
            if lbfgs and not task.minibatch:  # reuse the line search's last evaluation
                value, grads = optax.value_and_grad_from_state(curvature.loss)(params, state=state)
            else:
                value, grads = jax.value_and_grad(curvature.loss)(params)
            extra = (
                {"value": value, "grad": grads, "value_fn": curvature.loss}
                if lbfgs
                else {"curvature": curvature}
            )
            updates, state = optimizer.update(grads, state, params, **extra)
            return optax.apply_updates(params, updates), state

        return lax.fori_loop(first, last, step, carry)

    def run(seed: int, seconds: float) -> Curve:
        start_key, key = jax.random.split(jax.random.key(seed))
        params = task.start(start_key)
        carry = params, optimizer.init(params)
        for _ in range(2):  # the second call sees the dtypes that the first returns
            carry = jax.block_until_ready(advance(key, carry, 0, 0))
        steps, elapsed, points = 0, 0.0, []
        while elapsed < seconds and not (points and task.target and points[-1][1] <= task.target):
            left = steps * (seconds - elapsed) / elapsed if steps else 1
            stop = steps + max(1, min(steps // 10, math.ceil(left)))
            begin = time.perf_counter()
            carry = jax.block_until_ready(advance(key, carry, steps, stop))
            steps, elapsed = stop, elapsed + time.perf_counter() - begin
            points.append((elapsed, np.nan_to_num(float(score(carry[0])), nan=np.inf)))
        return np.array(points)

    return run


def standing(task: Task, curve: Curve) -> tuple[float, float]:
    """(seconds to the target, lowest score): smaller is better."""
    reached = task.target is not None and curve[-1, 1] <= task.target
    return curve[-1, 0] if reached else math.inf, curve[:, 1].min()


def contenders(name: str, task: Task, seconds: float) -> dict[str, Callable[[int, float], Curve]]:
    """Every optimiser. Where a learning rate is swept, a shorter run on a sixth seed picks it."""

    def swept(label: str, make: Callable[[float], Any], rates: tuple[float, ...]) -> dict[str, Any]:
        runs = {f"{label}, rate {rate:g}": runner(task, make(rate)) for rate in rates}
        best = min(runs, key=lambda label: standing(task, runs[label](5, seconds / 3)))
        return {best: runs[best]}

    if name == "million":
        ours = {"block BFGS, rank 16": runner(task, optim.sketched_newton(form=optim.LowRank(16)))}
    elif task.minibatch:
        ours = {"block BFGS": runner(task, optim.sketched_newton())}
        ours |= swept("block BFGS", optim.sketched_newton, (0.003, 0.01, 0.03, 0.1))
    else:
        ours = {
            "block BFGS": runner(task, optim.sketched_newton()),
            "SAXAS": runner(task, optim.sketched_newton(rule="saxas")),
            "block BFGS, low rank": runner(task, optim.sketched_newton(form=optim.LowRank())),
        }
    rates = RATES[:3] if name == "million" else RATES  # higher ones stall on some seeds
    return (
        ours
        | swept("Adam", optax.adam, rates)
        | {"L-BFGS": runner(task, optax.lbfgs(), lbfgs=True)}
    )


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
        seeds = 1 if options.quick or name == "million" else 5
        figure, ax = pyplot().subplots(figsize=(5.2, 3.6), layout="constrained")
        rows, runs = [], contenders(name, task, seconds)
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
