"""The drivers with a right-hand side."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from reference import H, distance, gaussian, svd_pinv, with_eigenvalues, with_spectrum

import sketchjax as sj
from sketchjax.sketches import Adaptive, Finite, Gaussian, MaxDistance, Uniform, Weighted

KEY = jax.random.key(0)
A, DEFINITE = with_spectrum(9, 7, [2, 1.7, 1.4, 1.2, 1]), with_eigenvalues(7, np.linspace(1, 4, 7))
B, NOISY, X = A @ gaussian(1, 7), gaussian(2, 9), svd_pinv(A)[0]
KACZMARZ = sj.Kaczmarz(Uniform(2))


def solve(method, M=A, b=B, tol=1e-12, **options):
    return sj.converge(KEY, M, method, tol=tol, max_steps=3000, b=b, **options)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("method", "M", "b"),
    [
        (KACZMARZ, A, B),
        (sj.SATAX(Gaussian(2)), A, NOISY),
        (sj.CoordinateDescent(Weighted(2)), DEFINITE, gaussian(3, (7, 2))),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (sj.WithMemory(Gaussian(2)), A, NOISY),
                (sj.FullRowRank(), A, B),
                (sj.Kaczmarz(Weighted(1)), scipy.sparse.csr_array(A), B),
                (sj.Kaczmarz(Gaussian(2)), A, (1 + 2j) * B),
                (sj.Accelerated(KACZMARZ), A, B),
                (sj.Momentum(sj.SATAX()), A, NOISY),
                (sj.Cyclic(KACZMARZ), A, B),
                (sj.Reshuffled(sj.CoordinateDescent(Uniform(2))), DEFINITE, np.ones(7)),
            ]
        ),
    ],
)
def test_the_limit_is_the_shortest_solution_from_any_start(method, M, b):
    expected = np.linalg.pinv(M.toarray() if scipy.sparse.issparse(M) else M, 1e-10) @ b
    sol = solve(method, M, b, x0=gaussian(4, expected.shape))
    assert sol.status == sj.Status.success and sol.value.shape == expected.shape
    assert distance(sol.value, expected) < 1e-10


def test_an_inconsistent_system_is_no_success_and_keeps_its_iterates():
    for b, status in (B, "success"), (NOISY, "inconsistent"), (B + 1e-9 * NOISY, "inconsistent"):
        for sol in solve(KACZMARZ, b=b, x0=0 * X[:, 0]), sj.run(KEY, A, KACZMARZ, 9, b=b):
            assert sol.status == sj.Status[status]
            assert sol.residual == pytest.approx(distance(A @ np.asarray(sol.value), b), abs=1e-14)
    assert sj.rates.bound(A, KACZMARZ, b=NOISY).status == sj.Status.inconsistent
    assert sj.run(KEY, A, KACZMARZ, 9, b=B * np.nan).status == sj.Status.nonfinite_input


@pytest.mark.parametrize("kind", [sj.Kaczmarz, sj.CoordinateDescent])
def test_one_step_equals_its_formula(kind):
    M = with_eigenvalues(5, [1, 2, 3, 4, 5], np.complex128)
    S, x, b = (gaussian(i, shape, np.complex128) for i, shape in enumerate([(5, 2), 5, 5]))
    along = H(M) @ S if kind is sj.Kaczmarz else S
    expected = x - along @ np.linalg.solve(H(S) @ M @ along, H(S) @ (M @ x - b))
    repeated = Finite([np.c_[S, S[:, 0]]])
    assert distance(kind(repeated, rhs=b[:, None]).step(KEY, x[:, None], M)[:, 0], expected) < 1e-12


@pytest.mark.slow
def test_float32_at_any_scale_of_a_and_b():
    def scaled(c, d):
        return sj.run(KEY, c * A.astype("f4"), KACZMARZ, 200, b=d * B.astype("f4"), record=jnp.sum)

    c, d = np.array([[1, 1e-20, 1e20, 1], [1, 1e-20, 1e5, 1e25]], "f4")
    sol = jax.vmap(scaled)(c, d)
    assert sol.value.dtype == np.float32 and not sol.status.any()
    assert distance(sol.value * (c / d)[:, None], [X @ B] * 4) < 1e-5
    np.testing.assert_allclose(sol.history[:, -1], sol.value.sum(1), rtol=1e-4)


def test_the_derivative_is_that_of_the_solution():
    M, dM, db = gaussian(5, (6, 3)), gaussian(6, (6, 3)), gaussian(7, 6)
    found = jax.grad(lambda t: solve(sj.SATAX(), M + t * dM, NOISY[:6] + t * db).value.sum())(0.0)
    ahead, behind = (np.linalg.lstsq(M + t * dM, NOISY[:6] + t * db)[0] for t in (1e-6, -1e-6))
    assert found == pytest.approx((ahead - behind).sum() / 2e-6, rel=1e-7)


def projected(x, i):
    return x + A[i] * (B[i] - A[i] @ x) / (A[i] @ A[i])


@pytest.mark.slow
def test_greedy_cyclic_and_heavy_ball_steps():
    def after(method):
        return sj.run(KEY, A, method, 11, b=B).value

    greedy = cyclic = ball = before = np.zeros(7)
    for k in range(11):
        greedy = projected(greedy, np.argmax(np.abs(A @ greedy - B) / np.linalg.norm(A, axis=1)))
        cyclic = projected(cyclic, k % 9)
        ball, before = ball + 0.7 * (projected(ball, 2) - ball) + 0.4 * (ball - before), ball
    assert distance(after(sj.Kaczmarz(MaxDistance(1))), greedy) < 1e-13
    assert distance(after(sj.Cyclic(sj.Kaczmarz(Uniform(1)))), cyclic) < 1e-13
    third = sj.Kaczmarz(Finite([np.eye(9)[:, [2]]]))
    assert distance(after(sj.Momentum(third, 0.4, 0.7)), ball) < 1e-13


def test_the_closed_form_distances_are_those_of_trial_steps():
    x, b = jnp.asarray(gaussian(0, (7, 2))), jnp.asarray(gaussian(1, (7, 2)))
    for method in sj.Kaczmarz(rhs=b), sj.CoordinateDescent(rhs=b):
        tried = sj.SketchAndProject.coordinate_distances(method, x, jnp.asarray(DEFINITE))
        weights = np.diag(DEFINITE) ** (0.5 * method.in_energy_norm)
        assert distance(method.coordinate_distances(x, DEFINITE), tried * weights) < 1e-13


def test_each_reshuffled_pass_takes_every_row_in_a_new_order():
    method = sj.Reshuffled(sj.Kaczmarz(Uniform(1)))
    state, orders = method.init(np.eye(6)), []
    step = jax.jit(lambda key, state: method.step(key, state, np.eye(6)))
    for k, key in enumerate(jax.random.split(KEY, 12)):
        state = step(key, state._replace(X=0 * state.X))
        orders.append(int(np.diag(state.X).argmax()) + 6 * (k // 6))
    assert sorted(orders) == list(range(12)) and orders[6:] != [i + 6 for i in orders[:6]]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: solve(sj.XAATS()), "takes no b"),
        (lambda: solve(sj.Hybrid(sj.SATAX())), "takes no b"),
        (lambda: solve(KACZMARZ, b=B[1:]), "9 rows"),
        (lambda: solve(KACZMARZ, b=None), "Pass b="),
        (lambda: solve(KACZMARZ, x0=X), r"shape \(7,\)"),
        (lambda: solve(sj.SATAX(Adaptive(2))), "cannot go with b"),
        (lambda: solve(sj.CoordinateDescent()), "square"),
        (lambda: solve(sj.WithMemory(MaxDistance())), "SketchAndProject"),
        (lambda: sj.Cyclic(sj.SATAX(Gaussian())), "Uniform or Finite"),
        (lambda: sj.Momentum(KACZMARZ, 1.0), "beta"),
        (lambda: sj.Momentum(sj.Cyclic(KACZMARZ)), "plain projection"),
    ],
)
def test_mistakes_name_their_cause(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
