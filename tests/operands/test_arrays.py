"""Awkward and bad arrays, in every entry point that takes them."""

import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from reference import assert_accurate, distance, gaussian, svd_pinv, with_spectrum

import sketchjax as sj

KEY = jax.random.key(0)
SMALL = with_spectrum(3, 3, [2, 1])


def by_converge(A, **options):
    return sj.converge(KEY, A, sj.SATAX(), tol=1e-6, max_steps=2000, **options)


def by_run(A, **options):
    return sj.run(KEY, A, sj.SATAX(), 300, **options)


def spoiled(A, value):
    A = np.array(A)
    A[0, 0] = value
    return A


@pytest.mark.parametrize(
    "A",
    [
        spoiled(np.ones((3, 3)), np.inf),
        [[550, 1], [1, np.inf]],
        spoiled(SMALL, np.nan),
        spoiled(gaussian(0, (300, 260)), np.nan),
        spoiled(np.eye(300), -np.inf),
    ],
)
def test_nonfinite_input(A):
    F = sj.factor(A)
    assert F.status == sj.Status.nonfinite_input
    b = np.ones(len(A))
    for result in sj.pinv(A), F.dense(), F @ b, F.project(b), sj.lstsq(A, b):
        assert jnp.isnan(result).all()


@pytest.mark.slow
@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_nonfinite_input_in_the_drivers_and_steps(value):
    A = spoiled(SMALL, value)
    for sol in by_converge(A), by_run(A), by_converge(SMALL, x0=A), by_run(SMALL, x0=A):
        assert sol.status == sj.Status.nonfinite_input
        assert jnp.isnan(sol.value).all() and jnp.isnan(sol.residual)
    for step in sj.satax_step, sj.saxas_step:
        assert jnp.isnan(step(KEY, np.zeros((3, 3)), A)).all()


def test_float32_keeps_a_real_small_singular_value():
    A = np.stack([np.ones(10000), np.arange(10000)], axis=1).astype(np.float32)
    assert sj.factor(A).rank == 2
    assert_accurate(sj.pinv(A), A)


@pytest.mark.parametrize("shape", [(20, 100000), (100000, 20)])
def test_float32_noise_stays_under_the_cutoff(shape):
    F = sj.factor(np.full(shape, 0.3, np.float32))
    assert F.rank == 1
    assert distance(F.dense(), np.full(shape[::-1], 1 / (0.3 * 2e6))) < 1000 * 2.0**-23


@pytest.mark.parametrize("c", [1e-30, 1e-20, 1e20, 1e30])
@pytest.mark.parametrize("rank", [30, 259])
def test_float32_of_any_scale(c, rank):
    A = with_spectrum(300, 260, np.linspace(1, 2, rank))
    scaled, expected = (c * A).astype(np.float32), svd_pinv(A)[0] / c
    assert sj.factor(scaled).route != sj.Route.svd
    assert distance(sj.pinv(scaled), expected) < 1000 * 2.0**-23
    assert distance(sj.lstsq(scaled, np.ones(300, np.float32)), expected.sum(1)) < 1000 * 2.0**-23


@pytest.mark.slow
@pytest.mark.parametrize("c", [1e-20, 1e20])
def test_float32_of_any_scale_in_the_drivers_and_steps(c):
    A, expected = (c * SMALL).astype(np.float32), svd_pinv(SMALL)[0] / c
    step = sj.satax_step(KEY, np.zeros_like(A), A, sj.sketches.Uniform(3))
    for X in sj.pinv(A), by_converge(A).value, by_run(A).value, step:
        assert X.dtype == np.float32
        assert distance(X, expected) < 1e-5


@pytest.mark.slow
def test_members_of_a_batch_do_not_affect_each_other():
    batch = np.stack([1e-30 * SMALL, spoiled(SMALL, np.nan), SMALL, 1e30 * SMALL])
    batch = batch.astype(np.float32)
    sol = jax.vmap(by_converge)(batch)
    assert sol.status.tolist() == sj.factor(batch).status.tolist() == [0, 3, 0, 0]
    for X in sj.pinv(batch.reshape(2, 2, 3, 3)).reshape(4, 3, 3), sol.value:
        assert jnp.isnan(X[1]).all()
        for i in 0, 2, 3:
            assert distance(X[i], svd_pinv(batch[i])[0]) < 1e-5


@pytest.mark.parametrize("shape", [(32, 32), (40, 20), (20, 40)])
def test_a_batch_of_mixed_ranks(shape):
    n = min(shape)
    spectra = [np.ones(n), np.ones(3), np.logspace(0, -10, n), np.linspace(1, 9, n), [0.0]]
    batch = np.stack([with_spectrum(*shape, values) for values in spectra])
    assert sj.factor(batch).rank.tolist() == [n, 3, n, n, 0]
    for X, A in zip(sj.pinv(batch), batch, strict=True):
        assert_accurate(X, A)


