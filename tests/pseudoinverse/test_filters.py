"""The cut-off and the damping, which pinv, factor and lstsq share, and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from differences import check
from reference import distance, filtered, gaussian, with_spectrum

import sketchjax as sj


@pytest.mark.slow_after(6)
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        ((7, 5), 3),
        ((40, 40), 40),
        ((400, 288), 30),
        ((288, 400), 280),
        ((288, 288), 287),
        ((1600, 64), 64),
    ],
)
@pytest.mark.parametrize("least", [1e-1, 1e-4, 1e-9])
def test_damping_in_all_three_functions(dtype, shape, rank, least):
    eps = np.finfo(dtype).eps
    A = with_spectrum(*shape, np.geomspace(1, max(least, 1e3 * eps), rank), dtype)
    b = gaussian(1, len(A), dtype)
    for damping in 1e-6, 1e-2, 1e30:
        expected = filtered(A, 300 * eps, damping)
        bound = 100 * max(1 / np.hypot(max(least, 1e3 * eps), damping**0.5), 10) * eps
        F = sj.factor(A, damping=damping)
        assert F.rank == rank and distance(sj.pinv(A, damping=damping), expected) < bound
        for x in F @ b, sj.lstsq(A, b, damping=damping):
            assert distance(x, expected @ b) < bound


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("shape", [(7, 5), (288, 400)])
def test_traced_atol_and_damping(shape):
    A, b = with_spectrum(*shape, [8, 4, 2, 1]), gaussian(0, shape[0])

    @jax.jit
    def both(atol, damping):
        fit = sj.lstsq(A, b, 0.1, atol=atol, damping=damping, full_output=True)
        return fit.value, fit.status

    for atol, damping in (0.0, 0.0), (0.5, 0.0), (1.5, 0.3):
        assert distance(both(atol, damping)[0], filtered(A, 0.8 + atol, damping) @ b) < 1e-13
    for x, status in both(-1.0, 0.0), both(0.0, -1.0):
        assert status == sj.Status.invalid_input and jnp.isnan(x).all()
    assert sj.factor(A, atol=3).rank == 2
    assert distance(sj.pinv(A, atol=3), filtered(A, 3)) < 1e-13


CALLS = {
    "pinv": lambda A, b, **options: sj.pinv(A, **options) @ b,
    "dense": lambda A, b, **options: sj.factor(A, **options).dense() @ b,
    "factor": lambda A, b, **options: sj.factor(A, **options) @ b,
    "lstsq": sj.lstsq,
    "max_rank": lambda A, b, **options: sj.lstsq(A, b, max_rank=3, **options),
}


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("name", "shape", "dtype", "damped"),
    [
        ("pinv", (7, 5), np.float64, False),
        ("dense", (5, 7), np.complex128, True),
        ("factor", (7, 5), np.float64, True),
        ("lstsq", (5, 7), np.complex128, False),
        ("max_rank", (5, 7), np.complex128, False),
    ],
)
def test_the_derivative_of_a_truncated_answer_at_repeated_values(name, shape, dtype, damped):
    A, dA = with_spectrum(*shape, [1, 1, 0.8, 0.4, 0.4], dtype), gaussian(1, shape, dtype) / 9
    b = gaussian(2, (2, shape[0]), dtype)

    def damping(t):
        return 0.3 + t if damped else 0

    check(
        lambda t: CALLS[name](A + t * dA, b[0] + t * b[1], rtol=0.6, damping=damping(t)),
        lambda t: filtered(A + t * dA, 0.6, damping(t)) @ (b[0] + t * b[1]),
    )


def test_a_truncated_derivative_worked_out_by_hand():
    """The kept vectors turn by (ε₂₁ + ε₁₂/2)/(1 − 1/4) on the left, and likewise on the right."""
    gradient = jax.grad(lambda A: sj.lstsq(A, jnp.ones(2), rtol=0.6).sum())(np.diag([1, 0.5]))
    np.testing.assert_allclose(gradient, [[-1, 2], [2, 0]], atol=1e-14)


def test_the_derivative_in_a_damping_of_zero():
    slope = jax.grad(lambda d: sj.lstsq(np.diag([1, 0.5, 0]), np.ones(3), damping=d).sum())(0.0)
    assert slope == pytest.approx(-1 - 8)
