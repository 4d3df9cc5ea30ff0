"""The paper's theory: the bound from E[Z], and what else follows from one step's moments."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, PRNGKeyArray

from sketchjax._arguments import step_count
from sketchjax._derivative import frozen
from sketchjax._linalg import adjoint, control, eps, precise, probes, unit_scale
from sketchjax._operands import gathered
from sketchjax._status import Status
from sketchjax.rates._eigen import eigenbasis, lowest, padded
from sketchjax.rates._flat import Flat
from sketchjax.rates._model import Model, loss, required_model, setting
from sketchjax.rates._outcomes import Outcomes, gap_with_interval, outcomes_of
from sketchjax.rates._rate import Rate, figures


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
    """E[D(C)] for the two-sided D(C) = UU*·C·VV*, or E[2D(C) − D(D(C))]; no array is r²×r²."""

    def term(pairs: Any, p: Array) -> Array:
        U, V = pairs
        seen = jnp.einsum("sit,ij->stj", U.conj(), C) @ V
        if as_loss:
            seen = 2 * seen - (adjoint(U) @ U) @ seen @ (adjoint(V) @ V)
        return jnp.einsum("sit,sjt->ij", U @ (seen * p[:, None, None]), V.conj())

    return outcomes.total(term)


def slowest_error(outcomes: Outcomes, symmetric: bool) -> Inexact[Array, "r _"]:
    """The unit error that loses least in one step, on average. It carries no gradient."""
    outcomes = frozen(outcomes)
    active = outcomes.model.setting.active
    if not outcomes.model.two_sided:

        def middle(U: Array) -> Array:
            return 2 * jnp.eye(U.shape[1], dtype=U.dtype) - adjoint(U) @ U

        return eigenbasis(padded(outcomes.outer(lambda pair: pair[0], middle), active))[:, :1]

    left = eigenbasis(padded(outcomes.outer(lambda pair: pair[0]), active))
    right = left
    if outcomes.model.sides == "both":
        right = eigenbasis(padded(outcomes.outer(lambda pair: pair[1]), active))

    def diagonal(pairs: Any, p: Array) -> Array:
        U, V = (
            jnp.einsum("ij,sit->sjt", E.conj(), W)
            for E, W in zip((left, right), pairs, strict=True)
        )
        return ((jnp.abs(U) ** 2).sum(2).T * p[None, :]) @ (jnp.abs(V) ** 2).sum(2)

    # In the eigenbasis of E[Z], the diagonal of E[Z⊗Z] holds its grading.
    scales = outcomes.total(diagonal) + eps(left) ** 2

    def precondition(C: Array) -> Array:
        C = left @ (adjoint(left) @ C @ right / scales) @ adjoint(right)
        C = C * jnp.outer(active, active)
        return (C + C.T) / 2 if symmetric and not jnp.iscomplexobj(C) else C

    start = precondition(probes(0, scales.shape, left.dtype))
    start = start * unit_scale(start)
    return lowest(lambda C: _mean_removed(outcomes, C, as_loss=True), precondition, start)


@eqx.filter_jit
@precise
def _bound(outcomes: Outcomes, key: PRNGKeyArray | None) -> Bound:
    model, outcomes = outcomes.model, outcomes.stored()
    status, active = model.setting.status, model.setting.active

    def rate(symmetric: bool) -> tuple[Any, Any, Any, Any]:
        C = slowest_error(outcomes, symmetric)
        return figures(status, *gap_with_interval(outcomes, key, lambda pair: loss(pair, C)))

    Z = outcomes.outer(lambda pair: pair[0])
    E = eigenbasis(padded(Z, active))
    # The inverse resolves the low eigenvalues, and the plain decomposition the high ones.
    low = jnp.sort(jnp.einsum("ij,ij->j", E.conj(), padded(Z, active) @ E).real)
    high = jnp.linalg.eigvalsh(padded(Z, active))
    spectrum = jnp.where(
        active, jnp.maximum(jnp.where(high > eps(Z) ** 0.5, high, low), 0), jnp.nan
    )
    spectrum, Z = (jnp.where(status == Status.success, M, jnp.nan) for M in (spectrum, Z))
    sharper = Rate(*rate(True)) if model.sides == "symmetric" else None
    return Bound(
        *rate(False), model.ambient(Z), spectrum, sharper, outcomes.enumerated, outcomes.count
    )


def bound_of(model: Model, key: PRNGKeyArray | None, samples: int | None) -> Bound:
    return _bound(outcomes_of(model, key, samples), key)


@gathered
def bound(
    A: Any, method: Any, *, key: PRNGKeyArray | None = None, samples: int | None = None
) -> Bound:
    """The paper's rate: ρ = 1 − λmin(E[Z]) on the range of A*, or with E[Z⊗Z] for SAXAS.

    A sketch that misses part of the range gives ρ = 1. The gap is differentiable in A and in a
    sketch's matrices, and in its probabilities where they are enumerated.

    Args:
        A: An m×n matrix.
        method: A method whose sketches do not depend on X.
        key: Seeds the sample, if one is needed.
        samples: Enumerate the sketch's outcomes if there are at most this many, and otherwise
            draw this many. By default up to 50,000 are enumerated, and 8192 are drawn.

    Examples:
        >>> print(sj.rates.bound(jnp.eye(4), sj.SATAX(sj.sketches.Uniform(1))))
        Bound(rho=0.75, gap=0.25)
    """
    return bound_of(required_model(A, method), key, samples)


@gathered
def converges(
    A: Any,
    method: Any,
    *,
    symmetric: bool = False,
    key: PRNGKeyArray | None = None,
    samples: int | None = None,
) -> Bool[Array, ""]:
    """Whether ρ < 1: for SAXAS, whether S*ARAS = 0 for every outcome S forces ARA = 0.

    The answer depends only on A's ranges, so it is found for a matrix with the same ranges and
    κ = 1, where no gap is too small to see. Where `bound` would sample, True is a proof, and
    False only says that the sample missed a direction.

    Args:
        A: An m×n matrix.
        method: A method whose sketches do not depend on X.
        symmetric: Ask only about symmetric starts.
        key: As in `bound`.
        samples: As in `bound`.
    """
    s = setting(A, method)
    isometry = jnp.matmul(s.columns, adjoint(s.rows), precision="highest")
    found = bound(isometry, s.problem.method, key=key, samples=samples)
    gap = (symmetric and found.symmetric or found).gap
    return (s.status == Status.success) & (gap > eps(gap))


@eqx.filter_jit
@precise
def _mean_iterate(outcomes: Outcomes, steps: int) -> Array:
    model, s = outcomes.model, outcomes.model.setting
    R = s.first_error()
    start = model.reduce(R)
    if model.two_sided:
        outcomes = outcomes.stored()
        end = control.fori_loop(0, steps, lambda _, C: C - _mean_removed(outcomes, C, False), start)
    else:
        Z = outcomes.outer(lambda pair: pair[0])
        end = jnp.linalg.matrix_power(jnp.eye(len(Z), dtype=Z.dtype) - Z, steps) @ start
    X = (s.limit + R + model.expand(end - start)) * s.problem.unscale
    return jnp.where(s.status == Status.success, X, jnp.nan)


@gathered
def mean_iterate(
    A: Any,
    method: Any,
    steps: int,
    *,
    x0: Any = None,
    key: PRNGKeyArray | None = None,
    samples: int | None = None,
) -> Inexact[Array, "n m"]:
    """E[Xₖ] after k = `steps` steps; for SATAX, A⁺ + (I − E[Z])ᵏ(X₀ − A⁺).

    `key` and `samples` are those of `bound`, and `x0` is that of `run`.
    """
    outcomes = outcomes_of(required_model(A, method, x0), key, samples)
    return _mean_iterate(outcomes, step_count(steps, "steps"))


@eqx.filter_jit
@precise
def _acceleration(outcomes: Outcomes) -> tuple[Array, Array]:
    flat, outcomes = Flat(outcomes.model).checked(), outcomes.stored()
    Z = padded(outcomes.outer(flat.basis), flat.active)
    slowest = eigenbasis(Z)[:, 0]
    root = jnp.linalg.inv(jnp.linalg.cholesky(Z))
    second = outcomes.outer(lambda pair: root @ flat.basis(pair), lambda W: adjoint(W) @ W)
    mu, nu = jnp.vdot(slowest, Z @ slowest).real, jnp.linalg.eigvalsh(jnp.nan_to_num(second))[-1]
    usable = (outcomes.model.setting.status == Status.success) & jnp.isfinite(root).all()
    mu, nu = jnp.minimum(mu, 1), jnp.maximum(nu, 1)
    return jnp.where(usable, mu, jnp.nan), jnp.where(usable, nu, jnp.nan)


@gathered
def acceleration(
    A: Any, method: Any, *, key: PRNGKeyArray | None = None, samples: int | None = None
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """(μ, ν) for `Accelerated`, whose rate is then 1 − √(μ/ν).

    μ is the gap of the bound, and ν the largest eigenvalue of E[Z E[Z]⁺ Z] relative to E[Z].
    Both are NaN if the method does not converge. `key` and `samples` are those of `bound`.
    """
    return _acceleration(outcomes_of(required_model(A, method), key, samples))
