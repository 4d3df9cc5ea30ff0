"""Sampling probabilities that maximise the gap."""

import dataclasses
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from sketchjax._arguments import positive_integer
from sketchjax._linalg import control, precise
from sketchjax._operands import MatrixLike, gathered
from sketchjax._protocol import SketchAndProject
from sketchjax.rates._arrays import in_precision
from sketchjax.rates._model.expectations import slowest_error
from sketchjax.rates._model.outcomes import LISTED, Outcomes, enumerated, listed
from sketchjax.rates._model.projection import Model, losses
from sketchjax.rates._model.recognise import required_model
from sketchjax.sketches import Finite


@eqx.filter_jit
@precise
def _ascend(model: Model, optimizer: optax.GradientTransformation, steps: int) -> Array:
    outcomes = cast(Outcomes, enumerated(model, LISTED)).stored()
    shape, count = outcomes.weights.shape, outcomes.count

    def cost(logits: Array) -> Array:
        p = jnp.pad(jax.nn.softmax(logits), (0, outcomes.weights.size - count)).reshape(shape)
        fixed = dataclasses.replace(outcomes, weights=jax.lax.stop_gradient(p))
        C = slowest_error(fixed, model.sides == "symmetric")
        weighted = dataclasses.replace(outcomes, weights=p)
        return -jnp.log(weighted.total(lambda pairs, p: losses(pairs, C) @ p))

    def step(_: Array, carry: PyTree) -> PyTree:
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
    A: MatrixLike,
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
    found = listed(model, LISTED)
    if found is None:
        raise ValueError(
            "The sketch's outcomes cannot be listed. Use a smaller Uniform, or Finite(matrices)."
        )
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.2, steps))
    draws = found.draws
    if draws.ndim == 2:
        size = model.setting.problem.A.shape[not method.sketches_rows]
        draws = jax.nn.one_hot(draws, size, dtype=jnp.finfo(model.dtype).dtype, axis=1)
    return Finite(draws, _ascend(in_precision(model, model.dtype), optimizer, steps))
