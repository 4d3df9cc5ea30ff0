"""Rates that need only singular values."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from sketchjax._linalg import adjoint, control, norm, safe_divide, unit_scale
from sketchjax._methods.families import SketchAndProject
from sketchjax._methods.full_column_rank import FullColumnRank
from sketchjax._methods.full_row_rank import FullRowRank
from sketchjax._methods.range_projection import RangeProjection
from sketchjax._methods.satax import SATAX
from sketchjax._methods.xaats import XAATS
from sketchjax._operands import dense, gathered
from sketchjax.rates._model import Setting, setting
from sketchjax.rates._rate import Rate, figures
from sketchjax.sketches import Finite, Gaussian, Sketch, Uniform, Weighted

_ONE_SIDED = SATAX, XAATS, RangeProjection, FullRowRank, FullColumnRank


class Convenient(Rate):
    """The paper's closed-form bound, which is never under the ρ of `bound`.

    Attributes:
        sketch: The same outcomes with the convenient probabilities, for which it holds.
    """

    sketch: Sketch

    __repr__ = Rate.__repr__


class Prediction(Rate):
    """An approximation to the ρ of `bound` for a Gaussian sketch.

    Attributes:
        spectrum: The predicted eigenvalues of E[Z], as in `Bound.spectrum`.
    """

    spectrum: Float[Array, " r"]

    __repr__ = Rate.__repr__


def _block(A: Any, method: Any, sketches: tuple[type, ...]) -> tuple[Setting, Array]:
    """The problem, and the G of unit scale for which Z projects on the range of GS."""
    if not isinstance(method, _ONE_SIDED) or not isinstance(method.sketch, sketches):
        names = (" or ".join(kind.__name__ for kind in kinds) for kinds in (_ONE_SIDED, sketches))
        raise TypeError("This formula is for {} with a {} sketch. Use rates.bound.".format(*names))
    s = setting(A, method)
    M = dense(adjoint(s.problem.A) if method._sketches_rows else s.problem.A)
    return s, method._block(M * unit_scale(M))


@gathered
def convenient(A: Any, method: SketchAndProject) -> Convenient:
    """The probabilities pᵢ ∝ ‖GSᵢ‖_F² and their bound 1 − σᵣ(G𝕊)²/‖G𝕊‖_F².

    𝕊 holds the outcomes of a `Uniform`, `Weighted` or `Finite` sketch side by side, and G is
    A*A for SATAX. For the coordinate sketches, the bound does not depend on τ.

    Examples:
        >>> A = jnp.diag(jnp.array([1.0, 2.0]))
        >>> print(sj.rates.convenient(A, sj.SATAX(sj.sketches.Uniform(1))))
        Convenient(rho=0.941176, gap=0.05882)
    """
    s, G = _block(A, method, (Uniform, Weighted, Finite))
    sketch: Any = method.sketch
    if isinstance(sketch, Finite):
        blocks = G[None] @ sketch.matrices
        G, weights = jnp.hstack(blocks), jax.vmap(norm)(blocks) ** 2
        sketch = Finite(sketch.matrices, jnp.where(weights.any(), weights, 1))
    else:
        weights = norm(G, axis=0) ** 2
        sketch = Weighted(sketch.size, weights=jnp.where(weights.any(), weights, 1))
    rank = s.active.sum()
    smallest = jnp.linalg.svdvals(G).at[rank - 1].get(mode="fill", fill_value=0)
    gap = jnp.where(rank > 0, safe_divide(smallest, norm(G)) ** 2, 1)
    return Convenient(*figures(s.status, gap), sketch)


@eqx.filter_jit
def _predicted(logs: Array, active: Array, size: int) -> Array:
    def spectrum(log_g: Array) -> Array:
        return jnp.where(active, jax.nn.sigmoid(log_g + logs), 0)

    def bisect(excess: Any, guess: Array) -> Array:
        def halve(k: Array, log_g: Array) -> Array:
            return log_g - jnp.where(excess(log_g) > 0, 1, -1) * 2.0 ** (8 - k).astype(guess.dtype)

        return control.fori_loop(0, 64, halve, guess)

    log_g = lax.custom_root(
        lambda log_g: spectrum(log_g).sum() - size,
        jnp.zeros((), logs.dtype),
        bisect,
        lambda linear, y: safe_divide(y, linear(jnp.ones_like(y))),
    )
    return jnp.sort(jnp.where(active, spectrum(log_g), jnp.nan))


@gathered
def predict_gaussian(A: Any, method: SketchAndProject) -> Prediction:
    """The eigenvalues g·wᵢ/(1 + g·wᵢ) of E[Z], where one root solve makes them sum to τ.

    For SATAX wᵢ = σᵢ⁴. The formula follows Dereziński and Rebrova (arXiv:2208.09585). It is
    close when τ is large and the spectrum is not steep; nothing is sampled.
    """
    s, _ = _block(A, method, (Gaussian,))
    sigma = jnp.linalg.svdvals(dense(s.problem.A))[: len(s.active)]
    logs = (
        2 * (1 + method._products) * jnp.log(jnp.where(s.active, safe_divide(sigma, sigma[0]), 1))
    )
    spectrum = _predicted(logs, s.active, method._typical_draw(s.problem.A).shape[-1])
    return Prediction(*figures(s.status, jnp.where(s.active[0], spectrum[0], 1)), spectrum)
