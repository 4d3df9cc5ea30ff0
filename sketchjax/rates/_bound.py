"""The paper's theory: the bound from E[Z], and what else follows from one step's moments."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, PRNGKeyArray

from sketchjax._arguments import step_count
from sketchjax._linalg import adjoint, eps, lapack
from sketchjax._operands import gathered
from sketchjax._protocol import owner
from sketchjax._status import Status
from sketchjax.rates._arrays import (
    each_times,
    held,
    host_or_staged,
    in_precision,
    stepped,
    summed,
    xp_of,
)
from sketchjax.rates._eigen import eigenbasis, inverse_root, lowest, padded, rayleigh
from sketchjax.rates._flat import Flat
from sketchjax.rates._gap import gap_of
from sketchjax.rates._lifted import required_model
from sketchjax.rates._model import Model, felt, losses, seen
from sketchjax.rates._moments import COSTLY, mean_projector
from sketchjax.rates._outcomes import Outcomes, outcomes_of
from sketchjax.rates._rate import Rate


class Bound(Rate):
    """The paper's ρ, with E‖Xₖ − A⁺‖² ≤ ρᵏ‖X₀ − A⁺‖².

    Attributes:
        expected_projector: E[Z].
        spectrum: Its eigenvalues on the range, in ascending order and zeros included. Under
            `jit` the rank is unknown, and NaN pads them to min(m, n).
        symmetric: For SAXAS, the sharper bound that holds from a symmetric start; else None.
        enumerated: True if E[Z] is exact, and False if it was sampled.
        samples: The number of sketches behind it.
    """

    expected_projector: Inexact[Array, "n n"]
    spectrum: Float[Array, " r"]
    symmetric: Rate | None
    enumerated: bool = eqx.field(static=True)
    samples: int = eqx.field(static=True)

    __repr__ = Rate.__repr__


def _mean_removed(outcomes: Outcomes, C: Array, as_loss: bool) -> Array:
    """E[D(C)] for the two-sided D(C) = U*U·C·V*V, or E[2D(C) − D(D(C))]; no array is r²×r²."""

    def term(pairs: Any, p: Array) -> Array:
        part = felt(pairs, seen(pairs, C)) if as_loss else seen(pairs, C)
        return summed(pairs[0], (part * p[:, None, None]) @ pairs[1])

    return outcomes.total(term)


def _side(outcomes: Outcomes, index: int) -> Outcomes:
    return outcomes.mapped(lambda pairs: pairs[index], outcomes.entries)


def slowest_error(outcomes: Outcomes, symmetric: bool) -> Inexact[Array, "r _"]:
    """The unit error that loses least in one step, on average. It carries no gradient."""
    model, xp = outcomes.model, xp_of(outcomes.weights)
    active = model.setting.active
    if not model.two_sided:
        loss = outcomes.total(lambda UV, p: summed(UV[0], felt(UV, UV[0]) * p[:, None, None]))
        return eigenbasis(padded(loss, active))[:, :1]

    left = right = eigenbasis(padded(mean_projector(_side(outcomes, 0)), active))
    if model.sides == "both":
        right = eigenbasis(padded(mean_projector(_side(outcomes, 1)), active))

    def diagonal(pairs: Any, p: Array) -> Array:
        U, V = (
            (abs(each_times(W, E)) ** 2).sum(1) for W, E in zip(pairs, (left, right), strict=True)
        )
        return (U.T * p[None, :]) @ V

    # In the eigenbasis of E[Z], the diagonal of E[Z⊗Z] holds its grading.
    scales = held(outcomes.total(diagonal)) + eps(left) ** 2

    def precondition(C: Array) -> Array:
        C = left @ (adjoint(left) @ C @ right / scales) @ adjoint(right)
        C = C * xp.outer(active, active)
        return (C + C.T) / 2 if symmetric and not xp.iscomplexobj(C) else C

    start = precondition(xp.asarray(np.random.default_rng(0).normal(size=scales.shape), left.dtype))
    rough = not outcomes.enumerated and 4 * outcomes.count * outcomes.entries * len(left) > COSTLY
    return lowest(lambda C: held(_mean_removed(outcomes, C, True)), precondition, start, rough)


def bound_from(outcomes: Outcomes, key: PRNGKeyArray | None) -> Bound:
    model, xp = outcomes.model, xp_of(outcomes.weights)
    status, active = model.setting.status, model.setting.active

    def rate(symmetric: bool) -> tuple[Any, Any, Any, Any]:
        C = slowest_error(outcomes, symmetric)
        return gap_of(outcomes, key, lambda pairs: losses(pairs, C))

    Z = mean_projector(_side(outcomes, 0))
    whole = padded(Z, active)
    # The inverse resolves the low eigenvalues, and the plain decomposition the high ones.
    low, high = (
        xp.sort(rayleigh(whole, eigenbasis(whole))),
        lapack.eigvalsh(xp.nan_to_num(whole)),
    )
    spectrum = xp.where(active, xp.maximum(xp.where(high > eps(Z) ** 0.5, high, low), 0), xp.nan)
    spectrum, Z = (xp.where(status == Status.success, M, xp.nan) for M in (spectrum, Z))
    sharper = Rate(*rate(True)) if model.sides == "symmetric" else None
    return Bound(
        *rate(False), model.ambient(Z), spectrum, sharper, outcomes.enumerated, outcomes.count
    )


@host_or_staged
def _bound(model: Model, key: PRNGKeyArray | None, samples: int | None) -> Bound:
    return bound_from(outcomes_of(model, key, samples), key)


@gathered
def bound(
    A: Any,
    method: Any,
    *,
    key: PRNGKeyArray | None = None,
    samples: int | None = None,
    b: Any = None,
) -> Bound:
    """The paper's rate: ρ = 1 − λmin(E[Z]) on the range of A*, or with E[Z⊗Z] for SAXAS.

    A sketch that misses part of the range gives ρ = 1. The gap is differentiable in A and in a
    sketch's matrices, and in its probabilities where they are enumerated. Those of `Leverage`
    and `Volume` are held fixed.

    Args:
        A: An m×n matrix.
        method: A method whose sketches do not depend on X.
        key: Seeds the sample, if one is needed.
        samples: Enumerate the sketch's outcomes if there are at most this many, and otherwise
            draw this many. By default 50,000 to 200,000 are enumerated and 1024 to 8192 drawn,
            as the problem's size allows.
        b: As in `run`. The rate does not depend on it.

    Examples:
        >>> print(sj.rates.bound(jnp.eye(4), sj.SATAX(sj.sketches.Uniform(1))))
        Bound(rho=0.75, gap=0.25)
    """
    return _bound(required_model(A, method, None, b), key, samples)


@gathered
def converges(
    A: Any,
    method: Any,
    *,
    symmetric: bool = False,
    key: PRNGKeyArray | None = None,
    samples: int | None = None,
    b: Any = None,
) -> Bool[Array, ""]:
    """Whether ρ < 1: for SAXAS, whether S*ARAS = 0 for every outcome S forces ARA = 0.

    The answer depends only on A's ranges, so it is found for a matrix with the same ranges and
    κ = 1, where no gap is too small to see. For a sketch of your own that has to be sampled,
    the answer can be in doubt, and a warning then says so.

    Args:
        A: An m×n matrix.
        method: A method whose sketches do not depend on X.
        symmetric: Ask only about symmetric starts.
        key: As in `bound`.
        samples: As in `bound`.
        b: As in `run`.
    """
    model = required_model(A, method, None, b)
    s, method = model.setting, model.method
    sketch = getattr(method, "sketch", None)
    mixes = model.source == "block" and owner(sketch, "sample").__module__.startswith("sketchjax.")
    # The built-in sketches reach every column, and every pair of columns if τ > 1.
    if mixes and model.listing(samples or 50_000) is None and model.width > model.two_sided:
        return in_precision(s.status == Status.success, s.dtype)
    isometry = in_precision(s.columns @ adjoint(s.rows), s.dtype)
    b = None if b is None else isometry[:, :1]
    if method.takes_rhs and method.rhs is not None:
        method = method.with_rhs(None)
    found = bound(isometry, method, key=key, samples=samples, b=b)
    gap = (symmetric and found.symmetric or found).gap
    return (s.status == Status.success) & (gap > eps(gap))


@host_or_staged
def _mean_iterate(model: Model, key: PRNGKeyArray | None, samples: int | None, steps: int) -> Array:
    s, outcomes, start = model.setting, outcomes_of(model, key, samples), model.first_error()
    xp = xp_of(start)
    if model.two_sided:
        end = stepped(lambda C: (C - _mean_removed(outcomes, C, False), 0.0), start, steps)[0]
    else:
        Z = mean_projector(_side(outcomes, 0))
        end = xp.linalg.matrix_power(xp.eye(len(Z), dtype=Z.dtype) - Z, steps) @ start
    X = (s.start + model.expand(end - start)) * xp.asarray(s.problem.unscale)
    return xp.where(s.status == Status.success, X, xp.nan).reshape(s.problem.shape)


@gathered
def mean_iterate(
    A: Any,
    method: Any,
    steps: int,
    *,
    x0: Any = None,
    key: PRNGKeyArray | None = None,
    samples: int | None = None,
    b: Any = None,
) -> Inexact[Array, "n m"]:
    """E[Xₖ] after k = `steps` steps; for SATAX, A⁺ + (I − E[Z])ᵏ(X₀ − A⁺).

    `key` and `samples` are those of `bound`, and `x0` and `b` those of `run`.
    """
    return _mean_iterate(required_model(A, method, x0, b), key, samples, step_count(steps, "steps"))


@host_or_staged
def _acceleration(model: Model, key: PRNGKeyArray | None, samples: int | None) -> tuple[Any, Any]:
    flat, xp = Flat(model).checked(), xp_of(model.setting.sigma)
    bases = outcomes_of(model, key, samples).mapped(flat.basis, 0)
    Z = padded(mean_projector(bases), flat.active)
    root = inverse_root(Z)

    def term(W: Array, p: Array) -> Array:
        W = each_times(W, adjoint(root))
        return summed(W, (W @ adjoint(W) * p[:, None, None]) @ W)

    mu = xp.minimum(rayleigh(Z, eigenbasis(Z)[:, :1])[0], 1)
    nu = xp.maximum(lapack.eigvalsh(xp.nan_to_num(bases.total(term)))[-1], 1)
    usable = (model.setting.status == Status.success) & xp.isfinite(root).all()
    usable &= mu > model.eps**1.5
    return xp.where(usable, mu, xp.nan), xp.where(usable, nu, xp.nan)


@gathered
def acceleration(
    A: Any,
    method: Any,
    *,
    key: PRNGKeyArray | None = None,
    samples: int | None = None,
    b: Any = None,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """(μ, ν) for `Accelerated`, whose rate is then 1 − √(μ/ν).

    μ is the gap of the bound, and ν the largest eigenvalue of E[Z E[Z]⁺ Z] relative to E[Z].
    Both are NaN if the method does not converge. `key` and `samples` are those of `bound`.
    """
    return _acceleration(required_model(A, method, None, b), key, samples)
