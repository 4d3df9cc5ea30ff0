"""pinv's accuracy on hard spectra, by every route."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import (
    H,
    assert_accurate,
    distance,
    gaussian,
    penrose,
    svd_pinv,
    with_eigenvalues,
    with_spectrum,
)

import sketchjax as sj

M, N = 400, 288  # large enough for the sketch route, whose blocks are then 64 wide


def embedded(block, rows, cols):
    A = np.zeros((M, N), block.dtype)
    A[np.ix_(rows, cols)] = block
    return A


def straddling(dtype):
    """Singular values 15% apart, through the default cut-off and into the noise."""
    cutoff = 4 * np.sqrt(M + N) * np.finfo(dtype).eps
    return np.r_[np.ones(20), cutoff * 1.15 ** np.arange(30.5, -40, -1)]


SPECTRA = {
    "rank 1": lambda dtype: [3.0],
    "low rank": lambda dtype: np.linspace(1, 2, 40),
    "one block": lambda dtype: np.ones(64),
    "two blocks": lambda dtype: np.linspace(1, 5, 128),
    "a block and one": lambda dtype: np.linspace(1, 5, 65),
    "graded, low rank": lambda dtype: np.logspace(0, -10, 100),
    "graded, full rank": lambda dtype: np.logspace(0, -10, N),
    "graded, high rank": lambda dtype: np.logspace(0, -4, N - 70),
    "one tiny, low rank": lambda dtype: np.r_[np.ones(64), 3e3 * np.finfo(dtype).eps],
    "one tiny, full rank": lambda dtype: np.r_[np.ones(N - 1), 3e3 * np.finfo(dtype).eps],
    "one under the cut-off": lambda dtype: np.r_[np.ones(N - 1), 40 * np.finfo(dtype).eps],
    "no gap": straddling,
    "rank n - 1": lambda dtype: np.linspace(1, 3, N - 1),
    "nullity of a block": lambda dtype: np.linspace(1, 3, N - 64),
    "full rank": lambda dtype: np.linspace(1, 10, N),
}
STRUCTURES = {
    "few rows": lambda dtype: embedded(gaussian(1, (100, N), dtype), range(0, M, 4), range(N)),
    "few columns": lambda dtype: embedded(gaussian(2, (M, 70), dtype), range(M), range(70)),
    "a small corner": lambda dtype: embedded(gaussian(3, (90, 80), dtype), range(90), range(80)),
    "constant": lambda dtype: np.full((M, N), 0.1, dtype),
    "repeated columns": lambda dtype: np.tile(gaussian(4, (M, 9), dtype), (1, N // 9)),
    "scaled columns": lambda dtype: (gaussian(5, (M, N), dtype) * np.logspace(0, -3, N)).astype(
        dtype
    ),
    "zero": lambda dtype: np.zeros((M, N), dtype),
}
LAYOUTS = [
    (np.float64, "tall"),
    (np.float32, "tall"),
    (np.complex128, "wide"),
    (np.complex64, "wide"),
]


def build(name, dtype, layout="tall"):
    A = (
        with_spectrum(M, N, SPECTRA[name](dtype), dtype)
        if name in SPECTRA
        else STRUCTURES[name](dtype)
    )
    return A if layout == "tall" else np.ascontiguousarray(H(A))


@pytest.mark.parametrize("name", [*SPECTRA, *STRUCTURES])
@pytest.mark.parametrize(("dtype", "layout"), LAYOUTS)
def test_matches_the_svd_eagerly_and_under_jit(dtype, layout, name):
    A = build(name, dtype, layout)
    for pinv in sj.pinv, jitted_pinv:
        X = pinv(A)
        assert X.dtype == dtype
        assert_accurate(X, A)


jitted_pinv = jax.jit(sj.pinv)


@pytest.mark.parametrize(
    ("name", "route"),
    [
        ("low rank", "sketch"),
        ("two blocks", "sketch"),
        ("graded, low rank", "sketch"),
        ("few rows", "sketch"),
        ("full rank", "gram"),
        ("rank n - 1", "gram"),
        ("nullity of a block", "gram"),
        ("graded, high rank", "gram"),
        ("graded, full rank", "qr"),
        ("one under the cut-off", "svd"),
    ],
)
def test_route_rank_and_penrose_conditions(name, route):
    A = build(name, np.float64)
    F = sj.factor(A)
    _, rank, condition = svd_pinv(A)
    assert (sj.Route(int(F.route)).name, F.rank, F.status) == (route, rank, sj.Status.success)
    assert max(penrose(A, F.dense())) <= 100 * max(condition, 10) * np.finfo(float).eps


@pytest.mark.parametrize("name", ["graded, low rank", "graded, full rank", "full rank"])
@pytest.mark.parametrize("rtol", [0.32, 1e-3, 1e-7])
def test_a_cutoff_inside_the_spectrum(name, rtol):
    A = build(name, np.float64)
    assert_accurate(sj.pinv(A, rtol), A, rtol)


@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize(
    ("values", "route"),
    [
        (np.linspace(1, 3, 50), "sketch"),
        (np.logspace(0, -9, N), "lu"),
        (np.linspace(1, 3, N - 1), "gram"),
        (np.logspace(0, -9, N - 1), "svd"),
    ],
)
def test_square_indefinite(values, route, hermitian):
    A = with_eigenvalues(N, values * (-1) ** np.arange(len(values)), np.complex128)
    F = sj.factor(A, hermitian=hermitian)
    assert sj.Route(int(F.route)).name == route
    assert_accurate(F.dense(), A)


def test_pivot_growth_is_caught_by_the_check():
    """Wilkinson's matrix is well conditioned, and its LU factors grow as 2ⁿ."""
    A = np.eye(100) - np.tril(np.ones((100, 100)), -1)
    A[:, -1] = np.linspace(1, 2, 100)
    for matrix in A, A.T:
        assert_accurate(sj.pinv(matrix), matrix)


