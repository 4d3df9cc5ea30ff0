"""A method as a random linear map on its error, in the coordinates of A's singular vectors.

A step maps the error R to R − UU*·R·VV*. Where one side is the identity, the model is turned so
that it is the right-hand one, and V is None.
"""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int, PRNGKeyArray

from sketchjax._derivative import frozen
from sketchjax._drivers.problem import Problem, as_inputs
from sketchjax._linalg import (
    adjoint,
    default_rtol,
    eps,
    is_traced,
    norm,
    precise,
    probes,
    svd_factors,
)
from sketchjax._methods.base import Method
from sketchjax._methods.families import SketchAndProject
from sketchjax._operands import dense
from sketchjax.sketches._base import Draw, normalized

Sides = Literal["left", "right", "both", "symmetric"]
Pair = tuple[Inexact[Array, "r tau"], Inexact[Array, "r tau"] | None]

NO_THEORY = (
    "The bound and the exact rate do not apply: they need steps R − Z·R, R − R·Z or R − Z·R·Z "
    "whose Z is drawn independently of X, which rules out adaptive sketches and momentum."
)


class Setting(eqx.Module):
    """A problem with its solution."""

    problem: Problem
    limit: Inexact[Array, "n m"]
    rows: Inexact[Array, "n r"]  # a basis of the range of A*
    columns: Inexact[Array, "m r"]  # and of A
    active: Bool[Array, " r"]  # all true, unless the rank was unknown while tracing
    status: Int[Array, ""]

    def first_error(self) -> Inexact[Array, "n m"]:
        problem = self.problem
        return problem.iterate(problem.method.init(problem.A, problem.x0)) - self.limit

    def step_error(self, key: PRNGKeyArray, R: Array) -> Array:
        """The error after one step from the error R."""
        A, method = self.problem.A, self.problem.method
        state = method.step(key, method.init(A, self.limit + R), A)
        return method.value(state) - self.limit


@eqx.filter_jit
@precise
def _solve(A: Array, method: Method, x0: Array | None) -> Setting:
    problem = Problem(dense(A), method, x0)
    L, U, rank, sigma = svd_factors(dense(frozen(problem.A)), default_rtol(A))
    active = jnp.arange(len(sigma)) < rank
    V, U = L * sigma[None, :], U * active[None, :]
    limit = (L if method._goal.degree else U) @ adjoint(U)
    status = jnp.where(problem.admitted, problem.method._verify(limit, problem.A), problem.status)
    return Setting(problem, limit, V, U, active, status)


def setting(A: Any, method: Any, x0: Any = None) -> Setting:
    A, method, x0 = as_inputs(A, method, x0)
    if 0 in A.shape:
        raise ValueError(f"An empty A, of shape {A.shape}, has no rate of convergence.")
    s = _solve(A, method, x0)
    if is_traced(s.active):
        return s
    r = max(int(s.active.sum()), 1)
    return Setting(s.problem, s.limit, s.rows[:, :r], s.columns[:, :r], s.active[:r], s.status)


def _psd_root(Z: Array, power: float) -> Array:
    """W with WW* = Z^power."""
    values, vectors = jnp.linalg.eigh(Z)
    return vectors * jnp.where(values > 1e3 * eps(Z), jnp.abs(values) ** (power / 2), 0)[None, :]


