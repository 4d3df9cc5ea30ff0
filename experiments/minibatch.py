"""Race kaczmarz_newton and sketched_kron against Adam, Muon and PSGD, in float32.

Every optimiser with a learning rate gets the same warm-up, decay and sweep. `kaczmarz_newton`
runs at its defaults, with no schedule.
"""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, PyTree

from experiments import common
from experiments.datasets import Unavailable
from experiments.minibatch_tasks import TASKS, Task
from sketchjax import optim

Run = Callable[[int, float, float, bool], tuple[float, int]]
_CHUNKS = 100  # the rate changes this often in a run


def _psgd(rate: Array) -> Any:
    from psgd_jax.kron import kron

    return kron(rate)


OPTIMISERS: dict[str, Callable[[Array], Any]] = {
    "kaczmarz_newton": lambda rate: optim.kaczmarz_newton(),
    "sketched_kron": optim.sketched_kron,
    "Adam": optax.adam,
    "Muon": optax.contrib.muon,
    "PSGD": _psgd,
}


def schedule(progress: float) -> float:
    """A linear warm-up over 5% of the run, and a cosine decay to zero."""
    return min(progress / 0.05, 1) * (1 + math.cos(math.pi * min(progress, 1))) / 2


def runner(task: Task, make: Callable[[Array], Any], per_example: bool = False) -> Run:
    """(seed, rate, budget, whether that counts steps or seconds) ↦ (held-out loss, steps)."""

    @jax.jit
    def advance(key: Array, carry: PyTree, rate: Array, first: int, last: int) -> PyTree:
        def step(k: Array, carry: PyTree) -> PyTree:
            (params, state), batch = carry, task.batch(jax.random.fold_in(key, k))
            extra = {"curvature": optim.per_example(task.residual, batch)} if per_example else {}
            updates, state = make(rate).update(
                jax.grad(task.loss)(params, batch), state, params, **extra
            )
            return optax.apply_updates(params, updates), state

        return lax.fori_loop(first, last, step, carry)

    score, start = jax.jit(task.loss), jax.jit(lambda key: (p := task.start(key), make(0).init(p)))

    def run(seed: int, rate: float, budget: float, by_steps: bool = False) -> tuple[float, int]:
        start_key, key = jax.random.split(jax.random.key(seed))
        carry = start(start_key)
        for _ in range(2):  # off the clock; the second call sees the types that the first returns
            carry = jax.block_until_ready(advance(key, carry, 0.0, 0, 0))
        steps, spent = 0, 0.0
        while spent < budget:
            count = max(int(steps / spent * budget / _CHUNKS), 1) if steps else 1
            count = min(count, math.ceil(budget - steps)) if by_steps else count
            now = rate * schedule(spent / budget + 0.5 / _CHUNKS)
            begin = time.perf_counter()
            carry = jax.block_until_ready(advance(key, carry, now, steps, steps + count))
            steps += count
            spent = steps if by_steps else spent + time.perf_counter() - begin
        return float(np.nan_to_num(score(carry[0], task.held_out), nan=np.inf)), steps

    return run


def best_rate(loss_at: Callable[[float], float]) -> float:
    """Half-decades outwards from 3e-3, until the best has a worse one on each side."""
    losses = {k: loss_at(10 ** (k / 2)) for k in (-6, -5, -4)}
    while (best := min(losses, key=losses.get)) in (min(losses), max(losses)) and -14 < best < 2:
        further = best + (1 if best == max(losses) else -1)
        losses[further] = loss_at(10 ** (further / 2))
    return 10 ** (best / 2)


def race(run: Run, swept: bool, budget: float, by_steps: bool, seeds: int) -> common.Row:
    """A sixth seed picks the rate."""
    rate = best_rate(lambda rate: run(5, rate, budget, by_steps)[0]) if swept else math.nan
    losses, steps = np.array([run(seed, rate, budget, by_steps) for seed in range(seeds)]).T
    return {
        "budget": f"{budget:g} {'steps' if by_steps else 's'}",
        "rate": rate,
        "steps": int(np.median(steps)),
        "median loss": np.median(losses),
        "best": losses.min(),
        "worst": losses.max(),
    }


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--optimisers", nargs="+", choices=OPTIMISERS, default=list(OPTIMISERS))
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", False)
    if "PSGD" in options.optimisers:
        try:
            _psgd(0.0)
        except ImportError:
            print("Skipped PSGD: install the 'peers' extra")
            options.optimisers.remove("PSGD")
    shrink, seeds = (20, 1) if options.quick else (1, 5)
    for name in options.only:
        try:
            task = TASKS[name](options)
        except Unavailable as reason:
            print(f"Skipped {name}: {reason}")
            continue
        rows = []
        for label in options.optimisers:
            tuning_free = label == "kaczmarz_newton"
            if tuning_free and task.residual is None:
                continue
            run = runner(task, OPTIMISERS[label], per_example=tuning_free)
            for budget, by_steps in (task.seconds, False), (task.steps, True):
                if budget:
                    found = race(run, not tuning_free, budget / shrink, by_steps, seeds)
                    rows.append({"optimiser": label} | found)
        common.report(options.output, f"minibatch_{name}", rows)


if __name__ == "__main__":
    main()
