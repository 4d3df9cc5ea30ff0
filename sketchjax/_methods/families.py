"""What the built-in methods share: those with a sketch, and those that wrap another."""

import abc
import math
from typing import Any, ClassVar, Self, TypeAlias

import equinox as eqx
import jax
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray, PyTree

from sketchjax._linalg import adjoint, norm, precise, unit_scale, unshared
from sketchjax._methods.base import Method, as_iterate, as_method, safe_start
from sketchjax._methods.goals import Goal
from sketchjax._operands import Matrix, as_matrix, dense, stored_entries
from sketchjax._status import Status, first_failure
from sketchjax.sketches import Sketch, Uniform
from sketchjax.sketches._base import Draw, draw

Bases: TypeAlias = tuple[Inexact[Array, "_ tau"] | None, Inexact[Array, "_ tau"] | None]


class Builtin(Method):
    """Converts the arguments of `init` and `step`, so that they also work outside the drivers.

    A method's file defines, in this order: its start, its state, its step, its checks, its cost.
    """

    def _start(self, A: Matrix) -> Array:
        return safe_start(A)

    def _state(self, X: Array, A: Matrix) -> PyTree:
        return X

    @abc.abstractmethod
    def _step(self, key: PRNGKeyArray, state: Any, A: Matrix) -> PyTree: ...

    @precise
    def init(self, A: Matrix, x0: Array | None = None) -> PyTree:
        A = as_matrix(A)
        X = self._start(A) if x0 is None else as_iterate(x0, A, "x0", self._goal)
        return unshared(self._state(X, A))

    @precise
    def step(self, key: PRNGKeyArray, state: PyTree, A: Matrix) -> PyTree:
        return self._step(key, state, as_matrix(A))


def as_sketch(sketch: Any) -> Sketch:
    """`sketch`, with None standing for the default."""
    if sketch is not None and not isinstance(sketch, Sketch):
        raise TypeError(
            "sketch must be a sketchjax.sketches.Sketch, such as Uniform(8) or Finite([S]); "
            f"got {type(sketch).__name__}."
        )
    return Uniform() if sketch is None else sketch


class Sketched(Builtin):
    """A method that draws a sketch at each step."""

    sketch: Sketch = eqx.field(default=None, converter=as_sketch)
    _sketches_rows: ClassVar[bool] = False  # S multiplies A* and so has m rows

    def _draw(self, key: PRNGKeyArray, X: Matrix, A: Matrix) -> Draw:
        sketch = self._prepare(A).sketch
        if self._sketches_rows:
            return draw(sketch, key, adjoint(A), adjoint(X))
        return draw(sketch, key, A, X)

    def _typical_draw(self, A: Matrix) -> jax.ShapeDtypeStruct:
        """The shape of S: (τ,) for indices, otherwise (rows, τ)."""
        X = jax.ShapeDtypeStruct(self._goal.shape(A), A.dtype)
        return jax.eval_shape(lambda X: self._draw(jax.random.key(0), X, A), X)

    def _dimension(self, A: Matrix) -> int:
        """The number of rows of S."""
        return A.shape[0 if self._sketches_rows else 1]

    def _block(self, M: Array) -> Array:
        """The G for which the method projects on GS, given M = A (or A* if it sketches rows)."""
        return M

    def _prepare(self, A: Matrix) -> Self:
        def weights() -> Float[Array, " n"]:
            M = dense(adjoint(A) if self._sketches_rows else A)
            return norm(self._block(M * unit_scale(M)), axis=0) ** 2

        sketch = self.sketch._prepare(weights) if 0 not in A.shape else self.sketch
        return self if sketch is self.sketch else eqx.tree_at(lambda m: m.sketch, self, sketch)

    def _admit(self, A: Matrix) -> Int[Array, ""]:
        return first_failure((~self.sketch._valid(), Status.invalid_input))

    def _pass_length(self, A: Matrix) -> float:
        return 1 if 0 in A.shape else max(self._dimension(A) / self._typical_draw(A).shape[-1], 1)


class SketchAndProject(Sketched):
    """A method that draws S and projects X on the equations that S selects.

    Its state is X, and a step maps the error R to R − Z_left·R·Z_right, for orthogonal
    projectors that depend on S and A. Subclasses define `project`, and `projectors` for `rates`.

    Attributes:
        sketch: The distribution of S; `Uniform(⌈√n⌉)` by default.
    """

    _products: ClassVar[int] = 0  # of A with τ vectors, besides the one with S

    @abc.abstractmethod
    def project(self, S: Draw, X: Array, A: Matrix) -> Array:
        """One step with the sketch S: a matrix, or a vector of column indices."""

    @abc.abstractmethod
    def projectors(self, S: Draw, A: Matrix) -> Bases:
        """(U, V) with Z_left = UU* and Z_right = VV*. None stands for the identity.

        Return the same array twice if the method keeps X symmetric.
        """

    def _step(self, key: PRNGKeyArray, state: Array, A: Matrix) -> Array:
        return self.project(self._draw(key, state, A), state, A)

    def _flops(self, A: Matrix, step: int) -> float:
        S = self._typical_draw(A)
        products = 2 * (self._products + (S.ndim == 2)) * stored_entries(A)
        update, orthonormalising = (
            4 * math.prod(self._goal.shape(A)),
            4 * sum(A.shape) * S.shape[-1],
        )
        return S.shape[-1] * (products + update + orthonormalising)


class Wrapper(Builtin):
    """A method that is built on another, and shares its start, its limit and its demands."""

    method: Method = eqx.field(converter=as_method)

    @property
    def _goal(self) -> Goal:  # type: ignore[override]
        return self.method._goal

    def _start(self, A: Matrix) -> Array:
        return self.method.value(self.method.init(A, None))

    def _prepare(self, A: Matrix) -> Self:
        method = self.method._prepare(A)
        return self if method is self.method else eqx.tree_at(lambda m: m.method, self, method)

    def _admit(self, A: Matrix) -> Int[Array, ""]:
        return self.method._admit(A)

    def _verify(self, X: Array, A: Matrix) -> Int[Array, ""]:
        return self.method._verify(X, A)

    def _pass_length(self, A: Matrix) -> float:
        return self.method._pass_length(A)
