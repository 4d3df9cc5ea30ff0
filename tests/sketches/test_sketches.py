"""Each sketch draws from the distribution that it names."""

import collections
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.stats
from reference import gaussian

import sketchjax as sj
from sketchjax import sketches

A, X = jnp.asarray(gaussian(0, (6, 5))), jnp.asarray(gaussian(1, (5, 6)))
WEIGHTS = np.array([5.0, 0, 1, 2, 1])


def draws(sketch, count=20000):
    keys = jax.random.split(jax.random.key(0), count)
    return np.asarray(jax.jit(jax.vmap(lambda key: sketch.sample(key, A, X)))(keys))


def assert_follows(outcomes, weights):
    counts = collections.Counter(outcomes)
    assert set(counts) == set(weights)
    expected = np.array(list(weights.values())) * len(outcomes) / sum(weights.values())
    assert scipy.stats.chisquare([counts[key] for key in weights], expected).pvalue > 1e-3


@pytest.mark.parametrize(
    ("sketch", "weights"),
    [(sketches.Uniform(3), np.ones(5)), (sketches.Weighted(3, weights=WEIGHTS), WEIGHTS)],
)
def test_subsets_follow_their_total_weight(sketch, weights):
    expected = {C: weights[list(C)].sum() for C in itertools.combinations(range(5), 3)}
    assert_follows([tuple(sorted(C)) for C in draws(sketch).tolist()], expected)


def test_with_replacement():
    expected = dict.fromkeys(itertools.product(range(5), repeat=2), 1)
    assert_follows(list(map(tuple, draws(sketches.WithReplacement(2)).tolist())), expected)


def test_finite_pads_and_normalises():
    S = draws(sketches.Finite([np.ones((5, 1)), np.ones((5, 2))], [3, 1]))
    assert_follows(S.sum(axis=(1, 2)).tolist(), {5: 3, 10: 1})


@pytest.mark.parametrize(("gram", "source"), [(False, X), (True, X @ X.T)])
def test_adaptive_takes_every_column_of_its_source(gram, source):
    S = draws(sketches.Adaptive(1, gram=gram), 3000)[:, :, 0]
    cosines = (S / np.linalg.norm(S, axis=1, keepdims=True)) @ np.asarray(source)
    cosines /= np.linalg.norm(source, axis=0)
    np.testing.assert_allclose(cosines.max(axis=1), 1)
    assert_follows(cosines.argmax(axis=1).tolist(), dict.fromkeys(range(source.shape[1]), 1))


def test_gaussian():
    assert scipy.stats.kstest(draws(sketches.Gaussian(2), 500).ravel(), "norm").pvalue > 1e-3


def test_sparse_sign():
    S = draws(sketches.SparseSign(7, nonzeros=3), 4000)
    assert set(S.ravel()) == {-1, 0, 1} and (np.abs(S).sum(axis=2) == 3).all()
    np.testing.assert_allclose((S @ S.mT).mean(axis=0), 3 * np.eye(5), atol=0.1)


@pytest.mark.parametrize(("n", "size"), [(1, 1), (9, 3), (10, 4)])
def test_the_default_size_is_the_ceiling_of_the_root(n, size):
    assert sketches.Uniform().sample(jax.random.key(0), jnp.ones((2, n)), None).shape == (size,)


@pytest.mark.parametrize(
    "make",
    [
        lambda: sketches.Finite([]),
        lambda: sketches.Finite(np.eye(3)),
        lambda: sketches.Finite([np.eye(2), np.eye(3)]),
        lambda: sketches.Finite([np.eye(2)], [0.5, 0.5]),
        lambda: sketches.Finite([np.eye(2)] * 2, [2, -1]),
        lambda: sketches.Weighted(weights=[0, 0]),
        lambda: sj.satax_step(jax.random.key(0), X, A, sketches.Finite([np.eye(6)])),
    ],
)
def test_bad_distributions_are_refused(make):
    with pytest.raises(ValueError, match="Finite|non-negative"):
        make()


def test_bad_traced_probabilities_give_a_status():
    def status(p):
        return sj.run(jax.random.key(0), A, sj.SATAX(sketches.Finite([X, X], p)), 2).status

    assert jax.jit(status)(jnp.array([2.0, -1.0])) == sj.Status.invalid_input


def test_the_dct_sketch_is_signs_times_cosines():
    S, waves = (
        draws(sketches.SubsampledDCT(2), 2000),
        scipy.fft.dct(np.eye(5), norm="ortho", axis=0),
    )
    np.testing.assert_allclose(S.mT @ S, np.broadcast_to(np.eye(2), (2000, 2, 2)), atol=1e-12)
    assert np.abs(np.abs(S[:, None, :, 0]) - np.abs(waves)).max(2).min(1).max() < 1e-12
    np.testing.assert_allclose((S @ S.mT).mean(0), 0.4 * np.eye(5), atol=0.04)
    assert (S[:, 0] < 0).mean() == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("power", [1, 2])
def test_volume_sampling_follows_the_determinants(power):
    M = np.asarray(X)[:4, :5] + np.eye(4, 5)
    G, sketch = np.linalg.matrix_power(M.T @ M, power), sketches.Volume(2).prepared_for(M, power)
    expected = {C: np.linalg.det(G[np.ix_(C, C)]) for C in itertools.combinations(range(5), 2)}
    assert_follows([tuple(sorted(C)) for C in draws(sketch).tolist()], expected)
    weights = np.array(list(expected.values()))
    np.testing.assert_allclose(sketch.list_outcomes(M, 10)[1], weights / weights.sum(), rtol=1e-9)


def test_leverage_sampling():
    M = np.asarray(A)[:2]
    scores, sketch = np.diag(np.linalg.pinv(M) @ M), sketches.Leverage(2).prepared_for(M, 1)
    expected = {(i, j): scores[i] * scores[j] for i in range(5) for j in range(5)}
    assert_follows(list(map(tuple, draws(sketch).tolist())), expected)
    bags, weights = sketch.list_outcomes(M, 15)
    wanted = np.array([expected[i, j] * (1 + (i != j)) for i, j in bags.tolist()])
    np.testing.assert_allclose(weights / weights.sum(), wanted / 4)
