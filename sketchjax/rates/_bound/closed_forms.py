"""Rates that need only singular values."""

from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from sketchjax._linalg import control, lapack, norm, safe_divide
from sketchjax._methods.projections.saxas import SAXAS
from sketchjax._operands import MatrixLike, dense, gathered
from sketchjax._protocol import SketchAndProject, sketched_side, typical_draw
from sketchjax.rates._arrays import in_precision
from sketchjax.rates._model.recognise import is_built_in_projection
from sketchjax.rates._model.setting import Setting, setting
from sketchjax.rates._rate import Rate, figures
from sketchjax.sketches import Finite, Gaussian, Sketch, Uniform, Weighted
from sketchjax.sketches._base import block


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


def _setting(A: MatrixLike, method: SketchAndProject, sketches: tuple[type, ...]) -> Setting:
    if (
        not is_built_in_projection(method)
        or isinstance(method, SAXAS)
        or type(method.sketch) not in sketches
    ):
        raise TypeError(
            "This formula is for a built-in one-sided method, such as SATAX or Kaczmarz, with a "
            f"{' or '.join(kind.__name__ for kind in sketches)} sketch. Use rates.bound."
        )
    s = setting(A, method)
    return in_precision(s, s.dtype)


@eqx.filter_jit
def _convenient(s: Setting, method: SketchAndProject) -> Convenient:
    G = block(sketched_side(method, s.problem.A), method.block_power)
    sketch = cast(Uniform | Weighted | Finite, method.sketch)
    if isinstance(sketch, Finite):
        blocks = G[None] @ sketch.matrices
        G, weights = jnp.hstack(blocks), jax.vmap(norm)(blocks) ** 2
        sketch = Finite(sketch.matrices, jnp.where(weights.any(), weights, 1))
    else:
        weights = norm(G, axis=0) ** 2
        sketch = Weighted(sketch.size, weights=jnp.where(weights.any(), weights, 1))
    rank = s.active.sum()
    smallest = lapack.svdvals(G).at[rank - 1].get(mode="fill", fill_value=0)
    gap = jnp.where(rank > 0, safe_divide(smallest, norm(G)) ** 2, 1)
    return Convenient(*figures(s.status, gap), sketch)


@gathered
def convenient(A: MatrixLike, method: SketchAndProject) -> Convenient:
    """The probabilities pᵢ ∝ ‖GSᵢ‖_F² and their bound 1 − σᵣ(G𝕊)²/‖G𝕊‖_F².

    𝕊 holds the outcomes of a `Uniform`, `Weighted` or `Finite` sketch side by side, and G is
    A*A for SATAX. For the coordinate sketches, the bound does not depend on τ.

    Examples:
        >>> A = jnp.diag(jnp.array([1.0, 2.0]))
        >>> print(sj.rates.convenient(A, sj.SATAX(sj.sketches.Uniform(1))))
        Convenient(rho=0.941176, gap=0.05882)
    """
    return _convenient(_setting(A, method, (Uniform, Weighted, Finite)), method)


@eqx.filter_jit
def _predicted(s: Setting) -> Prediction:
    A, active = s.problem.A, s.active
    method = cast(SketchAndProject, s.problem.method)  # it holds the b that Kaczmarz was given
    sigma, size = lapack.svdvals(dense(A))[: len(active)], typical_draw(method, A).shape[-1]
    logs = 2 * method.block_power * jnp.log(jnp.where(active, safe_divide(sigma, sigma[0]), 1))

    def spectrum(log_g: Array) -> Array:
        return jnp.where(active, jax.nn.sigmoid(log_g + logs), 0)

    def bisect(excess: Callable[[Array], Array], guess: Array) -> Array:
        # Steps of 2⁸, 2⁷, … cover e^±512 around the guess, and 64 of them reach rounding level.
        def halve(k: Array, log_g: Array) -> Array:
            return log_g - jnp.where(excess(log_g) > 0, 1, -1) * 2.0 ** (8 - k).astype(guess.dtype)

        return control.fori_loop(0, 64, halve, guess)

    log_g = lax.custom_root(
        lambda log_g: spectrum(log_g).sum() - size,
        jnp.zeros((), logs.dtype),
        bisect,
        lambda linear, y: safe_divide(y, linear(jnp.ones_like(y))),
    )
    values = jnp.sort(jnp.where(active, spectrum(log_g), jnp.nan))
    return Prediction(*figures(s.status, jnp.where(active[0], values[0], 1)), values)


@gathered
def predict_gaussian(A: MatrixLike, method: SketchAndProject) -> Prediction:
    """The eigenvalues g·wᵢ/(1 + g·wᵢ) of E[Z], where one root solve makes them sum to τ.

    For SATAX wᵢ = σᵢ⁴. The formula follows Dereziński and Rebrova (arXiv:2208.09585). It is
    close when τ is large and the spectrum is not steep; nothing is sampled.
    """
    return _predicted(_setting(A, method, (Gaussian,)))
