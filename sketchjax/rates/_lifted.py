"""Methods with momentum or an order of sketches, as random linear maps on a larger error.

The error has d rows, those of X first. One period, a step or a pass, multiplies it by a random T.
"""

import abc
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, PRNGKeyArray

from sketchjax._linalg import adjoint, control, is_traced, norm, precise, probes
from sketchjax._methods.orders import Ordered
from sketchjax._protocol import owner
from sketchjax.rates._arrays import fetched, in_precision, summed
from sketchjax.rates._flat import Flat
from sketchjax.rates._model import Model
from sketchjax.rates._moments import mean_projector, mean_sandwich
from sketchjax.rates._outcomes import outcomes_of
from sketchjax.rates._recognise import NO_BOUND, NO_THEORY, floating_leaves, model_of, tolerance
from sketchjax.rates._setting import Setting, setting

_PARTS = 4


class Law(NamedTuple):
    """E[T], and M ↦ E[TMT*] − E[T] M E[T]*, in NumPy."""

    mean: np.ndarray
    noise: Callable[[np.ndarray], np.ndarray]


class Laws(NamedTuple):
    whole: Law
    parts: list[Law]  # of independent parts of a sample; none if it is enumerated
    samples: int
    within: np.ndarray  # for each step of a period, the Q with E‖error of X‖² = ⟨Q, M⟩


def _from_maps(maps: np.ndarray, enumerated: bool, within: np.ndarray) -> Laws:
    def law(T: np.ndarray) -> Law:
        D = adjoint(T - T.mean(0)).copy()
        return Law(T.mean(0), lambda M: summed(D, M @ D) / len(D))

    parts = [] if enumerated else list(map(law, np.array_split(maps, _PARTS)))
    return Laws(law(maps), parts, len(maps), within)


