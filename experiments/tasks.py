"""Training problems for the optimiser experiments. A seed draws the start and any noise."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.special
from jaxtyping import Array, PRNGKeyArray, PyTree

from experiments import datasets
from sketchjax import optim


class Task(NamedTuple):
    start: Callable[[PRNGKeyArray], PyTree]
    curvature: Callable[[PRNGKeyArray], optim.Curvature]  # with the loss of one step's batch
    score: Callable[[PyTree], Array]  # what is reported: lower is better
    seconds: float
    target: float | None = None
    minibatch: bool = False


def _near_zero(n: int) -> Callable[[PRNGKeyArray], Array]:
    return lambda key: 0.01 * jax.random.normal(key, (n,))


def logistic(options: argparse.Namespace) -> Task:
    """Logistic regression on a9a with L2 weight 1e-6. The optimum is from Newton's method."""
    features, labels = datasets.labelled("a9a", options.data, options.download)
    Z, n = features * labels[:, None], features.shape[1]
    best = np.zeros(n)
    for _ in range(30):
        p = scipy.special.expit(-Z @ best)
        H = (Z.T * (p * (1 - p))) @ Z / len(Z) + 1e-6 * np.eye(n)
        best -= np.linalg.solve(H, 1e-6 * best - Z.T @ p / len(Z))
    signed = jnp.asarray(Z)

    def loss(w: Array) -> Array:
        return jax.nn.softplus(-(signed @ w)).mean() + 1e-6 / 2 * w @ w

    least = loss(best)
    return Task(_near_zero(n), lambda _: optim.hessian(loss), lambda w: loss(w) - least, 12, 1e-8)


def least_squares(options: argparse.Namespace) -> Task:
    """½‖Aw − b‖² for illc1033 and a random b of norm 1."""
    A = jnp.asarray(datasets.matrix("illc1033", options.data, options.download).toarray())
    b = np.random.default_rng(0).standard_normal(len(A))
    b /= np.linalg.norm(b)
    best = np.linalg.lstsq(A, b)[0]
    curvature = optim.gauss_newton(lambda w: A @ w - b)
    return Task(
        _near_zero(A.shape[1]),
        lambda _: curvature,
        lambda w: jnp.sum((A @ (w - best)) ** 2) / 2,
        5,
        1e-8,
    )


def _mlp(*sizes: int) -> tuple[Callable[[PRNGKeyArray], PyTree], Callable[[PyTree, Array], Array]]:
    def build(key: PRNGKeyArray) -> Any:
        return eqx.partition(eqx.nn.MLP(*sizes, activation=jnp.tanh, key=key), eqx.is_array)

    static = build(jax.random.key(0))[1]
    return lambda key: build(key)[0], lambda params, x: jax.vmap(eqx.combine(params, static))(x)


def _curve_fit(points: int, width: int, seconds: float) -> Task:
    """The mean squared error of a tanh network with two hidden layers on sin(8x)·eˣ."""
    x = jnp.linspace(-1, 1, points)[:, None]
    start, apply = _mlp(1, 1, width, 2)

    def residuals(params: PyTree) -> Array:
        return (apply(params, x) - jnp.sin(8 * x) * jnp.exp(x)) * (2 / len(x)) ** 0.5

    curvature = optim.gauss_newton(residuals)
    return Task(start, lambda _: curvature, curvature.loss, seconds)


def smooth_fit(options: argparse.Namespace) -> Task:
    """A network of 673 parameters on a smooth function."""
    return _curve_fit(points=256, width=24, seconds=3)


def minibatch(options: argparse.Namespace) -> Task:
    """A 4001-parameter network on a9a in batches of 256, scored on the last 6561 examples."""
    features, labels = datasets.labelled("a9a", options.data, options.download)
    x, y, split = jnp.asarray(features), jnp.asarray(labels > 0, float)[:, None], 26000
    start, apply = _mlp(x.shape[1], 1, 32, 1)

    def on(rows: Any) -> optim.Curvature:
        return optim.gauss_newton(
            lambda params: apply(params, x[rows]),
            lambda logits: optax.sigmoid_binary_cross_entropy(logits, y[rows]).mean(),
        )

    held_out = on(slice(split, None)).loss
    return Task(
        start,
        lambda key: on(jax.random.randint(key, (256,), 0, split)),
        held_out,
        1,
        minibatch=True,
    )


def million(options: argparse.Namespace) -> Task:
    """A network of 1,004,001 parameters on the same smooth function."""
    return _curve_fit(points=64, width=100 if options.quick else 1000, seconds=40)


TASKS = {task.__name__: task for task in (logistic, least_squares, smooth_fit, minibatch, million)}
