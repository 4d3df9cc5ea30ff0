"""A step in two phases, so that the drivers can make the random choices of many steps at once.

One call of JAX's generator costs more than a whole step on one row.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

from jaxtyping import PRNGKeyArray, PyTree

from sketchjax._operands import Matrix
from sketchjax._protocol.method import Method, is_built_in


class Phases(NamedTuple):
    """apply(draw(key), state) is the step. What is drawn takes little more memory than a key."""

    draw: Callable[[PRNGKeyArray], PyTree]
    apply: Callable[[PyTree, PyTree], PyTree]


@runtime_checkable
class DrawsAhead(Protocol):
    def _phases(self, A: Matrix) -> Phases | None: ...


def phases_of(method: Method, A: Matrix) -> Phases:
    """The method's own, unless a subclass has changed its step. Otherwise only keys are drawn."""
    if 0 in A.shape:
        return Phases(lambda key: key, lambda _, state: state)
    if (
        isinstance(method, DrawsAhead)
        and is_built_in(method, "step")
        and (own := method._phases(A))
    ):
        return own
    return Phases(lambda key: key, lambda key, state: method.step(key, state, A))
