"""A method that is built on another."""

from typing import Any, Self

import equinox as eqx
from jaxtyping import Array, Int

from sketchjax._operands import Matrix
from sketchjax._protocol.method import Method, as_method


def _shared(name: str) -> Any:
    return property(lambda self: getattr(self.method, name))


class Wrapper(Method):
    """It shares the start, the limit and the demands of the method inside."""

    method: Method = eqx.field(converter=as_method)

    converges_to = _shared("converges_to")
    takes_rhs = _shared("takes_rhs")
    in_energy_norm = _shared("in_energy_norm")
    rhs = _shared("rhs")

    def _around(self, method: Method) -> Self:
        return self if method is self.method else eqx.tree_at(lambda m: m.method, self, method)

    def default_start(self, A: Matrix) -> Array:
        return self.method.value(self.method.init(A, None))

    def with_rhs(self, b: Array | None) -> Self:
        return self._around(self.method.with_rhs(b))

    def prepared_for(self, A: Matrix) -> Self:
        return self._around(self.method.prepared_for(A))

    def input_status(self, A: Matrix) -> Int[Array, ""]:
        return self.method.input_status(A)

    def result_status(self, X: Array, A: Matrix) -> Int[Array, ""]:
        return self.method.result_status(X, A)

    def step_flops(self, A: Matrix, step: int) -> float:
        return self.method.step_flops(A, step)

    def steps_per_pass(self, A: Matrix) -> float:
        return self.method.steps_per_pass(A)
