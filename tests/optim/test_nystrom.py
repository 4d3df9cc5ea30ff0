"""The Nyström preconditioner, against dense inverses in NumPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from reference import H, distance, gaussian, with_eigenvalues

import sketchjax as sj
from sketchjax.optim import Nystrom

KEY = jax.random.key(0)
KINDS = {
    "array": jnp.asarray,
    "operator": lambda A: sj.operator(jnp.asarray(A).__matmul__, shape=A.shape, dtype=A.dtype),
    "sparse": scipy.sparse.csr_array,
}
kinds = pytest.mark.parametrize("kind", KINDS)


def kernel(points, length=1.0, xp=np):
    r = np.sqrt(5 * ((points[:, None] - points[None]) ** 2).sum(-1)) / length
    return (1 + r + r**2 / 3) * xp.exp(-r)


def applied(M, n):
    return np.asarray(M(np.eye(n, dtype=M.logdet().dtype)))


@pytest.mark.slow_after(3)
@kinds
@pytest.mark.parametrize(("dtype", "rank"), [(complex, 7), (float, 12), (float, 500)])
def test_it_is_exact_from_the_rank_of_the_matrix_on(kind, dtype, rank):
    A = with_eigenvalues(40, np.geomspace(1, 1e3, 7), dtype)
    M, shifted = Nystrom(KEY, KINDS[kind](A), 0.1, rank), A + 0.1 * np.eye(40)
    assert M.status == sj.Status.success and distance(applied(M, 40), np.linalg.inv(shifted)) < 1e-8
    assert M.logdet() == pytest.approx(np.linalg.slogdet(shifted)[1], rel=1e-8)


@pytest.mark.slow_after(1)
@kinds
def test_logdet_is_that_of_what_it_inverts_and_cg_needs_few_steps(kind):
    K, b = kernel(np.random.default_rng(0).uniform(size=(300, 2))), gaussian(1, 300)
    M = Nystrom(KEY, KINDS[kind](K), 1e-3, 60)
    inverse, shifted = applied(M, 300), K + 1e-3 * np.eye(300)
    assert distance(inverse, H(inverse)) < 1e-12
    assert M.logdet() == pytest.approx(-np.linalg.slogdet(inverse)[1], rel=1e-9)
    x, _ = jax.scipy.sparse.linalg.cg(shifted, b, M=M, tol=1e-12, maxiter=15)
    assert distance(x, np.linalg.solve(shifted, b)) < 1e-8


@pytest.mark.slow
@kinds
@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
@pytest.mark.parametrize("rank", [40, 400])
def test_float32_with_repeated_points_and_a_smooth_kernel(kind, scale, rank):
    points = np.repeat(np.random.default_rng(0).uniform(size=(100, 2)), [201] + [1] * 99, axis=0)
    K = (scale * kernel(points, 3.0)).astype("f4")
    M = Nystrom(KEY, KINDS[kind](K), scale * 1e-3, rank)
    inverse = applied(M, 300).astype(float)
    values = np.linalg.eigvals(inverse @ (K + scale * 1e-3 * np.eye(300))).real
    assert M.status == sj.Status.success and values.min() > 0.2 and values.max() < 5


BAD = {
    sj.Status.nonfinite_input: [
        np.where(np.eye(30, k=7), value, np.eye(30)) for value in (np.nan, np.inf)
    ],
    sj.Status.not_positive_definite: [
        -np.eye(30),
        np.eye(30)[::-1],
        with_eigenvalues(30, [5, 3, 2, -1]),
    ],
    sj.Status.not_hermitian: [np.tril(np.ones((30, 30)))],
}


@pytest.mark.slow_after(1)
@kinds
def test_a_bad_matrix_sets_the_status_and_changes_nothing(kind):
    M = Nystrom(KEY, KINDS[kind](with_eigenvalues(30, [1, 2])), 0.5, 12)
    for status, matrices in BAD.items():
        for A in matrices:
            after = M.update(KINDS[kind](A), 0.1)
            assert after.status == status and distance(applied(after, 30), applied(M, 30)) < 1e-14
    assert (
        distance(applied(M.update(KINDS[kind](np.zeros((30, 30))), 2), 30), np.eye(30) / 2) < 1e-14
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["array", "operator"])
def test_as_a_carry_in_lineax_and_under_grad(kind):
    points, b = np.random.default_rng(0).uniform(size=(60, 2)), jnp.asarray(gaussian(1, 60))

    def step(M, length):
        K = kernel(points, length, jnp)
        M = M.update(KINDS[kind](K), length / 100)
        operator = lineax.MatrixLinearOperator(
            K + length / 100 * jnp.eye(60), lineax.positive_semidefinite_tag
        )
        options = {"preconditioner": M.as_lineax()}
        x = lineax.linear_solve(operator, b, lineax.CG(1e-12, 1e-12), options=options).value
        return M, b @ x / 1000 + M.logdet() + b @ M(b) / 1000

    @jax.jit
    @jax.value_and_grad
    def total(length):
        first = Nystrom(KEY, KINDS[kind](kernel(points, length, jnp)), 0.01, 15)
        return jax.lax.scan(step, first, length * jnp.array([1.1, 1.2]))[1].sum()

    slope = (total(1 + 1e-6)[0] - total(1 - 1e-6)[0]) / 2e-6
    assert float(total(1.0)[1]) == pytest.approx(float(slope), rel=1e-5)


@pytest.mark.slow
def test_updates_of_an_operator_improve_on_the_first_sketch_and_can_be_saved(tmp_path):
    A = with_eigenvalues(200, 1 / np.arange(1, 201) ** 2)
    first = Nystrom(KEY, KINDS["operator"](A), 1e-6, 20)
    eqx.tree_serialise_leaves(tmp_path / "M.eqx", first.update(KINDS["operator"](A), 1e-6))
    later = eqx.tree_deserialise_leaves(tmp_path / "M.eqx", first)
    spectra = (np.linalg.eigvals(applied(M, 200) @ A).real for M in (first, later))
    before, after = (values.max() / values.min() for values in spectra)
    best = 200**2 / 21**2  # with the first 20 eigenvectors themselves
    assert after < min(before, 2 * best)


def test_mistakes_name_their_cause():
    M = Nystrom(KEY, np.eye(3), 1, 2)
    for call, words in [
        (lambda: Nystrom(KEY, np.ones((3, 2)), 1, 2), "square"),
        (lambda: Nystrom(KEY, np.eye(3), -1, 2), "shift"),
        (lambda: Nystrom(KEY, np.eye(3), 1, 0), "rank"),
        (lambda: M.update(np.eye(4), 1), r"\[3, 3\].*\[4, 4\]"),
        (lambda: M(np.ones(4)), "3 rows"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
    assert M.update(np.eye(3), np.inf).status == sj.Status.invalid_input
