"""What the drivers and `rates` ask of a method."""

import abc
import math
from typing import Any, ClassVar, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray, PyTree

from sketchjax._linalg import adjoint, norm, safe_divide, unit_scale
from sketchjax._methods.goals import Goal, Pseudoinverse
from sketchjax._operands import (
    Matrix,
    as_array,
    as_matrix,
    dense,
    is_hermitian,
    require_square,
    stored_entries,
)
from sketchjax._status import Status, first_failure
from sketchjax.sketches import Sketch, Uniform
from sketchjax.sketches._base import Draw, draw

Bases: TypeAlias = tuple[Inexact[Array, "_ tau"] | None, Inexact[Array, "_ tau"] | None]


class Method(eqx.Module):
    """An iteration towards A⁺. Subclass it and define `init` and `step` to add your own.

    The drivers also take any other object with those two methods. They pass A as a JAX array,
    or for sparse and matrix-free input as an operator with `shape`, `dtype`, `@`, `.T` and
    `.conj()`. An A of extreme magnitude arrives rescaled by a power of two.
    """

    _goal: ClassVar[Goal] = Pseudoinverse()
    _nonlinear: ClassVar[bool] = False  # tells `rates` not to look for a linear error map

    @abc.abstractmethod
    def init(self, A: Matrix, x0: Inexact[Array, "n m"] | None = None) -> PyTree:
        """The first state: from `x0`, or from the method's own start if that is None."""

    @abc.abstractmethod
    def step(self, key: PRNGKeyArray, state: PyTree, A: Matrix) -> PyTree:
        """The next state, with the same shapes and dtypes."""

    def value(self, state: PyTree) -> Inexact[Array, "n m"]:
        """The iterate X that a state holds: by default the state itself, or its field `X`."""
        X = state.get("X") if isinstance(state, dict) else getattr(state, "X", state)
        if not eqx.is_array(X):
            raise TypeError(
                f"Cannot find the iterate in a state of type {type(state).__name__}. Use the "
                "array X as the state, give the state a field X, or define value(state)."
            )
        return X

    def _prepare(self, A: Matrix) -> Self:
        """This method with any work that depends on A alone done. Raises if A cannot fit it."""
        return self

    def _admit(self, A: Matrix) -> Int[Array, ""]:
        """Success, or the status that says why the values of A rule this method out."""
        return first_failure()

    def _flops(self, A: Matrix, step: int) -> float:
        """The leading terms of a step's multiplications and additions; NaN if unknown."""
        return math.nan

    def _verify(self, X: Array, A: Matrix) -> Int[Array, ""]:
        """Success, or the status that says why a small residual at X is not to be believed."""
        return first_failure()


class _Adapter(Method):
    """Any object with `init` and `step`, as a `Method`."""

    inner: Any

    def init(self, A: Matrix, x0: Array | None = None) -> PyTree:
        return self.inner.init(A, x0)

    def step(self, key: PRNGKeyArray, state: PyTree, A: Matrix) -> PyTree:
        return self.inner.step(key, state, A)

    def value(self, state: PyTree) -> Array:
        return getattr(self.inner, "value", super().value)(state)


def as_method(method: Any) -> Method:
    """`method` with the defaults of `Method` filled in, or an error that says what it lacks."""
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an instance: write {method.__name__}().")
    if not all(callable(getattr(method, name, None)) for name in ("init", "step")):
        raise TypeError(
            "method must have init(A, x0) and step(key, state, A), as sketchjax.SATAX() does; "
            f"got {type(method).__name__}."
        )
    return _Adapter(method)


def as_sketch(sketch: Any) -> Sketch:
    """`sketch`, with None standing for the default."""
    if sketch is not None and not isinstance(sketch, Sketch):
        raise TypeError(
            "sketch must be a sketchjax.sketches.Sketch, such as Uniform(8) or Finite([S]); "
            f"got {type(sketch).__name__}."
        )
    return Uniform() if sketch is None else sketch


def as_iterate(X: Any, A: Matrix, name: str, goal: Goal = Method._goal) -> Array:
    """X in A's dtype, with its shape checked."""
    X = as_array(X, name, warn=False)
    if X.shape != goal.shape(A):
        raise ValueError(
            f"{name} must have shape {goal.shape(A)} for an A of shape {A.shape}, got {X.shape}."
        )
    if jnp.iscomplexobj(X) and not jnp.issubdtype(A.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex but A is real. Cast A, or pass {name}.real.")
    return X.astype(A.dtype)


def safe_start(A: Matrix) -> Inexact[Array, "n m"]:
    """A*/‖A‖_F²: in the right ranges, closer to A⁺ than zero is, and safe for Newton-Schulz."""
    M = dense(A)
    scale = unit_scale(M)
    M = M * scale
    return adjoint(M) * safe_divide(1, norm(M) ** 2) * scale


def admit_hermitian(A: Matrix, user: str) -> Int[Array, ""]:
    """The status of A as input to something that needs it Hermitian to half precision."""
    require_square(A, user)
    return first_failure((~is_hermitian(A), Status.not_hermitian))


class SketchAndProject(Method):
    """A method that draws S and projects X on the equations that S selects.

    Its state is X, and a step maps the error R to R − Z_left R Z_right, for orthogonal
    projectors that depend on S and A. Subclasses define `project`, and `projectors` for `rates`.

    Attributes:
        sketch: The distribution of S; `Uniform(⌈√n⌉)` by default.
    """

    sketch: Sketch = eqx.field(default=None, converter=as_sketch)
    _sketches_rows: ClassVar[bool] = False  # S multiplies A* and so has m rows
    _products: ClassVar[int] = 0  # of A with τ vectors, besides the one with S

    @abc.abstractmethod
    def project(self, S: Draw, X: Array, A: Matrix) -> Array:
        """One step with the sketch S: a matrix, or a vector of column indices."""

    @abc.abstractmethod
    def projectors(self, S: Draw, A: Matrix) -> Bases:
        """(U, V) with Z_left = UU* and Z_right = VV*. None stands for the identity."""

    def init(self, A: Matrix, x0: Array | None = None) -> Array:
        A = as_matrix(A)
        return safe_start(A) if x0 is None else as_iterate(x0, A, "x0", self._goal)

    def step(self, key: PRNGKeyArray, state: Array, A: Matrix) -> Array:
        return self.project(self._draw(key, state, A), state, A)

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

    def _flops(self, A: Matrix, step: int) -> float:
        S = self._typical_draw(A)
        products = self._products + (S.ndim == 2)
        updates = 4 * math.prod(self._goal.shape(A))
        return S.shape[-1] * (
            2 * products * stored_entries(A) + updates + 4 * sum(A.shape) * S.shape[-1]
        )

    def _block(self, M: Array) -> Array:
        """The G for which the method projects on GS, given M = A (or A* if it sketches rows)."""
        return M

    def _prepare(self, A: Matrix) -> Self:
        def weights() -> Float[Array, " n"]:
            M = dense(adjoint(A) if self._sketches_rows else A)
            return norm(self._block(M * unit_scale(M)), axis=0) ** 2

        sketch = self.sketch._prepare(weights)
        return self if sketch is self.sketch else eqx.tree_at(lambda m: m.sketch, self, sketch)

    def _admit(self, A: Matrix) -> Int[Array, ""]:
        return first_failure((~self.sketch._valid(), Status.invalid_input))
