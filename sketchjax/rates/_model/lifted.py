"""Momentum, averaging and orders of sketches, as random linear maps on a larger error.

The error has d rows, those of X first. One period, a step or a pass, multiplies it by a random T.
"""

import abc
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, PRNGKeyArray

from sketchjax._linalg import AnyArray, adjoint, control
from sketchjax.rates._arrays import fetched, in_precision, summed
from sketchjax.rates._model.flat import Flat
from sketchjax.rates._model.moments import mean_projector, mean_sandwich
from sketchjax.rates._model.outcomes import Outcomes, outcomes_of
from sketchjax.rates._model.projection import Model
from sketchjax.rates._model.setting import Setting

_PARTS = 4  # of a sample; their scatter gives its interval
_ORDERS = math.factorial(7)  # are listed; with one more block, a sample is smaller


class Law(NamedTuple):
    """E[T], and M ↦ E[TMT*] − E[T] M E[T]*, in NumPy."""

    mean: np.ndarray
    noise: Callable[[np.ndarray], np.ndarray]


class Laws(NamedTuple):
    whole: Law
    parts: list[Law]  # of independent parts of a sample; none if it is enumerated
    samples: int
    within: np.ndarray  # for each step of a period, the Q with E‖error of X‖² = ⟨Q, M⟩


def from_maps(maps: np.ndarray, enumerated: bool, within: np.ndarray) -> Laws:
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
    def dtype(self) -> np.dtype:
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
        return 1

    @property
    def dimension(self) -> int:
        return self.copies * self.flat.dimension

    def first_error(self) -> np.ndarray:
        return np.tile(self.flat.error(self.model.first_error()), (self.copies, 1))

    def _reading(self, index: int = 0) -> np.ndarray:
        return np.diag(np.arange(self.dimension) // self.flat.dimension == index)[None] * 1.0

    def _count(self, samples: int | None) -> int:
        cost = self.dimension**2 * max(self.dimension, self.period)  # of one map, in operations
        return max(samples or int(np.clip(2e8 / cost, 64, 4096)), 2 * _PARTS)

    @abc.abstractmethod
    def advance(self, keys: PRNGKeyArray, C: Inexact[Array, "count d q"]) -> Array:
        """The errors after a period."""

    @abc.abstractmethod
    def laws(self, key: PRNGKeyArray | None, samples: int | None, steps: int) -> Laws: ...


class Recurrence(Lifted):
    """Errors e that move as e ← e + Be − c·Z(aᵀe), where Z is the mean of `count` projectors."""

    B: Array
    a: Array
    c: Array
    count: int = eqx.field(static=True, default=1)

    @property
    def copies(self) -> int:
        return len(self.a)

    def advance(self, keys: PRNGKeyArray, C: Array) -> Array:
        if self.count > 1:
            keys = jax.vmap(lambda key: jax.random.split(key, self.count))(keys)
            keys = keys.reshape(-1, *keys.shape[2:])
        W = self.flat.basis(self.model.simulated(keys))
        W = W.reshape(len(C), -1, W.shape[-1]) / self.count**0.5
        B, a, c = (jnp.asarray(part, C.dtype) for part in (self.B, self.a, self.c))
        e = C.reshape(len(C), len(a), -1, C.shape[-1])
        lost = adjoint(W) @ (W @ jnp.einsum("i,sidq->sdq", a, e))
        change = jnp.einsum("ij,sjdq->sidq", B, e) - c[None, :, None, None] * lost[:, None]
        return C + change.reshape(C.shape)

    def laws(self, key: PRNGKeyArray | None, samples: int | None, steps: int) -> Laws:
        flat, d = self.flat, self.flat.dimension
        outcomes = outcomes_of(self.model, key, samples, budget=1e8)
        bases = outcomes.mapped(flat.basis, d * flat.width).stored()
        B, a, c = fetched((self.B, self.a, self.c), double=True)

        def law(bases: Outcomes) -> Law:
            Z = mean_projector(bases)

            def noise(M: np.ndarray) -> np.ndarray:
                M = np.einsum("i,idje,j->de", a, M.reshape(len(a), d, len(a), d), a)
                return np.kron(np.outer(c, c), mean_sandwich(bases, M) - Z @ M @ Z) / self.count

            return Law(np.kron(np.eye(len(a)) + B, np.eye(d)) - np.kron(np.outer(c, a), Z), noise)

        parts = [] if bases.enumerated else [law(bases.part(i, _PARTS)) for i in range(_PARTS)]
        return Laws(law(bases), parts, bases.count, self._reading())


class InOrder(Lifted):
    blocks: AnyArray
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
        enumerated = not self.shuffles or math.factorial(N) <= (samples or _ORDERS)
        if enumerated:
            orders = np.array([*itertools.permutations(range(N))] if self.shuffles else [range(N)])
        else:
            rng = np.random.default_rng(0 if key is None else np.asarray(jax.random.key_data(key)))
            orders = rng.permuted(np.tile(np.arange(N), (self._count(samples), 1)), axis=1)
        T, within = np.tile(np.eye(d, dtype=table.dtype), (len(orders), 1, 1)), []
        for k, chosen in enumerate(orders.T):
            if k <= steps:
                within.append(summed(T, T) / len(T))
            T -= adjoint(table[chosen]) @ (table[chosen] @ T)
        return from_maps(T, enumerated, np.array(within))
