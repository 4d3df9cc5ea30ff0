"""What the drivers and `rates` ask of a method."""

import abc
import functools
from collections.abc import Callable
from typing import ClassVar, Literal, Protocol, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Inexact, PRNGKeyArray, PyTree

from sketchjax._linalg import adjoint, norm, precise, safe_divide, unit_scale, unshared
from sketchjax._operands import Matrix, MatrixLike, Values, as_array, as_matrix, dense
from sketchjax._protocol.goals import Goal, Pseudoinverse, RangeProjector
from sketchjax._protocol.optional import Costs, Demands, SolvesSystems, Theory
from sketchjax._protocol.systems import System

Limit: TypeAlias = Literal["pseudoinverse", "projector"]


class MethodLike(Protocol):
    """The least that the drivers take as a method."""

    def init(self, A: Matrix, x0: Array | None, /) -> PyTree: ...

    def step(self, key: PRNGKeyArray, state: PyTree, A: Matrix, /) -> PyTree: ...


class Method(SolvesSystems, Demands, Costs, Theory):
    """An iteration towards A⁺. Subclass it and define `step`.

    If its state is more than the iterate X, also define `state_from`, and name X's field `X`. The
    manual's page on your own methods lists what else it may say of itself; all of that is optional.

    The drivers pass A as a JAX array, or for sparse and matrix-free input as an operator with
    `shape`, `dtype`, `@`, `.T` and `.conj()`. An A of extreme magnitude arrives rescaled by a
    power of two.

    Attributes:
        converges_to: "pseudoinverse" for A⁺, or "projector" for AA⁺.
    """

    converges_to: ClassVar[Limit] = "pseudoinverse"

    @abc.abstractmethod
    def step(self, key: PRNGKeyArray, state: PyTree, A: Matrix) -> PyTree:
        """The next state, with the same shapes and dtypes."""

    def default_start(self, A: Matrix) -> Array:
        """X when no `x0` is given: A*/‖A‖_F² for the pseudoinverse, and otherwise zero."""
        goal = goal_of(self)
        if isinstance(goal, Pseudoinverse):
            return safe_start(A)
        return jnp.zeros(goal.shape(A), A.dtype)

    def state_from(self, X: Array, A: Matrix) -> PyTree:
        """The state that starts at X: by default X itself."""
        return X

    @precise
    def init(self, A: Matrix, x0: Inexact[Array, "n m"] | None = None) -> PyTree:
        """The first state: from `x0`, or from the method's own start if that is None."""
        A = as_matrix(A)
        shape = goal_of(self).shape(A)
        X = self.default_start(A) if x0 is None else as_iterate(x0, A, "x0", shape)
        return unshared(self.state_from(X, A))

    def value(self, state: PyTree) -> Inexact[Array, "n m"]:
        """The iterate X that a state holds: by default the state itself, or its field `X`."""
        X: PyTree = state.get("X") if isinstance(state, dict) else getattr(state, "X", state)
        if not eqx.is_array(X):
            raise TypeError(
                f"Cannot find the iterate in a state of type {type(state).__name__}. Use the "
                "array X as the state, give the state a field X, or define value(state)."
            )
        return X


class _Adapter(Method):
    """Any object with `init` and `step`, as a `Method`."""

    inner: MethodLike

    def init(self, A: Matrix, x0: Array | None = None) -> PyTree:
        return self.inner.init(A, x0)

    def step(self, key: PRNGKeyArray, state: PyTree, A: Matrix) -> PyTree:
        return self.inner.step(key, state, A)

    def value(self, state: PyTree) -> Array:
        return getattr(self.inner, "value", super().value)(state)


def as_method(method: MethodLike) -> Method:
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


def goal_of(method: Method) -> Goal:
    if method.takes_rhs and (b := getattr(method, "rhs", None)) is not None:
        return System(b, method.takes_rhs == "consistent", method.in_energy_norm)
    return {"pseudoinverse": Pseudoinverse, "projector": RangeProjector}[method.converges_to]()


def stepping(step: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """A `step` that can also be called outside the drivers, on any kind of A."""

    @functools.wraps(step)
    def converted(self: Method, key: PRNGKeyArray, state: PyTree, A: MatrixLike) -> PyTree:
        return step(self, key, state, as_matrix(A))

    return precise(converted)


def owner(instance: object, name: str) -> type:
    """The class that defines an attribute. What a parent states may not hold for a subclass."""
    return next(kind for kind in type(instance).__mro__ if name in vars(kind))


def is_built_in(instance: object, *names: str) -> bool:
    """Whether no subclass from outside the package has replaced any of these attributes."""
    return all(owner(instance, name).__module__.startswith("sketchjax.") for name in names)


def as_iterate(X: Values, A: Matrix, name: str, shape: tuple[int, ...]) -> Array:
    """X in A's dtype, with its shape checked."""
    X = as_array(X, name)
    if X.shape != shape:
        raise ValueError(
            f"{name} must have shape {shape} for an A of shape {A.shape}, got {X.shape}."
        )
    if jnp.iscomplexobj(X) and not jnp.issubdtype(A.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex but A is real. Cast A, or pass {name}.real.")
    return X.astype(A.dtype)


@eqx.filter_jit
def safe_start(A: Matrix) -> Inexact[Array, "n m"]:
    """A*/‖A‖_F²: in the right ranges, closer to A⁺ than zero is, and safe for Newton-Schulz."""
    M = dense(A)
    scale = unit_scale(M)
    M = M * scale
    return adjoint(M) * safe_divide(1, norm(M) ** 2) * scale