@pytest.mark.parametrize("shape", [(3, 2), (0, 4), (4, 0), (0, 0), (0, 3, 2), (2, 0, 3)])
def test_zero_and_empty(shape):
    A = np.zeros(shape, int)
    expected = np.zeros((*shape[:-2], shape[-1], shape[-2]))
    F = sj.factor(A)
    results = [sj.pinv(A), F.dense()]
    assert (F.rank == 0).all() and (F.status == sj.Status.success).all()
    np.testing.assert_array_equal(sj.lstsq(A, np.ones(shape[:-1])), expected.sum(-1), strict=True)
    if len(shape) == 2:
        for sol in by_converge(A), by_run(A):
            assert (sol.status, sol.residual) == (sj.Status.success, 0)
            results.append(sol.value)
        results.append(sj.satax_step(KEY, expected, A))
    for X in results:
        np.testing.assert_array_equal(X, expected, strict=True)


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    ("A", "expected"),
    [
        ([[4]], [[0.25]]),
        (
            [[1, -1, 0], [-1, 2, -1], [0, -1, 1]],
            np.array([[5, -1, -4], [-1, 2, -1], [-4, -1, 5]]) / 9,
        ),
        ([[-4, 0], [0, 2]], [[-0.25, 0], [0, 0.5]]),
        ([[2, 1j], [-1j, 3]], np.array([[3, -1j], [1j, 2]]) / 5),
    ],
)
def test_values_worked_out_by_hand(A, expected):
    iterated = sj.converge(KEY, A, sj.SAXAS(), tol=1e-14, max_steps=1000).value
    for X in sj.pinv(A), sj.pinv(A, hermitian=True), iterated:
        np.testing.assert_allclose(X, expected, atol=1e-13)


@pytest.mark.parametrize(
    ("given", "returned"),
    [
        (bool, "float32"),
        ("uint8", "float32"),
        ("int32", "float32"),
        ("int64", "float64"),
        ("float16", "float32"),
        (jnp.bfloat16, "float32"),
    ],
)
def test_narrow_types_are_computed_in_at_least_float32(given, returned):
    A = jnp.array([[1, 1], [0, 1]], given)
    for X in sj.pinv(A), sj.satax_step(KEY, np.zeros((2, 2), "float32"), A):
        assert X.dtype == returned
        np.testing.assert_allclose(X, [[1, -1], [0, 1]], atol=1e-6)


def test_float64_without_x64_warns_once_at_the_caller():
    with jax.enable_x64(False), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        x = sj.lstsq(SMALL, np.ones(3))
        quiet = sj.pinv([[2.0]]), sj.pinv(np.array([[2**40]])), sj.pinv(SMALL.astype("float32"))
    assert [("precision was dropped" in str(w.message), w.filename) for w in caught] == [
        (True, __file__)
    ]
    assert distance(x, svd_pinv(SMALL)[0].sum(1)) < 1e-5
    assert quiet[1] == 2.0**-40


def test_rtol_traced_per_matrix_and_as_rcond():
    A = np.diag([1, 0.1, 0.01])
    traced = jax.jit(sj.pinv)(np.stack([A, A]), jnp.array([0.05, 0.5]))
    np.testing.assert_allclose(traced, [np.diag([1, 10, 0]), np.diag([1, 0, 0])], atol=1e-14)
    np.testing.assert_allclose(sj.pinv(A, rcond=0.05), traced[0])
    assert jax.jit(sj.factor)(A, -1.0).status == sj.Status.invalid_input


def test_not_hermitian():
    assert sj.factor(SMALL, hermitian=True).status == sj.Status.not_hermitian
    assert sj.run(KEY, SMALL, sj.SAXAS(), 3).status == sj.Status.not_hermitian
    assert jnp.isnan(sj.pinv(SMALL, hermitian=True)).all()
    assert jnp.isnan(sj.saxas_step(KEY, SMALL, SMALL)).all()


