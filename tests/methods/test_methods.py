"""One table of tests for every method, then what is particular to each."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import H, distance, gaussian, plus, svd_pinv, with_eigenvalues, with_spectrum

import sketchjax as sj
from sketchjax.sketches import (
    Adaptive,
    Finite,
    Gaussian,
    SparseSign,
    Uniform,
    Weighted,
    WithReplacement,
)

KEY = jax.random.key(0)
VALUES = np.array([2, 1.7, 1.4, 1.2, 1])
MATRICES = {
    "deficient": lambda dtype: with_spectrum(9, 7, VALUES, dtype),
    "wide": lambda dtype: with_spectrum(5, 8, VALUES, dtype),
    "tall": lambda dtype: with_spectrum(8, 5, VALUES, dtype),
    "indefinite": lambda dtype: with_eigenvalues(7, VALUES * [1, -1, 1, 1, -1], dtype),
    "definite": lambda dtype: with_eigenvalues(5, VALUES, dtype),
}
METHODS = {
    "SATAX": (sj.SATAX, "deficient"),
    "XAATS": (sj.XAATS, "deficient"),
    "SAXAS": (sj.SAXAS, "indefinite"),
    "RangeProjection": (sj.RangeProjection, "deficient"),
    "FullRowRank": (sj.FullRowRank, "wide"),
    "FullColumnRank": (sj.FullColumnRank, "tall"),
    "BlockBFGS": (sj.BlockBFGS, "definite"),
    "BlockBFGS, S = G": (lambda s: sj.BlockBFGS(s, factored=False), "definite"),
    "WithMemory": (sj.WithMemory, "deficient"),
    "NewtonSchulz": (lambda s: sj.NewtonSchulz(), "deficient"),
    "NewtonSchulz, plain": (lambda s: sj.NewtonSchulz(plain=True), "wide"),
    "NS-SATAX": (lambda s: sj.Hybrid(sj.SATAX(s)), "deficient"),
    "NS-SAXAS": (lambda s: sj.Hybrid(sj.SAXAS(s)), "indefinite"),
    "Accelerated": (lambda s: sj.Accelerated(sj.SATAX(s)), "deficient"),
    "Accelerated SAXAS": (lambda s: sj.Accelerated(sj.SAXAS(s)), "indefinite"),
    "ExtendedKaczmarz": (sj.ExtendedKaczmarz, "deficient"),
    "Averaged": (lambda s: sj.Averaged(sj.SATAX(s), 3, omega=2), "deficient"),
}


def case(name, dtype, sketch):
    make, kind = METHODS[name]
    A = MATRICES[kind](dtype)
    X = svd_pinv(A)[0]
    return make(sketch), A, A @ X if name == "RangeProjection" else X


def solve(A, method, x0=None, tol=1e-12):
    return sj.converge(KEY, A, method, tol=tol, max_steps=20000, x0=x0)


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_converge_complex_cold_and_warm(name):
    method, A, expected = case(name, np.complex128, Gaussian(2))
    sol = solve(A, method)
    assert sol.status == sj.Status.success and sol.residual <= 1e-12
    assert distance(sol.value, expected) < 1e-10
    # The limit for a nearby matrix has other ranges, which must not survive.
    U, V = (np.eye(size) + 0.02 * gaussian(size, (size, size)) for size in A.shape)
    nearby = U @ A @ H(V)
    x0 = nearby @ svd_pinv(nearby)[0] if name == "RangeProjection" else svd_pinv(nearby)[0]
    warm = solve(A, method, x0)
    assert warm.status == sj.Status.success
    assert distance(warm.value, expected) < 1e-10


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("name", METHODS)
def test_run_float32_at_any_scale_under_vmap(name):
    method, A, expected = case(name, np.float32, Uniform(2))
    scales = np.array([1, 1e-20, 1e20], np.float32)
    sol = jax.vmap(lambda c: sj.run(KEY, c * A, method, 600))(scales)
    assert sol.value.dtype == np.float32 and (sol.status == sj.Status.success).all()
    for X, c in zip(sol.value, scales, strict=True):
        assert distance(X if name == "RangeProjection" else X * c, expected) < 1e-4


OTHER_SKETCHES = [
    WithReplacement(3),
    Weighted(2),
    SparseSign(3),
    Adaptive(2),
    Adaptive(2, gram=True),
    "finite",
]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in METHODS if "NewtonSchulz" not in name][:9])
def test_every_sketch_combines(name):
    methods = []
    for sketch in OTHER_SKETCHES:
        if sketch == "finite":
            rows = MATRICES[METHODS[name][1]](float).shape[name not in ("XAATS", "FullRowRank")]
            sketch = Finite(gaussian(0, (30, rows, 2)))
        if name == "RangeProjection" and sketch.adaptive:
            with pytest.raises(ValueError, match="adaptive"):
                case(name, np.float64, sketch)
            continue
        method, A, expected = case(name, np.float64, sketch)
        if name == "SAXAS" and getattr(sketch, "gram", False):
            continue  # it can stall, as documented; test_steps checks its step
        methods.append(method)
    for method in methods:
        assert distance(sj.run(KEY, A, method, 2000).value, expected) < 1e-9, method


def bfgs_formula(X, A, S):
    D, identity = S @ np.linalg.inv(H(S) @ A @ S) @ H(S), np.eye(len(A))
    return D + (identity - D @ A) @ X @ (identity - A @ D)


FORMULAS = {
    "XAATS": lambda X, A, S: X - (X @ A @ H(A) - H(A)) @ S @ plus(A @ H(A) @ S),
    "RangeProjection": lambda X, A, S: X - (X @ A - A) @ S @ plus(A @ S),
    "FullRowRank": lambda X, A, S: X - plus(H(S) @ A) @ (H(S) @ A @ X - H(S)),
    "FullColumnRank": lambda X, A, S: X - (X @ A @ S - S) @ plus(A @ S),
    "BlockBFGS": lambda X, A, S: bfgs_formula(X, A, np.linalg.cholesky(X) @ S),
    "BlockBFGS, S = G": bfgs_formula,
    "NewtonSchulz, plain": lambda X, A, S: 2 * X - X @ A @ X,
}


@pytest.mark.parametrize("name", FORMULAS)
def test_one_step_equals_its_formula(name):
    _, A, limit = case(name, np.complex128, Uniform())
    S = gaussian(1, (A.shape[name not in ("XAATS", "FullRowRank")], 2), np.complex128)
    X = gaussian(2, limit.shape, np.complex128)
    X = X @ H(X) if "BFGS" in name else X
    step = sj.run(KEY, A, METHODS[name][0](Finite([S])), 1, x0=X).value
    assert distance(step, FORMULAS[name](X, A, S)) < 1e-12


def test_the_papers_starts():
    A, B = MATRICES["deficient"](float), MATRICES["indefinite"](float)
    squares = np.sum(VALUES**2)
    assert distance(sj.SATAX.paper_start(A), 7 * A.T / squares) < 1e-14
    assert distance(sj.SAXAS.paper_start(B), B @ B / squares) < 1e-14
    assert distance(sj.NewtonSchulz(plain=True).init(A), A.T / squares / 2) < 1e-14


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(("make", "kind"), [(sj.FullRowRank, "wide"), (sj.FullColumnRank, "tall")])
def test_full_rank_methods_never_succeed_on_deficient_input(make, kind):
    A = MATRICES[kind](float)
    with pytest.raises(ValueError, match="cannot have full"):
        solve(A.T, make())
    padded = A * (np.arange(5) > 0)[:, None] if kind == "wide" else A * (np.arange(5) > 0)
    assert solve(padded, make()).status == sj.Status.rank_deficient
    deficient = with_spectrum(*A.shape, VALUES[:4])
    assert solve(deficient, make()).status == sj.Status.rank_deficient


@pytest.mark.slow
def test_block_bfgs_stays_positive_and_refuses_other_matrices():
    A = with_eigenvalues(30, np.logspace(0, 6, 30))
    lowest = sj.run(KEY, A, sj.BlockBFGS(Gaussian(5)), 300, record=jnp.linalg.eigvalsh)
    assert lowest.history.min() > 0
    np.testing.assert_allclose(np.linalg.eigvals(lowest.value @ A), 1, atol=1e-6)
    for values in [1, 2, 3, 4, -1], [1, 2, 3, 4]:
        status = solve(with_eigenvalues(5, values), sj.BlockBFGS()).status
        assert status == sj.Status.not_positive_definite


def test_memory_ends_after_rank_over_size_steps_whatever_the_condition():
    A = with_spectrum(30, 20, np.logspace(0, -8, 12))
    history = sj.run(KEY, A, sj.WithMemory(Gaussian(4)), 30, record=jnp.asarray).history
    errors = [distance(X, svd_pinv(A)[0]) for X in history]
    assert errors[1] > 0.5 and max(errors[2:]) < 100 * 1e8 * 2.0**-52


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(("dtype", "condition"), [(np.float32, 1e3), (np.float64, 1e7)])
def test_newton_schulz_is_quicker_than_plain_and_stays_put(dtype, condition):
    methods = sj.NewtonSchulz(), sj.NewtonSchulz(plain=True)
    for values in np.geomspace(1, condition, 12), np.r_[np.ones(11), 1 / condition]:
        A = with_spectrum(30, 20, values, dtype)
        expected, allowed = svd_pinv(A)[0], 100 * condition * np.finfo(dtype).eps
        scaled, plain = (
            np.linalg.norm(
                np.nan_to_num(sol.history, nan=1e9, posinf=1e9, neginf=1e9).clip(-1e9, 1e9)
                - expected,
                axis=(1, 2),
            )
            / np.linalg.norm(expected)
            for sol in (sj.run(KEY, A, method, 2000, record=jnp.asarray) for method in methods)
        )
        arrival = np.argmax(scaled < allowed)
        assert scaled[arrival:].max() < allowed
        assert arrival < 0.7 * np.argmax(plain < allowed)
        assert plain[-1] > 1


def test_newton_schulz_from_a_bad_start():
    A = MATRICES["wide"](float)
    assert solve(A, sj.NewtonSchulz(plain=True), 9 * A.T).status == sj.Status.diverged
    assert distance(solve(A, sj.NewtonSchulz(), 9 * A.T).value, svd_pinv(A)[0]) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["deficient", "wide"])
def test_hybrid_switches_after_one_pass_with_the_papers_rescaling(kind):
    A, inner = MATRICES[kind](float), sj.SATAX(Uniform(2))
    X = np.asarray(sj.run(KEY, A, inner, 4).value)
    history = sj.run(KEY, A, sj.Hybrid(inner, rescale=True), 5, record=jnp.asarray).history
    assert distance(history[3], X) < 1e-13
    X = X / np.linalg.norm(X @ A)
    assert distance(history[4], 2 * X - X @ A @ X) < 1e-13


@pytest.mark.slow
@pytest.mark.parametrize("inner", [sj.SATAX(Uniform(2)), sj.SAXAS(Uniform(2))])
def test_hybrid_converges_for_every_key(inner):
    A = with_eigenvalues(16, np.geomspace(1, 1e4, 12) * (-1) ** np.arange(12))
    sol = jax.vmap(lambda key: sj.run(key, A, sj.Hybrid(inner), 60))(jax.random.split(KEY, 50))
    assert max(distance(X, svd_pinv(A)[0]) for X in sol.value) < 100 * 1e4 * 2.0**-52


@pytest.mark.slow
def test_acceleration_saves_more_as_the_condition_grows():
    plain = sj.SATAX(Uniform(2))

    @eqx.filter_jit
    def steps(A, method):
        return sj.converge(KEY, A, method, tol=1e-6, max_steps=200_000).steps

    gains = []
    for condition in 5, 10:
        A = with_spectrum(30, 20, np.geomspace(1, condition, 20))
        given = sj.Accelerated(plain, *sj.rates.acceleration(A, plain))
        gains.append([steps(A, plain) / steps(A, m) for m in (sj.Accelerated(plain), given)])
    assert np.min(gains) >= 2.5 and np.all(np.diff(gains, axis=0) > 0)


def test_accelerated_follows_its_recurrence():
    A, inner, mu, nu = MATRICES["deficient"](float), sj.SATAX(Uniform(2)), 0.05, 4.0
    beta, gamma = 1 - np.sqrt(mu / nu), 1 / np.sqrt(mu * nu)
    alpha = 1 / (1 + gamma * nu)
    X = V = np.asarray(inner.init(A))
    for key in jax.random.split(KEY, 5):
        Y = alpha * V + (1 - alpha) * X
        X = np.asarray(sj.satax_step(key, Y, A, Uniform(2)))
        V = beta * V + (1 - beta) * Y - gamma * (Y - X)
    assert distance(sj.run(KEY, A, sj.Accelerated(inner, mu, nu), 5).value, X) < 1e-13


@pytest.mark.parametrize(
    "make",
    [
        lambda: sj.Accelerated(sj.SATAX(), mu=0.1),
        lambda: sj.Accelerated(sj.SATAX(), 2.0, 3.0),
        lambda: sj.Accelerated(sj.NewtonSchulz()),
        lambda: sj.Hybrid(sj.RangeProjection()),
        lambda: sj.Hybrid(sj.SATAX(), switch=0),
    ],
)
def test_senseless_combinations_are_refused(make):
    with pytest.raises((ValueError, TypeError), match="mu|needs a|switch"):
        make()
