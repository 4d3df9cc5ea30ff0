"""The paper's two steps against its formulas and lemmas."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import (
    H,
    distance,
    gaussian,
    plus,
    satax_formula,
    saxas_formula,
    svd_pinv,
    with_eigenvalues,
    with_spectrum,
)

import sketchjax as sj
from sketchjax.sketches import Adaptive, Finite, Gaussian, Uniform

KEY = jax.random.key(0)
DTYPES = [np.float64, np.complex128]


def problems(seed, rank, dtype):
    """A general and a Hermitian matrix with starts in the right ranges."""
    values = np.linspace(1, 3, rank)
    A = with_spectrum(9, 7, values, dtype, seed)
    B = with_eigenvalues(7, values * (-1) ** np.arange(rank), dtype, seed)
    W = gaussian(seed, (7, 7), dtype)
    return (A, H(A) @ gaussian(seed + 1, (9, 9), dtype)), (B, B @ (W + H(W)) @ B)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("dtype", DTYPES)
@given(
    seed=st.integers(0, 999),
    rank=st.integers(1, 7),
    kind=st.sampled_from(["dense", "repeated", "zero column"]),
)
def test_formulas_and_lemmas(dtype, seed, rank, kind):
    S = gaussian(seed + 2, (7, 3), dtype)
    S[:, 2] = {"dense": S[:, 2], "repeated": S[:, 0], "zero column": 0}[kind]
    (A, X), (B, Y) = problems(seed, rank, dtype)
    X1 = np.asarray(sj.satax_step(KEY, X, A, Finite([S])))
    Y1 = np.asarray(sj.saxas_step(KEY, Y, B, Finite([S])))
    assert distance(X1, satax_formula(X, A, S)) < 1e-11
    assert distance(Y1, saxas_formula(Y, B, S)) < 1e-11
    # The sketched constraints hold.
    assert distance(H(A @ S) @ A @ X1, H(A @ S)) < 1e-12
    assert distance(H(S) @ B @ Y1 @ B @ S, H(S) @ B @ S) < 1e-11
    # The error does not grow, the ranges are kept, and SAXAS stays Hermitian.
    assert distance(X1, plus(A)) <= distance(X, plus(A))
    assert distance(Y1, plus(B)) <= distance(Y, plus(B))
    assert distance(plus(A) @ A @ X1, X1) < 1e-12
    assert distance(plus(B) @ B @ Y1 @ B @ plus(B), Y1) < 1e-12
    assert distance(H(Y1), Y1) < 1e-13


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "sketch",
    [None, Adaptive(2), Adaptive(2, gram=True), sj.sketches.WithReplacement(6), Gaussian(2)],
)
def test_each_sketch_gives_the_formula_for_the_matrix_it_draws(sketch):
    pairs = zip(
        problems(0, 5, np.float64),
        (sj.satax_step, sj.saxas_step),
        (satax_formula, saxas_formula),
        strict=True,
    )
    for (A, X), step, formula in pairs:
        S = np.asarray((sketch or Uniform(3)).sample(KEY, jnp.asarray(A), jnp.asarray(X)))
        S = np.eye(7)[:, S] if S.ndim == 1 else S
        assert distance(step(KEY, X, A, sketch), formula(X, A, S)) < 1e-11


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(("dtype", "condition"), [(np.float64, 1e10), (np.float32, 1e3)])
def test_the_full_sketch_finishes_in_one_stable_step(dtype, condition):
    """The formula as written has condition number κ⁴, and would lose every digit here."""
    values = np.geomspace(1, 1 / condition, 5)
    A, B = with_spectrum(9, 7, values, dtype), with_eigenvalues(7, values, dtype)
    for M, step in (A, sj.satax_step), (B, sj.saxas_step):
        X = step(KEY, np.zeros_like(M.T), M, Uniform(7))
        assert distance(X, svd_pinv(M)[0]) < 10 * condition * np.finfo(dtype).eps


def test_a_sketch_in_the_null_space_changes_nothing():
    """AS is then rounding noise, which must not be normalised into a constraint."""
    for (A, X), step in zip(
        problems(0, 4, np.float64), (sj.satax_step, sj.saxas_step), strict=True
    ):
        S = np.linalg.svd(A)[2][-3:].T
        np.testing.assert_array_equal(step(KEY, X, A, Finite([S])), X)


def test_in_a_users_own_scan_and_vmap_with_one_trace():
    (A, X), _ = problems(0, 4, np.float64)

    @jax.jit
    @jax.vmap
    @chex.assert_max_traces(n=1)
    def chain(key):
        step = lambda X, key: (sj.satax_step(key, X, A), None)  # noqa: E731
        return jax.lax.scan(step, jnp.asarray(X), jax.random.split(key, 400))[0]

    for seed in range(2):
        for result in chain(jax.random.split(jax.random.key(seed), 3)):
            assert distance(result, plus(A)) < 1e-10


@pytest.mark.slow
def test_mixed_types_are_promoted():
    (A, X), _ = problems(0, 4, np.float64)
    found = sj.satax_step(KEY, 1j * X, A.astype("float32"))
    assert found.dtype == np.complex128
    assert distance(found, sj.satax_step(KEY, 1j * X, A + 0j)) < 1e-6


def test_a_coordinate_sketch_is_a_gather():
    """Only A*Q, U*X and the update are products as large as A."""
    A = jnp.ones((50, 40))
    text = jax.jit(sj.satax_step).lower(KEY, A.T, A).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert sum("50x40x" in line or "40x50x" in line for line in products) == 3
