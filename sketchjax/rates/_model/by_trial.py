"""A user's method as a linear map, found by trying its steps and checked against further ones."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from sketchjax._linalg import adjoint, control, eps, norm, precise, probes
from sketchjax._protocol import Method
from sketchjax.rates._arrays import fetched, in_precision
from sketchjax.rates._model.lifted import Laws, Lifted, from_maps
from sketchjax.rates._model.projection import Model, removed
from sketchjax.rates._model.setting import Setting


def floating_leaves(s: Setting, method: Method) -> list[jax.ShapeDtypeStruct]:
    state = jax.tree.leaves(jax.eval_shape(lambda: method.init(s.problem.A, None)))
    return [leaf for leaf in state if jnp.issubdtype(leaf.dtype, jnp.inexact)]


def _tolerance(s: Setting) -> Array:
    """Far above the rounding error of a step, and far below any real departure from the model."""
    return eps(s.limit) ** 0.4 + 10 * eps(s.limit) * s.condition


@eqx.filter_jit
@precise
def reproduces(model: Model) -> Bool[Array, ""]:
    """Whether the model predicts real steps on random errors."""
    s, method = model.setting, model.method

    def agrees(seed: Array) -> Array:
        C = model.reduce(probes(seed, s.limit.shape, s.limit.dtype))
        C = (C + adjoint(C) if model.sides == "symmetric" else C) * model.reach() / norm(C)

        # A second step, from the state that the first left, exposes counters and schedules.
        def step(carry: tuple[PyTree, Array], key: Array) -> tuple[tuple[PyTree, Array], None]:
            change = removed(model.pairs(model.draws(key[None])), carry[1])[0]
            return (method.step(key, carry[0], s.problem.A), carry[1] - change), None

        first = method.init(s.problem.A, s.limit + model.expand(C)), C
        state, C = control.scan(step, first, jax.random.split(jax.random.key(seed)))[0]
        missed = s.size(method.value(state) - s.limit - model.expand(C))
        return missed**0.5 <= _tolerance(s) * model.reach()

    return jax.lax.map(agrees, jnp.arange(4)).all() | (s.status != 0) | ~s.active.any()


class ByTrial(Lifted):
    """A user's method whose state is several arrays like X."""

    @property
    def copies(self) -> int:
        return len(floating_leaves(self.setting, self.setting.problem.method))

    def _state(self, C: Array) -> PyTree:
        s, method = self.setting, self.setting.problem.method
        arrays, rest = eqx.partition(method.init(s.problem.A, None), eqx.is_inexact_array)
        errors = (
            self.model.expand(part) * self.model.reach() for part in jnp.split(C, self.copies)
        )
        return eqx.combine(
            jax.tree.unflatten(jax.tree.structure(arrays), [s.limit + R for R in errors]), rest
        )

    def _error(self, state: PyTree) -> Array:
        arrays = jax.tree.leaves(eqx.filter(state, eqx.is_inexact_array))
        errors = [self.model.reduce(X - self.setting.limit) for X in arrays]
        return jnp.concatenate(errors) / self.model.reach()

    def advance(self, keys: PRNGKeyArray, C: Array) -> Array:
        A, method = self.setting.problem.A, self.setting.problem.method

        def step(key: PRNGKeyArray, C: Array) -> Array:
            return self.model.probed(lambda C: self._error(method.step(key, self._state(C), A)), C)

        return jax.vmap(step)(keys, C)

    def laws(self, key: PRNGKeyArray | None, samples: int | None, steps: int) -> Laws:
        maps = _maps(in_precision(self, self.dtype), key, self._count(samples))
        return from_maps(np.asarray(fetched(maps, double=True)), False, self._reading(self.place()))

    def place(self) -> int:
        """Which array of the state is X."""
        method = self.setting.problem.method
        state = method.init(self.setting.problem.A, None)
        arrays = jax.tree.leaves(eqx.filter(state, eqx.is_inexact_array))
        return next((i for i, X in enumerate(arrays) if X is method.value(state)), -1)


@eqx.filter_jit
@precise
def _maps(lifted: Lifted, key: PRNGKeyArray | None, count: int) -> Array:
    keys = jax.random.split(jax.random.key(0) if key is None else key, count)
    identity = jnp.eye(lifted.dimension, dtype=lifted.dtype)[None]
    return jax.lax.map(lambda key: lifted.advance(key[None], identity)[0], keys, batch_size=32)


@eqx.filter_jit
@precise
def is_linear(lifted: ByTrial) -> Bool[Array, ""]:
    """Whether real steps, from the real start and from a random one, follow the maps T."""
    s, keys = lifted.setting, jax.random.split(jax.random.key(0), 8)
    start = s.problem.method.init(s.problem.A, s.problem.x0)
    own = lifted._error(start)
    C = probes(0, own.shape, own.dtype) / own.size**0.5
    T = lifted.advance(keys, jnp.tile(jnp.eye(len(C), dtype=C.dtype)[None], (len(keys), 1, 1)))

    def step(carry: tuple[PyTree, Array], given: tuple[Array, Array]) -> tuple[PyTree, Array]:
        state, C = s.problem.method.step(given[0], carry[0], s.problem.A), given[1] @ carry[1]
        return (state, C), norm(lifted._error(state) - C)

    missed = control.scan(step, (lifted._state(C), C), (keys, T))[1].max()
    alike = norm(own - jnp.tile(own[: lifted.model.rank], (lifted.copies, 1)))
    return jnp.maximum(missed, alike) <= _tolerance(s)
