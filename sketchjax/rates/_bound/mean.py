"""What else the moments of one step give: the mean iterate, and the parameters of acceleration."""

from typing import NamedTuple

from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from sketchjax._arguments import step_count
from sketchjax._linalg import adjoint, lapack, namespace
from sketchjax._operands import MatrixLike, Values, gathered
from sketchjax._protocol import MethodLike
from sketchjax._status import Status
from sketchjax.rates._arrays import each_times, host_or_staged, stepped, summed
from sketchjax.rates._eigen import eigenbasis, inverse_root, padded, rayleigh
from sketchjax.rates._model.expectations import mean_removed
from sketchjax.rates._model.flat import Flat
from sketchjax.rates._model.moments import mean_projector
from sketchjax.rates._model.outcomes import outcomes_of
from sketchjax.rates._model.projection import Model
from sketchjax.rates._model.recognise import required_model


class Acceleration(NamedTuple):
    mu: Float[Array, ""]
    nu: Float[Array, ""]


@host_or_staged
def _mean_iterate(model: Model, key: PRNGKeyArray | None, samples: int | None, steps: int) -> Array:
    s, outcomes, start = model.setting, outcomes_of(model, key, samples), model.first_error()
    xp = namespace(start)
    if model.two_sided:
        end = stepped(lambda C: (C - mean_removed(outcomes, C, False), 0.0), start, steps)[0]
    else:
        Z = mean_projector(outcomes.side(0))
        end = xp.linalg.matrix_power(xp.eye(len(Z), dtype=Z.dtype) - Z, steps) @ start
    X = (s.start + model.expand(end - start)) * xp.asarray(s.problem.unscale)
    return xp.where(s.status == Status.success, X, xp.nan).reshape(s.problem.shape)


@gathered
def mean_iterate(
    A: MatrixLike,
    method: MethodLike,
    steps: int,
    *,
    x0: Values | None = None,
    key: PRNGKeyArray | None = None,
    samples: int | None = None,
    b: Values | None = None,
) -> Inexact[Array, "n m"]:
    """E[Xₖ] after k = `steps` steps; for SATAX, A⁺ + (I − E[Z])ᵏ(X₀ − A⁺).

    `key` and `samples` are those of `bound`, and `x0` and `b` those of `run`.
    """
    return _mean_iterate(required_model(A, method, x0, b), key, samples, step_count(steps, "steps"))


@host_or_staged
def _acceleration(model: Model, key: PRNGKeyArray | None, samples: int | None) -> Acceleration:
    flat, xp = Flat(model).checked(), namespace(model.setting.sigma)
    bases = outcomes_of(model, key, samples).mapped(flat.basis, 0)
    Z = padded(mean_projector(bases), flat.active)
    root = inverse_root(Z)

    def term(W: Array, p: Array) -> Array:
        W = each_times(W, adjoint(root))
        return summed(W, (W @ adjoint(W) * p[:, None, None]) @ W)

    mu = xp.minimum(rayleigh(Z, eigenbasis(Z)[:, :1])[0], 1)
    nu = xp.maximum(lapack.eigvalsh(xp.nan_to_num(bases.total(term)))[-1], 1)
    usable = (model.setting.status == Status.success) & xp.isfinite(root).all()
    usable &= mu > model.least_gap
    return Acceleration(xp.where(usable, mu, xp.nan), xp.where(usable, nu, xp.nan))


@gathered
def acceleration(
    A: MatrixLike,
    method: MethodLike,
    *,
    key: PRNGKeyArray | None = None,
    samples: int | None = None,
    b: Values | None = None,
) -> Acceleration:
    """(μ, ν) for `Accelerated`, whose rate is then 1 − √(μ/ν).

    μ is the gap of the bound, and ν the largest eigenvalue of E[Z E[Z]⁺ Z] relative to E[Z].
    Both are NaN if the method does not converge. `key` and `samples` are those of `bound`.
    """
    return _acceleration(required_model(A, method, None, b), key, samples)
