"""Which model a method follows. What a user's method states is checked against its steps."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from sketchjax._derivative import frozen
from sketchjax._linalg import adjoint, control, eps, is_traced, norm, precise, probes
from sketchjax._protocol import SketchAndProject, is_adaptive, owner, typical_draw
from sketchjax._status import Status
from sketchjax.rates._arrays import in_precision
from sketchjax.rates._model import Model, Sides, removed
from sketchjax.rates._setting import Setting

NO_THEORY = (
    "The bound and the exact rate do not apply: they need steps R − Z·R, R − R·Z or R − Z·R·Z "
    "whose Z is drawn independently of X, which rules out adaptive sketches and self-tuning."
)
NO_BOUND = (
    "The bound and E[Z] do not apply to momentum or to an order of sketches. "
    "rates.exact and rates.estimate do."
)


def is_built_in(method: Any) -> bool:
    """Whether the steps are those of one of this package's projection methods."""
    names = "step", "project", "projectors", "block_power", "sketches_rows", "in_energy_norm"
    return isinstance(method, SketchAndProject) and all(
        owner(method, name).__module__.startswith("sketchjax.") for name in names
    )


def tolerance(s: Setting) -> Array:
    return eps(s.limit) ** 0.4 + 10 * eps(s.limit) * s.condition


@eqx.filter_jit
@precise
def _reproduces(model: Model) -> Bool[Array, ""]:
    """Whether the model predicts real steps on random errors."""
    s, method = model.setting, model.method

    def agrees(seed: Array) -> Array:
        C = model.reduce(probes(seed, s.limit.shape, s.limit.dtype))
        C = (C + adjoint(C) if model.sides == "symmetric" else C) * model.reach() / norm(C)

        # A second step, from the state that the first left, exposes counters and schedules.
        def step(carry: tuple[Any, Array], key: Array) -> tuple[tuple[Any, Array], None]:
            change = removed(model.pairs(model.draws(key[None])), carry[1])[0]
            return (method.step(key, carry[0], s.problem.A), carry[1] - change), None

        first = method.init(s.problem.A, s.limit + model.expand(C)), C
        state, C = control.scan(step, first, jax.random.split(jax.random.key(seed)))[0]
        missed = s.size(method.value(state) - s.limit - model.expand(C))
        return missed**0.5 <= tolerance(s) * model.reach()

    return jax.lax.map(agrees, jnp.arange(4)).all() | (s.status != 0) | ~s.active.any()


def _stated_sides(method: SketchAndProject, A: Any) -> Sides:
    found: list[Sides] = []

    def look(S: Array) -> None:
        U, V = method.projectors(S, A)
        found.append(
            "right" if U is None else "left" if V is None else "symmetric" if U is V else "both"
        )

    jax.eval_shape(look, typical_draw(method, A))
    return found[0]


def floating_leaves(s: Setting, method: Any) -> list[Any]:
    state = jax.tree.leaves(jax.eval_shape(lambda: method.init(s.problem.A, None)))
    return [leaf for leaf in state if jnp.issubdtype(leaf.dtype, jnp.inexact)]


def model_of(s: Setting, method: Any = None) -> Model | None:
    """The model of the problem's method, or of another; None if its steps are not of that form."""
    A, method = s.problem.A, method or s.problem.method
    trials: list[Any]
    if isinstance(method, SketchAndProject):
        if is_adaptive(method, A):
            return None
        sides = _stated_sides(method, A)
        if is_built_in(method):
            return Model(s, method, sides, "block")
        if is_traced(s):
            model = Model(s, method, sides, "projectors")
            status = jnp.where(_reproduces(frozen(model)), s.status, Status.wrong_projectors)
            unit = jnp.where(status == Status.success, s.unit, jnp.nan)
            return eqx.tree_at(lambda m: (m.setting.status, m.setting.unit), model, (status, unit))
        trials = [(sides, "projectors")] + [(sides, "project"), (sides, "step")] * (sides != "both")
    elif not method.is_linear or len(floating_leaves(s, method)) > 1:
        return None
    elif is_traced(s):
        raise TypeError(
            "Under jit, vmap or grad, rates needs a subclass of sketchjax.SketchAndProject: "
            "other methods are recognised by trying their steps."
        )
    else:
        square = s.limit.shape == A.shape == A.shape[::-1]
        trials = [("left", "step")] + [("right", "step")] * (s.limit.shape[1] == A.shape[0])
        trials += [("symmetric", "step")] * square
    models = (Model(s, method, *trial) for trial in trials)  # type: ignore[arg-type]
    return next((model for model in models if _reproduces(in_precision(model, s.dtype))), None)