class Model(eqx.Module):
    setting: Setting
    sides: Sides = eqx.field(static=True)

    @property
    def two_sided(self) -> bool:
        return self.sides in ("both", "symmetric")

    @property
    def method(self) -> Method:
        return self.setting.problem.method

    @property
    def _frames(self) -> tuple[Array, Array]:
        rows, columns = self.setting.rows, self.setting.columns
        return {
            "left": (rows, columns),
            "right": (columns, rows),
            "both": (rows, columns),
            "symmetric": (rows, rows),
        }[self.sides]

    def reduce(self, R: Array) -> Inexact[Array, "r _"]:
        """The coordinates of the part of an error that steps act on."""
        left, right = self._frames
        C = adjoint(left) @ (adjoint(R) if self.sides == "right" else R)
        return C @ right if self.two_sided else C

    def expand(self, C: Inexact[Array, "r _"]) -> Array:
        """The error that has the coordinates C."""
        left, right = self._frames
        R = left @ (C @ adjoint(right) if self.two_sided else C)
        return adjoint(R) if self.sides == "right" else R

    def untouched(self) -> Float[Array, ""]:
        """The squared size of the part of x0's error that no step reaches; zero without an x0."""
        R = self.setting.first_error()
        return squared(R - self.expand(self.reduce(R))) * (self.setting.problem.x0 is not None)

    def ambient(self, Z: Inexact[Array, "r r"]) -> Array:
        """An operator on coordinates, as one on the rows (or columns) of X."""
        return self._frames[0] @ Z @ adjoint(self._frames[0])

    def support(self, limit: int) -> tuple[Array, Float[Array, " count"]] | None:
        """Every sketch and its weight, if they are known and at most `limit`."""
        if not isinstance(self.method, SketchAndProject):
            return None
        return self.method.sketch._support(self.method._dimension(self.setting.problem.A), limit)

    def pair_for(self, S: Draw) -> Pair:
        """(U, V) for the sketch S."""
        A, (left, right) = self.setting.problem.A, self._frames
        assert isinstance(self.method, SketchAndProject)
        U, V = self.method.projectors(normalized(S, A), A)
        first = adjoint(left) @ (V if U is None else U)
        return first, adjoint(right) @ V if self.two_sided else None

    def sample(self, key: PRNGKeyArray) -> Pair:
        """(U, V) for a fresh sketch."""
        if isinstance(self.method, SketchAndProject):
            return self.pair_for(self.method._draw(key, self.setting.limit, self.setting.problem.A))
        # A method that shows no projectors reveals Z by what a step removes from the error I.
        left, right = self._frames
        identity = jnp.eye(left.shape[1], dtype=left.dtype)
        R = norm(self.setting.limit) * self.expand(identity if self.two_sided else adjoint(right))
        removed = self.reduce(R - self.setting.step_error(key, R)) / norm(self.setting.limit)
        if self.two_sided:
            return (U := _psd_root(removed, 0.5)), U
        return _psd_root(removed @ right, 1), None


def removed(pair: Pair, C: Inexact[Array, "r _"]) -> Inexact[Array, "r _"]:
    """What one step takes off the error C."""
    U, V = pair
    return U @ (adjoint(U) @ C) if V is None else U @ (adjoint(U) @ C @ V) @ adjoint(V)


def loss(pair: Pair, C: Inexact[Array, "r _"]) -> Float[Array, ""]:
    """‖C‖² − ‖C − removed‖², in a form that keeps its digits when it is tiny."""
    U, V = pair
    seen = adjoint(U) @ C if V is None else adjoint(U) @ C @ V
    return 2 * squared(seen) - squared(removed(pair, C))


def squared(M: Array) -> Float[Array, ""]:
    return jnp.sum((M * M.conj()).real)


@eqx.filter_jit
@precise
def _reproduces(model: Model) -> Bool[Array, ""]:
    """Whether the model predicts real steps on random errors."""
    s = model.setting

    def agrees(seed: Array) -> Array:
        key = jax.random.key(seed)
        C = model.reduce(probes(seed, s.limit.shape, s.limit.dtype)) * norm(s.limit)
        C = C + adjoint(C) if model.sides == "symmetric" else C
        # A second step, from the state that the first left, exposes counters and schedules.
        A, method, R = s.problem.A, model.method, model.expand(C)
        state = method.init(A, s.limit + R)
        for step_key in jax.random.split(key):
            state, C = method.step(step_key, state, A), C - removed(model.sample(step_key), C)
        return norm(method.value(state) - s.limit - model.expand(C)) <= eps(C) ** 0.4 * norm(R)

    return jax.lax.map(agrees, jnp.arange(4)).all()


def model_of(s: Setting) -> Model | None:
    """The model of a method, or None if its steps are not of that form."""
    A, method = s.problem.A, s.problem.method
    if isinstance(method, SketchAndProject):
        if method.sketch.adaptive:
            return None
        found: list[Sides] = []

        def look(S: Draw) -> None:
            U, V = method.projectors(S, A)
            found.append(
                "right" if U is None else "left" if V is None else "symmetric" if U is V else "both"
            )

        jax.eval_shape(look, method._typical_draw(A))
        return Model(s, found[0])
    state = jax.tree.leaves(jax.eval_shape(lambda: method.init(A, None)))
    if sum(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in state) > 1 or method._nonlinear:
        return None
    if is_traced(s):
        raise TypeError(
            "Under jit, vmap or grad, rates needs a subclass of sketchjax.SketchAndProject: "
            "other methods are recognised by trying their steps."
        )
    candidates: list[Sides] = ["left", "right"]
    if A.shape[0] == A.shape[1]:
        candidates.append("symmetric")
    return next((Model(s, sides) for sides in candidates if _reproduces(Model(s, sides))), None)


def required_model(A: Any, method: Any, x0: Any = None) -> Model:
    model = model_of(setting(A, method, x0))
    if model is None:
        raise ValueError(f"{NO_THEORY} Use rates.estimate or rates.study for empirical figures.")
    return model