TALL = np.ones((4, 3))


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: sj.pinv(np.ones(3)), ValueError, "1-D"),
        (lambda: by_run(np.ones(3)), ValueError, "1-D"),
        (lambda: by_run(np.ones((2, 3, 3))), ValueError, "vmap"),
        (lambda: sj.pinv([[1, 2], [3]]), TypeError, "rectangular"),
        (lambda: sj.pinv([["one"]]), TypeError, "numbers"),
        (lambda: sj.pinv(None), TypeError, "numbers"),
        (lambda: sj.pinv(np.ma.masked_equal(np.eye(2), 0)), TypeError, "masked"),
        (lambda: sj.pinv((jnp.sin, jnp.cos)), TypeError, "sketchjax.operator"),
        (lambda: sj.pinv(TALL, -1), ValueError, "negative"),
        (lambda: sj.pinv(TALL, [0.1, 0.2]), ValueError, "one for each"),
        (lambda: sj.pinv(TALL, 0.1, rcond=0.1), ValueError, "only rtol"),
        (lambda: sj.pinv(TALL, hermitian=True), ValueError, "square"),
        (lambda: sj.pinv(TALL, key=3), TypeError, "key"),
        (lambda: sj.factor(TALL, max_rank=0), ValueError, "max_rank"),
        (lambda: sj.lstsq(TALL, np.ones(3)), ValueError, r"shape \(4,\)"),
        (lambda: sj.factor(TALL) @ np.ones((3, 2)), ValueError, r"shape \(4,\)"),
        (lambda: sj.satax_step(KEY, TALL, TALL), ValueError, r"X must have shape \(3, 4\)"),
        (lambda: sj.saxas_step(KEY, TALL.T, TALL), ValueError, "square"),
        (lambda: sj.satax_step(KEY, TALL.T, TALL, sj.sketches.Uniform(4)), ValueError, "exceeds"),
        (lambda: by_run(TALL, x0=1j * TALL.T), TypeError, "complex"),
        (lambda: by_run(TALL, x0=TALL), ValueError, "x0 must have shape"),
        (lambda: sj.sketches.Uniform(0), ValueError, "at least 1"),
        (lambda: sj.sketches.Gaussian(2.5), TypeError, "integer"),
        (lambda: sj.SATAX(3), TypeError, "Sketch"),
        (lambda: sj.run(KEY, TALL, sj.SATAX, 3), TypeError, r"SATAX\(\)"),
        (lambda: sj.run(KEY, TALL, "satax", 3), TypeError, "init"),
        (lambda: sj.run(KEY, TALL, sj.SATAX(), -1), ValueError, "negative"),
        (lambda: sj.converge(KEY, TALL, sj.SATAX(), tol=-1, max_steps=5), ValueError, "tol"),
    ],
)
def test_mistakes_name_their_cause(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.slow
def test_strict_promotion_settings_are_no_obstacle():
    A = jnp.asarray(SMALL, jnp.complex64)
    with jax.numpy_dtype_promotion("strict"):
        results = sj.pinv(A), sj.factor(A).dense(), by_converge(A).value, by_run(A).value
        gradient = jax.grad(lambda A: sj.pinv(A).real.sum())(A)
    assert all(distance(X, svd_pinv(SMALL)[0]) < 1e-5 for X in results)
    assert jnp.isfinite(gradient).all()


@pytest.mark.slow
def test_import_changes_no_setting_and_loads_no_plotting():
    code = (
        "import sys, jax; before = dict(jax.config.values); import sketchjax; "
        "assert all(jax.config.values[k] == v for k, v in before.items()); "
        "assert 'matplotlib' not in sys.modules; "
        "jax.config.update('jax_num_cpu_devices', 2)"  # refused once a backend has started
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("dtype", ["int64", "Int64", "UInt64", "Float64", "object"])
@pytest.mark.filterwarnings("ignore:.*precision was dropped")
def test_tables_are_converted_by_value(dtype):
    table = pd.DataFrame(np.diag([3_000_000_000, 4_000_000_000]), dtype=dtype)
    with jax.enable_x64(False):
        np.testing.assert_allclose(sj.pinv(a=table), np.diag([1 / 3e9, 1 / 4e9]), rtol=1e-6)
    assert sj.factor(pd.DataFrame([[1, None]], dtype="Int64")).status == sj.Status.nonfinite_input


LARGE, WHOLE = 1.7e9 + np.arange(3.0), np.array([[1, 0], [1, 1], [1, 2]])


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: sj.lstsq(WHOLE, LARGE), "b"),
        (lambda: sj.lstsq(WHOLE, LARGE.astype(int), weights=LARGE), "b"),
        (lambda: sj.lstsq(WHOLE, LARGE.tolist()), "b"),
        (lambda: sj.lstsq(WHOLE, [1, 2, 3], weights=pd.Series(LARGE)), "weights"),
        (lambda: sj.factor(WHOLE) @ LARGE, "b"),
        (lambda: sj.satax_step(KEY, np.stack([LARGE] * 2), WHOLE), "X"),
        (lambda: sj.pinv(scipy.sparse.coo_array([LARGE.astype(int)])), "A"),
    ],
)
def test_any_argument_that_loses_precision_warns_once(call, name):
    with jax.enable_x64(False), pytest.warns(UserWarning, match=f"^{name} is .* dropped") as caught:
        call()
    assert [w.filename for w in caught] == [__file__]
