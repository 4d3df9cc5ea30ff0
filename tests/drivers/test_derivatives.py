"""Derivatives against finite differences of NumPy's results, along paths that keep the rank."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from differences import check
from jax.experimental import sparse as jsparse
from reference import (
    H,
    distance,
    gaussian,
    satax_formula,
    saxas_formula,
    with_eigenvalues,
    with_spectrum,
)

import sketchjax as sj
from sketchjax.sketches import Finite, Gaussian, Uniform

KEY = jax.random.key(0)


def plus(M):
    return np.linalg.pinv(M, rtol=1e-9)


def rank_preserving(m, n, rank, dtype):
    U, V = (
        with_spectrum(m, rank, np.linspace(1, 1.5, rank), dtype),
        with_spectrum(rank, n, np.ones(rank), dtype),
    )
    dU, dV = gaussian(1, U.shape, dtype) / m**0.5, gaussian(2, V.shape, dtype) / n**0.5
    return lambda t: (U + t * dU) @ (V + t * dV)


def converged(A, method=None, **options):
    return sj.converge(KEY, A, method or sj.SATAX(), tol=1e-13, max_steps=9999, **options).value


ANSWERS = {
    "pinv": (lambda A, b: sj.pinv(A), lambda A, b: plus(A)),
    "dense": (lambda A, b: sj.factor(A).dense(), lambda A, b: plus(A)),
    "solve": (lambda A, b: sj.factor(A, max_rank=4) @ b, lambda A, b: plus(A) @ b),
    "project": (lambda A, b: sj.factor(A).project(b), lambda A, b: A @ plus(A) @ b),
    "lstsq": (sj.lstsq, lambda A, b: plus(A) @ b),
    "converge": (lambda A, b: converged(A), lambda A, b: plus(A)),
    "range": (lambda A, b: converged(A, sj.RangeProjection()), lambda A, b: A @ plus(A)),
}


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("name", ANSWERS)
@pytest.mark.parametrize(("m", "n", "dtype"), [(7, 5, np.float64), (5, 7, np.complex128)])
def test_implicit_derivatives(name, m, n, dtype):
    A, b = rank_preserving(m, n, 3, dtype), gaussian(4, (2, m), dtype)
    check(*(lambda t, f=f: f(A(t), b[0] + t * b[1]) for f in ANSWERS[name]))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "rank"), [("dense", 20), ("lstsq", 259)])
def test_through_the_fast_routes(name, rank):
    A, b = rank_preserving(300, 260, rank, np.float64), gaussian(4, 300)
    check(*(lambda t, f=f: f(A(t), b) for f in ANSWERS[name]))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pinv", "solve", "lstsq", "converge"])
@pytest.mark.parametrize("kind", ["sparse", "matrix-free"])
def test_through_operators(name, kind):
    A, b = rank_preserving(7, 5, 3, np.float64), gaussian(4, 7)

    def wrap(M):
        if kind == "sparse":
            return jsparse.BCOO((M.ravel(), np.argwhere(np.ones((7, 5)))), shape=(7, 5))
        return sj.operator(lambda v: M @ v, shape=(7, 5))

    ours, reference = ANSWERS[name]
    check(lambda t: ours(wrap(A(t)), b), lambda t: reference(A(t), b))


@pytest.mark.slow
def test_hermitian():
    U, dU = gaussian(0, (2, 6, 3), np.complex128)

    def A(t):
        return (U + t * dU) @ np.diag([1, -1, 2]) @ (U + t * dU).conj().T

    check(lambda t: sj.pinv(A(t), hermitian=True), lambda t: plus(A(t)))


@pytest.mark.slow
def test_a_known_value_by_reverse_over_reverse_and_under_vmap():
    def X(p):
        return sj.pinv(jnp.array([[0, 0], [-p, 1]]) / (1 + p**2))

    np.testing.assert_allclose(jax.jacrev(X)(2.0), [[0, -1], [0, 0]], atol=1e-14)
    np.testing.assert_allclose(
        jax.jit(jax.vmap(jax.jacrev(jax.jacrev(X))))(jnp.arange(3.0)), 0, atol=1e-13
    )


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("c", [1e-15, 1e15])
@pytest.mark.parametrize("name", ["pinv", "dense", "lstsq"])
def test_float32_of_extreme_scale(name, c):
    """d/dt of f((1 + t)A) is −f(A), although X X* X would leave the range."""
    A, b = (c * with_spectrum(7, 5, [1, 2])).astype("float32"), np.ones(7, "float32")
    value, slope = jax.jvp(lambda A: ANSWERS[name][0](A, b), (A,), (A,))
    assert distance(slope, -value) < 1e-5


@pytest.mark.slow
def test_converge_ignores_x0_and_survives_failure():
    A = with_spectrum(7, 5, [1, 2])
    assert not jax.grad(lambda x0: converged(A, x0=x0).sum())(plus(A)).any()
    batch = np.stack([A, np.full_like(A, np.nan)])
    for name in "pinv", "dense", "lstsq", "converge":
        answer, reference = ANSWERS[name]
        gradient = jax.jit(jax.vmap(jax.grad(lambda A, f=answer: f(A, np.ones(7)).sum())))(batch)
        assert np.vdot(gradient[0], A) == pytest.approx(-reference(A, np.ones(7)).sum())
        assert not gradient[1].any()


@pytest.mark.slow_after(4)
@pytest.mark.parametrize("name", ["pinv", "dense", "project", "lstsq", "converge"])
@pytest.mark.parametrize("shape", [(501, 4), (4, 501)])
def test_no_array_is_as_large_as_the_long_side_squared(name, shape):
    def loss(A):
        return jnp.sum(ANSWERS[name][0](A, jnp.ones(shape[0])) ** 2)

    program = jax.make_jaxpr(lambda A: jax.jvp(jax.grad(loss), (A,), (A,)))(jnp.ones(shape))
    assert not re.search(r"501,501", str(program))


def degenerate(kind, dtype):
    """Paths (A(t), S(t)) on which the sketched block loses rank or has equal singular values."""
    S, dS, dA = (
        gaussian(5, (6, 4), dtype),
        gaussian(6, (6, 4), dtype),
        gaussian(7, (6, 6), dtype) / 9,
    )
    if kind == "identity":
        return lambda t: np.eye(6) + t * (dA + H(dA)), lambda t: np.eye(6)[:, :4] + t * dS / 9
    B = with_eigenvalues(6, [1, -2] if kind == "size over rank" else [1, -2, 1.5, 1, 2], dtype)
    mix = np.eye(4)[:, [0, 0, 1, 2]] * [1, 1, 1, 0] if kind == "repeated and zero" else np.eye(4)
    return (
        lambda t: (np.eye(6) + t * dA) @ B @ (np.eye(6) + t * H(dA)),
        lambda t: (S + t * dS) @ mix,
    )


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        ("identity", np.float64),
        ("size over rank", np.complex128),
        ("repeated and zero", np.float64),
    ],
)
@pytest.mark.parametrize(
    ("step", "formula"), [(sj.satax_step, satax_formula), (sj.saxas_step, saxas_formula)]
)
def test_steps_differentiate_in_the_matrix_the_iterate_and_the_sketch(step, formula, kind, dtype):
    (A, S), X = degenerate(kind, dtype), gaussian(8, (2, 6, 6), dtype)
    check(
        lambda t: step(KEY, X[0] + t * X[1], A(t), Finite([S(t)])),
        lambda t: formula(X[0] + t * X[1], A(t), S(t)),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "shape", "steps"),
    [
        (sj.SATAX(Uniform(2)), (7, 5), 11),
        (sj.SATAX(Uniform(2)), (30, 5), 11),  # the compact form
        (sj.WithMemory(Gaussian(2)), (7, 5), 3),
        (sj.NewtonSchulz(), (7, 5), 3),
        (sj.Accelerated(sj.SATAX(Uniform(2))), (7, 5), 40),
    ],
)
def test_run_differentiates_as_computed(method, shape, steps):
    A = rank_preserving(*shape, 3, np.float64)
    plain = jax.jit(lambda t: sj.run(KEY, A(t), method, steps).value)
    check(
        lambda t: sj.run(KEY, A(t), method, steps, checkpoint=True).value, plain, second_order=False
    )


@pytest.mark.slow
def test_checkpointing_keeps_the_history_and_stores_far_fewer_iterates():
    A = jnp.asarray(gaussian(0, (40, 30)))

    def loss(A, checkpoint):
        return sj.run(
            KEY, A, sj.SATAX(), 410, record=jnp.sum, checkpoint=checkpoint
        ).history @ jnp.arange(410.0)

    plain, saving = (
        jax.jit(jax.grad(loss), static_argnums=1).lower(A, flag).compile() for flag in (False, True)
    )
    assert distance(saving(A), plain(A)) < 1e-12
    assert (
        saving.memory_analysis().temp_size_in_bytes
        < plain.memory_analysis().temp_size_in_bytes / 10
    )
