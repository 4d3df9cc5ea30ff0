"""A user's method or sketch gets what a built-in one does, and what it states is checked."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import distance, gaussian, with_spectrum

import sketchjax as sj
from sketchjax import rates
from sketchjax.sketches import Sketch, Uniform

KEY, IDENTITY = jax.random.key(0), np.eye(4)


class Half(sj.SATAX):
    def project(self, S, X, A):
        return (X + super().project(S, X, A)) / 2


class HalfInStep(sj.SATAX):
    def step(self, key, X, A):
        return (X + super().step(key, X, A)) / 2


class HalfAndSaysSo(Half):
    def projectors(self, S, A):
        return super().projectors(S, A)[0] * 0.5**0.5, None


@pytest.mark.slow
def test_inherited_projectors_are_not_believed():
    for function in rates.bound, rates.exact:
        found = function(IDENTITY, Half(Uniform(1)))
        assert found.enumerated and found.gap == pytest.approx(0.1875, rel=1e-12)
    found = rates.bound(IDENTITY, HalfInStep(Uniform(1)))
    assert found.gap_low < 0.1875 < found.gap_high < 0.21
    with pytest.raises(TypeError, match="built-in"):
        rates.convenient(IDENTITY, Half(Uniform(1)))


@pytest.mark.slow
def test_projectors_are_checked_under_jit():
    wrong, right = (
        jax.jit(lambda A, kind=kind: rates.bound(A, kind(Uniform(1))))(IDENTITY)
        for kind in (Half, HalfAndSaysSo)
    )
    assert wrong.status == sj.Status.wrong_projectors and jnp.isnan(wrong.gap)
    assert right.gap == pytest.approx(0.1875, rel=1e-12)


class Peeking(Sketch):
    def sample(self, key, A, X):
        return jax.jit(lambda X: jnp.argmin(jnp.abs(X).sum(1))[None])(X)


class Pairs(Sketch):
    def sample(self, key, A, X):
        first = jax.jit(lambda key, X: jax.random.randint(key, (), 0, len(X)))(key, X)
        return (first + jnp.arange(2)) % A.shape[1]

    def list_outcomes(self, A, limit):
        n = A.shape[1]
        return [[i, (i + 1) % n] for i in range(n)], [1] * n


class Biased(Uniform):
    def sample(self, key, A, X):
        return jax.random.choice(key, 4, (1,), p=jnp.array([0.1, 0.3, 0.3, 0.3]))


def test_a_sketch_that_reads_the_iterate_is_found_out():
    with pytest.raises(ValueError, match="adaptive"):
        rates.bound(IDENTITY, sj.SATAX(Peeking()))
    tall = with_spectrum(40, 4, [4, 3, 2, 1])
    runs = (sj.run(KEY, tall, sj.SATAX(Peeking()), 20, record=f) for f in (None, jnp.sum))
    assert distance(*(sol.value for sol in runs)) < 1e-13


def test_a_sketch_lists_its_own_outcomes_and_not_its_parents():
    found = rates.exact(IDENTITY, sj.SATAX(Pairs()))
    assert (found.enumerated, found.samples) == (True, 4) and found.gap == pytest.approx(0.5)
    found = rates.bound(IDENTITY, sj.SATAX(Biased(1)))
    assert found.gap_low < 0.1 < found.gap_high < 0.12


class Richardson(sj.Method):
    rhs: jax.Array | None = None
    takes_rhs: ClassVar = "any"

    def step(self, key, x, A):
        return x - A.T @ (A @ x - self.rhs) / 4

    def input_status(self, A):
        return jnp.where(jnp.linalg.norm(A, 2) ** 2 < 8, 0, sj.Status.invalid_input)


def test_a_method_with_a_right_side_and_a_check():
    A, b = with_spectrum(6, 4, [2, 1.5, 1]), gaussian(0, 6)
    good, bad = (
        sj.converge(KEY, M, Richardson(), tol=1e-12, max_steps=999, b=b) for M in (A, 2 * A)
    )
    assert distance(good.value, np.linalg.pinv(A, 1e-9) @ b) < 1e-10
    assert bad.status == sj.Status.invalid_input


def test_a_subclass_with_an_init_of_its_own():
    class Fixed(sj.SATAX):
        def __init__(self):
            self.sketch = Uniform(4)

    assert distance(sj.run(KEY, 2 * IDENTITY, Fixed(), 1).value, IDENTITY / 2) < 1e-14