class Lifted(eqx.Module):
    model: Model  # its frames; and its pairs, unless the method is known by trial alone

    @property
    def setting(self) -> Setting:
        return self.model.setting

    @property
    def dtype(self) -> Any:
        return self.model.dtype

    @property
    def flat(self) -> Flat:
        return Flat(self.model, symmetric_errors=self.setting.problem.x0 is None)

    @property
    def period(self) -> int:
        return 1

    @property
    def copies(self) -> int:
        """The arrays like X in the state."""
        return len(floating_leaves(self.setting, self.setting.problem.method))

    @property
    def dimension(self) -> int:
        return self.copies * self.flat.dimension

    def first_error(self) -> np.ndarray:
        return np.tile(self.flat.error(self.model.first_error()), (self.copies, 1))

    def _reading(self, index: int = 0) -> np.ndarray:
        return np.diag(np.arange(self.dimension) // self.flat.dimension == index)[None] * 1.0

    def _count(self, samples: int | None) -> int:
        return max(
            samples
            or int(np.clip(2e8 / (self.dimension**2 * max(self.dimension, self.period)), 64, 4096)),
            2 * _PARTS,
        )

    @abc.abstractmethod
    def advance(self, keys: PRNGKeyArray, C: Inexact[Array, "count d q"]) -> Array:
        """The errors after a period."""

    @abc.abstractmethod
    def laws(self, key: PRNGKeyArray | None, samples: int | None, steps: int) -> Laws: ...


class WithMomentum(Lifted):
    B: Array
    a: Array
    c: Array

    @property
    def copies(self) -> int:
        return len(self.a)

    def advance(self, keys: PRNGKeyArray, C: Array) -> Array:
        W = self.flat.basis(self.model.simulated(keys))
        B, a, c = (jnp.asarray(part, C.dtype) for part in (self.B, self.a, self.c))
        e = C.reshape(len(C), len(a), -1, C.shape[-1])
        lost = adjoint(W) @ (W @ jnp.einsum("i,sidq->sdq", a, e))
        change = jnp.einsum("ij,sjdq->sidq", B, e) - c[None, :, None, None] * lost[:, None]
        return C + change.reshape(C.shape)

    def laws(self, key: PRNGKeyArray | None, samples: int | None, steps: int) -> Laws:
        flat, d = self.flat, self.flat.dimension
        bases = (
            outcomes_of(self.model, key, samples, budget=1e8)
            .mapped(flat.basis, d * flat.width)
            .stored()
        )
        B, a, c = fetched((self.B, self.a, self.c), double=True)

        def law(bases: Any) -> Law:
            Z = mean_projector(bases)

            def noise(M: np.ndarray) -> np.ndarray:
                M = np.einsum("i,idje,j->de", a, M.reshape(len(a), d, len(a), d), a)
                return np.kron(np.outer(c, c), mean_sandwich(bases, M) - Z @ M @ Z)

            return Law(np.kron(np.eye(len(a)) + B, np.eye(d)) - np.kron(np.outer(c, a), Z), noise)

        parts = [] if bases.enumerated else [law(bases.part(i, _PARTS)) for i in range(_PARTS)]
        return Laws(law(bases), parts, bases.count, self._reading())


class InOrder(Lifted):
    blocks: Any
    shuffles: bool = eqx.field(static=True)

    @property
    def period(self) -> int:
        return len(self.blocks)

    def advance(self, keys: PRNGKeyArray, C: Array) -> Array:
        table = self.flat.basis(self.model.pairs(self.blocks, differentiable=False))
        orders = jnp.tile(jnp.arange(self.period)[None, :], (len(C), 1))
        orders = jax.vmap(jax.random.permutation)(keys, orders) if self.shuffles else orders
        return control.scan(
            lambda C, i: (C - adjoint(table[i]) @ (table[i] @ C), None), C, orders.T
        )[0]

    def laws(self, key: PRNGKeyArray | None, samples: int | None, steps: int) -> Laws:
        model = self.model if self.model.source == "block" else in_precision(self.model, self.dtype)
        table = self.flat.basis(fetched(model.pairs(fetched(self.blocks, double=True)), True))
        N, d = self.period, self.dimension
        enumerated = not self.shuffles or math.factorial(N) <= (samples or 5040)
        if enumerated:
            orders = np.array(
                list(itertools.permutations(range(N)) if self.shuffles else [range(N)])
            )
        else:
            rng = np.random.default_rng(0 if key is None else np.asarray(jax.random.key_data(key)))
            orders = rng.permuted(np.tile(np.arange(N), (self._count(samples), 1)), axis=1)
        T, within = np.tile(np.eye(d, dtype=table.dtype), (len(orders), 1, 1)), []
        for k, chosen in enumerate(orders.T):
            if k <= steps:
                within.append(summed(T, T) / len(T))
            T -= adjoint(table[chosen]) @ (table[chosen] @ T)
        return _from_maps(T, enumerated, np.array(within))


class ByTrial(Lifted):
    """A user's method whose state is several arrays like X."""

    def _state(self, C: Array) -> Any:
        s, method = self.setting, self.setting.problem.method
        arrays, rest = eqx.partition(method.init(s.problem.A, None), eqx.is_inexact_array)
        errors = (
            self.model.expand(part) * self.model.reach() for part in jnp.split(C, self.copies)
        )
        return eqx.combine(
            jax.tree.unflatten(jax.tree.structure(arrays), [s.limit + R for R in errors]), rest
        )

    def _error(self, state: Any) -> Array:
        arrays = jax.tree.leaves(eqx.filter(state, eqx.is_inexact_array))
        errors = [self.model.reduce(X - self.setting.limit) for X in arrays]
        return jnp.concatenate(errors) / self.model.reach()

    def advance(self, keys: PRNGKeyArray, C: Array) -> Array:
        A, method = self.setting.problem.A, self.setting.problem.method

        def step(key: PRNGKeyArray, C: Array) -> Array:
            return self.model.probed(lambda C: self._error(method.step(key, self._state(C), A)), C)

        return jax.vmap(step)(keys, C)

    def laws(self, key: PRNGKeyArray | None, samples: int | None, steps: int) -> Laws:
        maps: Any = _maps(in_precision(self, self.dtype), key, self._count(samples))
        return _from_maps(fetched(maps, double=True), False, self._reading(self._place()))

    def _place(self) -> int:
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
def _is_linear(lifted: ByTrial) -> Bool[Array, ""]:
    """Whether real steps, from the real start and from a random one, follow the maps T."""
    s, keys = lifted.setting, jax.random.split(jax.random.key(0), 8)
    start = s.problem.method.init(s.problem.A, s.problem.x0)
    own = lifted._error(start)
    C = probes(0, own.shape, own.dtype) / own.size**0.5
    T = lifted.advance(keys, jnp.tile(jnp.eye(len(C), dtype=C.dtype)[None], (len(keys), 1, 1)))

    def step(carry: tuple[Any, Array], given: tuple[Array, Array]) -> tuple[Any, Array]:
        state, C = s.problem.method.step(given[0], carry[0], s.problem.A), given[1] @ carry[1]
        return (state, C), norm(lifted._error(state) - C)

    missed = control.scan(step, (lifted._state(C), C), (keys, T))[1].max()
    alike = norm(own - jnp.tile(own[: lifted.model.rank], (lifted.copies, 1)))
    return jnp.maximum(missed, alike) <= tolerance(s)


def lifted_of(s: Setting) -> Lifted | None:
    """The lifted model of a method that has no plain one, or None."""
    method: Any = s.problem.method
    if isinstance(method, Ordered) and owner(method, "step") is Ordered:
        model, blocks = model_of(s, method.method), method._blocks(s.problem.A)
        return (
            InOrder(model, blocks, method._shuffles) if model and model.source != "step" else None
        )
    form = method.momentum_form()
    if form is not None and issubclass(owner(method, "momentum_form"), owner(method, "step")):
        parts = (jnp.array(part, float) for part in form[1:])
        return WithMomentum(model, *parts) if (model := model_of(s, form[0])) else None
    shapes = [leaf.shape for leaf in floating_leaves(s, method)]
    if not method.is_linear or is_traced(s) or len(shapes) < 2 or set(shapes) != {s.limit.shape}:
        return None
    sides: Any = ["left", "right"] if s.limit.shape[1] == s.problem.A.shape[0] else ["left"]
    trials = (ByTrial(Model(s, method, side, "step")) for side in sides)
    return next(
        (t for t in trials if t._place() >= 0 and _is_linear(in_precision(t, s.dtype))), None
    )


def subject_of(s: Setting) -> Model | Lifted | None:
    """The plain model, else the lifted one, else None."""
    return (None if isinstance(s.problem.method, Ordered) else model_of(s)) or lifted_of(s)


def required_subject(A: Any, method: Any, x0: Any = None, b: Any = None) -> Model | Lifted:
    subject = subject_of(setting(A, method, x0, b))
    if subject is None:
        raise ValueError(
            f"{NO_THEORY} Give Accelerated its mu and nu, or use rates.estimate or rates.study "
            "for empirical figures."
        )
    return subject


def required_model(A: Any, method: Any, x0: Any = None, b: Any = None) -> Model:
    subject = required_subject(A, method, x0, b)
    if isinstance(subject, Lifted):
        raise ValueError(NO_BOUND)
    return subject