def test_kahan_matrix_hides_its_rank_from_pivots():
    n, angle = 100, 1.2
    A = np.sin(angle) ** np.arange(n)[:, None] * (
        np.eye(n) - np.cos(angle) * np.triu(np.ones(n), 1)
    )
    assert sj.factor(A).rank == n - 1
    assert_accurate(sj.pinv(A), A)


def test_large_enough_for_blocked_kernels():
    A = with_spectrum(800, 790, np.linspace(1, 30, 700), np.complex128)
    assert sj.factor(A).route == sj.Route.gram
    assert_accurate(sj.pinv(A), A)


@pytest.mark.parametrize("name", ["low rank", "rank n - 1"])
def test_the_key_changes_rounding_only(name):
    A = build(name, np.float64)
    np.testing.assert_array_equal(sj.pinv(A), sj.pinv(A))
    for seed in range(5):
        assert_accurate(sj.pinv(A, key=jax.random.key(seed)), A)


@pytest.mark.parametrize("name", ["low rank", "rank n - 1", "graded, full rank"])
@pytest.mark.parametrize("layout", ["tall", "wide"])
def test_factor_and_lstsq_apply_the_same_matrix(name, layout):
    A = build(name, np.float64 if layout == "tall" else np.complex128, layout)
    X, _, condition = svd_pinv(A)
    B = gaussian(0, (len(A), 3), np.complex128)
    F, bound = sj.factor(A), 100 * max(condition, 10) * np.finfo(float).eps
    assert distance(F @ B, X @ B) < bound
    assert distance(F @ B[:, 0], X @ B[:, 0]) < bound
    assert distance(sj.lstsq(A, B), X @ B) < bound
    assert distance(F.project(B), A @ X @ B) < bound


def test_factor_under_jit_and_vmap_with_a_route_for_each_member():
    names = ["low rank", "rank n - 1", "graded, full rank"]
    batch = np.stack([build(name, np.float64) for name in names] + [np.full((M, N), np.nan)])
    F = jax.jit(jax.vmap(sj.factor))(batch)
    assert [sj.Route(r).name for r in F.route.tolist()] == ["sketch", "gram", "qr", "none"]
    X = F.dense()
    for member, A in zip(X[:3], batch[:3], strict=True):
        assert_accurate(member, A)
    assert jnp.isnan(X[3]).all()


def test_vmap_keeps_the_branches():
    """A batched `cond` would become a `select`, and run the SVD for every member."""
    jaxpr = jax.make_jaxpr(jax.vmap(sj.pinv))(jnp.zeros((3, M, N)))
    assert f"[3,{N},{N}]" not in str(jaxpr)
