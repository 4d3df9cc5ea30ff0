"""Race kaczmarz_newton and sketched_kron against AdamW, Muon, SOAP and PSGD, in float32.

Every optimiser with a learning rate gets the same warm-up, decay and sweep, and Muon a second sweep
for the arrays that it leaves to Adam. `kaczmarz_newton` runs at its defaults, with no schedule.
"""

import functools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import threadpoolctl
from jax import lax
from jaxtyping import Array, PyTree

from experiments import common, soap
from experiments.datasets import Unavailable
from experiments.minibatch_tasks import TASKS, Task, inner_weights
from sketchjax import optim

Run = Callable[[int, float, float], tuple[float, int]]
_CHUNKS = 100  # the rate changes this often in a run


class Entrant(NamedTuple):
    # Of the task, its parameters, the rate, and the factor on that for Muon's Adam.
    make: Callable[[Task, PyTree, Array, Array], optax.GradientTransformation]
    first_rate: float | None  # where the sweep begins


def _muon(task: Task, params: PyTree, rate: Array, share: Array) -> optax.GradientTransformation:
    split = task.split or inner_weights(params)
    matrices = optax.contrib.muon(rate, beta=0.9, muon_weight_dimension_numbers=lambda _: split)
    factors = jax.tree.map(lambda _, axes: 1 if axes else share, params, split)
    scaled = optax.stateless(lambda steps, _: jax.tree.map(jnp.multiply, steps, factors))
    return optax.chain(matrices, scaled)


def _psgd(rate: Array) -> optax.GradientTransformation:
    from psgd_jax.kron import kron

    return kron(rate, max_size_triangular=soap.LONGEST)


OPTIMISERS = {
    "kaczmarz_newton": Entrant(lambda *_: optim.kaczmarz_newton(), None),
    "sketched_kron": Entrant(
        lambda task, _, rate, __: optim.sketched_kron(rate, weight_dimension_numbers=task.split),
        1e-2,
    ),
    "AdamW": Entrant(lambda _, __, rate, ___: optax.adamw(rate), 1e-2),
    "Muon": Entrant(_muon, 3e-2),
    "SOAP": Entrant(lambda _, __, rate, ___: soap.soap(rate), 1e-2),
    "PSGD": Entrant(lambda _, __, rate, ___: _psgd(rate), 3e-3),
}


def schedule(progress: float) -> float:
    """A linear warm-up over 5% of the run, and a cosine decay to zero."""
    return min(progress / 0.05, 1) * (1 + math.cos(math.pi * min(progress, 1))) / 2


def runner(task: Task, entrant: Entrant, seconds: float) -> Run:
    """(seed, rate, the share of Muon's Adam) ↦ (held-out loss, steps)."""

    @jax.jit
    def advance(key: Array, carry: PyTree, rates: Array, first: int, last: int) -> PyTree:
        def step(k: Array, carry: PyTree) -> PyTree:
            (params, state), batch, extra = carry, task.batch(jax.random.fold_in(key, k)), {}
            if entrant.first_rate is None:
                extra["curvature"] = optim.per_example(task.residual, batch)
            optimizer, grads = (
                entrant.make(task, params, *rates),
                jax.grad(task.loss)(params, batch),
            )
            updates, state = optimizer.update(grads, state, params, **extra)
            return optax.apply_updates(params, updates), state

        return lax.fori_loop(first, last, step, carry)

    score = jax.jit(task.loss)
    start = jax.jit(lambda key: (p := task.start(key), entrant.make(task, p, 0, 1).init(p)))

    def run(seed: int, rate: float, share: float) -> tuple[float, int]:
        start_key, key = jax.random.split(jax.random.key(seed))
        carry = start(start_key)
        for _ in range(2):  # off the clock; the second call sees the types that the first returns
            carry = jax.block_until_ready(advance(key, carry, (0.0, 1.0), 0, 0))
        steps, spent = 0, 0.0
        while spent < seconds:
            count = max(int(steps / spent * seconds / _CHUNKS), 1) if steps else 1
            now = rate * schedule(spent / seconds + 0.5 / _CHUNKS)
            begin = time.perf_counter()
            carry = jax.block_until_ready(advance(key, carry, (now, share), steps, steps + count))
            steps, spent = steps + count, spent + time.perf_counter() - begin
        return float(np.nan_to_num(score(carry[0], task.held_out), nan=np.inf)), steps

    return run


def best_value(loss_at: Callable[[float], float], first: float) -> float:
    """By factors of 2.5 outwards from the first, until the best has a worse one on each side."""
    losses = {k: loss_at(first * 2.5**k) for k in (0, -1)}
    while (best := min(losses, key=losses.get)) in (min(losses), max(losses)) and abs(best) < 9:
        further = best + (1 if best == max(losses) else -1)
        losses[further] = loss_at(first * 2.5**further)
    return first * 2.5**best


def race(task: Task, label: str, seconds: float, seeds: int) -> common.Row:
    """A further seed picks the rates."""
    entrant, rate, share = OPTIMISERS[label], math.nan, 1.0
    run = functools.cache(runner(task, entrant, seconds))
    if entrant.first_rate is not None:
        rate = best_value(lambda rate: run(seeds, rate, share)[0], entrant.first_rate)
    if label == "Muon":
        share = best_value(lambda share: run(seeds, rate, share)[0], share)
    losses, steps = np.array([run(seed, rate, share) for seed in range(seeds)]).T
    return {
        "optimiser": label,
        "seconds": seconds,
        "rate": rate,
        "Adam's share": share if label == "Muon" else math.nan,
        "steps": int(np.median(steps)),
        "median loss": f"{np.median(losses):.4g}",
        "best": f"{losses.min():.4g}",
        "worst": f"{losses.max():.4g}",
    }


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--optimisers", nargs="+", choices=OPTIMISERS, default=list(OPTIMISERS))
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", False)
    jax.jit(jnp.linalg.qr)(jnp.eye(2))  # loads BLAS, whose idle threads would slow SOAP and PSGD
    threadpoolctl.threadpool_limits(1, "blas")
    if "PSGD" in options.optimisers:
        try:
            _psgd(0.0)
        except ImportError:
            print("Skipped PSGD: install the 'peers' extra")
            options.optimisers.remove("PSGD")
    shrink, seeds = (20, 1) if options.quick else (1, 3)
    for name in options.only:
        try:
            task = TASKS[name](options)
        except Unavailable as reason:
            print(f"Skipped {name}: {reason}")
            continue
        labels = [n for n in options.optimisers if task.residual or n != "kaczmarz_newton"]
        rows = [race(task, label, task.seconds / shrink, seeds) for label in labels]
        common.report(options.output, f"minibatch_{name}", rows)


if __name__ == "__main__":
    main()
