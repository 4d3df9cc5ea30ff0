"""A linear function as a lineax operator, whose gradient lineax's solvers do not refuse."""

import sys
import traceback
from typing import TYPE_CHECKING

import jax
from jaxtyping import PyTree

from sketchjax._linalg import frozen

if TYPE_CHECKING:
    import lineax


@jax.tree_util.register_pytree_node_class
class _Applied:
    """A function that carries its gradient everywhere but into the options of a solve.

    A solution does not depend on its preconditioner, so the gradient there is zero. lineax raises
    instead, from a check named `nondifferentiable`, and offers no way to stop the gradient first.
    """

    def __init__(self, function: PyTree) -> None:
        self.function = function

    def __call__(self, v: PyTree) -> PyTree:
        return self.function(v)

    def tree_flatten(self) -> tuple[tuple[PyTree], None]:
        callers = (frame.f_code.co_name for frame, _ in traceback.walk_stack(sys._getframe()))
        return (frozen(self.function) if "nondifferentiable" in callers else self.function,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[PyTree]) -> "_Applied":
        return cls(*children)


def as_operator(function: PyTree, like: PyTree, definite: bool) -> "lineax.AbstractLinearOperator":
    """`function` must be a pytree that holds every array it uses."""
    try:
        import lineax
    except ImportError as error:
        raise ImportError(
            "as_lineax needs lineax. Install sketchjax with its 'lineax' extra: "
            "pip install '.[lineax]' in a clone."
        ) from error
    tags = (lineax.positive_semidefinite_tag,) * definite
    return lineax.FunctionLinearOperator(_Applied(function), like, tags, closure_convert=False)
