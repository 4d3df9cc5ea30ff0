"""Sampling probabilities that maximise the gap."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from sketchjax._arguments import positive_integer
from sketchjax._linalg import control, precise
from sketchjax._methods.families import SketchAndProject
from sketchjax._operands import gathered
from sketchjax.rates._bound import slowest_error
from sketchjax.rates._model import loss, required_model
from sketchjax.rates._outcomes import Outcomes, enumerated
from sketchjax.sketches import Finite


@eqx.filter_jit
@precise
def _ascend(outcomes: Outcomes, optimizer: optax.GradientTransformation, steps: int) -> Array:
    outcomes = outcomes.stored()
    shape, count = outcomes.weights.shape, outcomes.count

    def cost(logits: Array) -> Array:
        p = jnp.pad(jax.nn.softmax(logits), (0, outcomes.weights.size - count)).reshape(shape)
        weighted = eqx.tree_at(lambda o: o.weights, outcomes, p)
        C = slowest_error(weighted, weighted.model.sides == "symmetric")
        return -jnp.log(weighted.mean(lambda pair: loss(pair, C)))

    def step(_: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        logits, state, best, least = carry
        value, gradient = jax.value_and_grad(cost)(logits)
        updates, state = optimizer.update(gradient, state, logits)
        # The smallest eigenvalue has kinks, so the iterates zigzag: keep the best.
        best = jnp.where(value < least, logits, best)
        return optax.apply_updates(logits, updates), state, best, jnp.fmin(value, least)

    given = jnp.log(outcomes.weights.ravel()[:count])
    # Mixed with equal probabilities, so that outcomes which start near zero can be found.
    start = jnp.logaddexp(given, -jnp.log(count).astype(given.dtype))
    first = start, optimizer.init(start), given, jnp.nan_to_num(cost(given), nan=jnp.inf)
    return jax.nn.softmax(control.fori_loop(0, steps, step, first)[2])


@gathered
def optimize_probabilities(
    A: Any,
    method: SketchAndProject,
    *,
    steps: int = 500,
    optimizer: optax.GradientTransformation | None = None,
) -> Finite:
    """The method's sketch with the probabilities that gradient ascent on log(gap) finds.

    The gap is that of `bound`, or of `bound(...).symmetric` for SAXAS. It is concave in the
    probabilities, and the result is never worse than the sketch given.

    Args:
        A: An m×n matrix.
        method: A method whose sketch has at most 50,000 outcomes.
        steps: Steps of the optimiser.
        optimizer: Acts on the logits; by default Adam with a cosine schedule.
    """
    model, steps = required_model(A, method), positive_integer(steps, "steps")
    outcomes = enumerated(model)
    if outcomes is None:
        raise ValueError(
            "The sketch's outcomes cannot be listed. Use a smaller Uniform, or Finite(matrices)."
        )
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.2, steps))
    draws = outcomes.items.reshape(-1, *outcomes.items.shape[2:])[: outcomes.count]
    if draws.ndim == 2:
        size, dtype = method._dimension(model.setting.problem.A), outcomes.weights.dtype
        draws = jax.nn.one_hot(draws, size, dtype=dtype, axis=1)
    return Finite(draws, _ascend(outcomes, optimizer, steps))
