"""Estimates at either end of a square matrix's spectrum, by Lanczos's method.

The matrix C is A itself, or A*A if `squared`. Sizes are singular values of A.
"""

from collections.abc import Callable
from typing import Any

import jax

from sketchjax._kernels import Kernels
from sketchjax._linalg import adjoint, eps

_STEPS = 16  # enough for 0.3% even at the edge of a dense spectrum
_FIRST_STEPS = 4  # enough for a factor of 2


def _ritz(
    on: Kernels, apply: Callable[[Any], Any], v: Any, undecided: Callable[[Any], Any]
) -> tuple[Any, Any, Any]:
    """Rising Ritz values of a positive map, their vectors in the Krylov basis, and the last β."""
    xp = on.xp

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        previous, w, beta, table, j = state
        v = w / xp.where(beta > 0, beta, 1)
        w = apply(v)
        alpha = on.dot(adjoint(v), w)[0, 0].real
        w = w - alpha * v - beta * previous
        beta = on.norm(w)
        return v, w, beta, on.put(table, j, xp.stack([alpha, beta])), j + 1

    def unfinished(state: tuple[Any, ...]) -> Any:
        beta, top, j = state[2], state[3].max(), state[4]
        return (j < _STEPS) & (beta > 10 * eps(v) * top) & ((j < _FIRST_STEPS) | undecided(top))

    length = on.norm(v)
    start = xp.zeros_like(v), v, length, xp.zeros((_STEPS, 2), length.dtype), xp.int32(0)
    _, _, beta, table, _ = on.while_loop(unfinished, step, start)
    diagonal, below = (xp.eye(_STEPS, k=k, dtype=length.dtype) for k in (0, -1))
    return *on.eigh(diagonal * table[None, :, 0] + below * table[None, :, 1]), beta


@jax.named_scope("largest value")
def largest_value(on: Kernels, C: Any, squared: bool, seed: Any) -> tuple[Any, Any]:
    """A lower estimate of σ₁, and how far off it may be, relatively."""

    def apply(v: Any) -> Any:
        return on.dot(C, v) if squared else adjoint(on.dot(adjoint(on.dot(C, v)), C))

    values, vectors, beta = _ritz(on, apply, on.random(seed, (len(C), 1), C.dtype), lambda _: True)
    return on.xp.sqrt(values[-1]), beta * abs(vectors[-1, -1]) / values[-1]


@jax.named_scope("smallest value")
def smallest_value(
    on: Kernels, factors: Any, v: Any, squared: bool, largest: Any, cutoff: Any
) -> tuple[Any, Any]:
    """An upper estimate of σₙ, sharp near the cut-off, and there about how many lie under it.

    The estimate is NaN if the factors broke down.
    """
    xp, unit = on.xp, largest**2 * eps(v)  # keeps the squares of float32 in range
    limit = unit / cutoff**2

    def apply(v: Any) -> Any:
        return factors.solve(v if squared else factors.solve(v, adjoint=True)) * unit

    values, vectors, beta = _ritz(
        on, apply, v, lambda top: (limit < 16 * top) & (top < 144 * limit)
    )
    weights = xp.where((values > limit) & (values[-1] < 144 * limit), vectors[0] ** 2, 0)
    return xp.sqrt(unit / (values[-1] + 0 * beta)), len(v) * weights.sum()
