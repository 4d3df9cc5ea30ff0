"""SATAX on a very tall A, at a cost per step that does not depend on m.

With A = QR, an iterate X = YQ* stays in that form, and Y takes SATAX's steps on the n×n matrix
R. This is the form X = YA* without its squared condition number. XAATS is the mirror image.
"""

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from sketchjax._drivers.set_up import ScaledProblem
from sketchjax._linalg import adjoint, control, eps, orthonormalize
from sketchjax._methods.projections.satax import SATAX
from sketchjax._methods.projections.xaats import XAATS
from sketchjax._operands import dense
from sketchjax._protocol import is_adaptive

_ASPECT = 4  # a squarer A has too little to gain
_MAX_SIDE = 512  # past it, `orthonormalize` is slow
_PASSES = 2  # the QR costs about as much as this many passes of plain steps


def pays(problem: ScaledProblem, steps: int) -> bool:
    """Whether the compact form applies, and earns back its QR within `steps`."""
    A, method = problem.A, problem.method
    if not isinstance(method, SATAX | XAATS) or type(method) not in (SATAX, XAATS) or problem.empty:
        return False
    n = A.shape[not method.sketches_rows]
    very_long = max(A.shape) >= _ASPECT * n and n <= _MAX_SIDE
    plain = very_long and method.rhs is None and not is_adaptive(method, A)
    return plain and steps >= _PASSES * method.steps_per_pass(A)


def iterate(problem: ScaledProblem, keys: PRNGKeyArray) -> Array:
    """The iterate after a step for each key."""
    A, method = problem.A, problem.method
    assert isinstance(method, SATAX | XAATS)
    tall = adjoint if method.sketches_rows else lambda M: M
    start = method.init(A, problem.x0)
    Q = orthonormalize(dense(tall(A)), eps(A)).Q
    Y, R, rows = tall(start) @ Q, adjoint(Q) @ tall(A), adjoint(Q)
    if problem.x0 is not None:
        # The part of x0 outside that form is multiplied by the same projectors as the error, as
        # are the columns of Y that face rows of zeros.
        rows = jnp.concatenate([rows, tall(start) - Y @ rows])
        Y = jnp.concatenate([Y, jnp.eye(len(Y), dtype=Y.dtype)], axis=1)
        R = jnp.concatenate([R, jnp.zeros_like(R)])

    def step(Y: Array, key: PRNGKeyArray) -> tuple[Array, None]:
        return SATAX().project(method.draw_sketch(key, start, A), Y, R), None

    return tall(control.scan(step, Y, keys)[0] @ rows)
