"""SOAP (Vyas and others, 2024): Adam in the eigenvectors of each side's gradient covariance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

_B1, _B2, _REFRESH = 0.9, 0.95, 10
LONGEST = 512  # on a CPU, rotating a longer side costs more time than it saves


class _Leaf(NamedTuple):
    momentum: Array
    squares: Array  # in the rotated coordinates
    covariances: dict[int, Array]  # by axis
    bases: dict[int, Array]


def _rotated(G: Array, bases: dict[int, Array], back: bool = False) -> Array:
    for axis, Q in bases.items():
        G = jnp.moveaxis(jnp.tensordot(G, Q, (axis, int(back))), -1, axis)
    return G


def _refreshed(leaf: _Leaf) -> _Leaf:
    """A step of orthogonal iteration, with the vectors sorted by their Rayleigh quotients."""
    squares, bases = leaf.squares, {}
    for axis, Q in leaf.bases.items():
        image = leaf.covariances[axis] @ Q
        order = jnp.argsort(-jnp.sum(Q * image, axis=0))
        squares, bases[axis] = jnp.take(squares, order, axis), jnp.linalg.qr(image[:, order])[0]
    return leaf._replace(squares=squares, bases=bases)


def _started(leaf: _Leaf) -> _Leaf:
    return leaf._replace(bases={a: jnp.linalg.eigh(C)[1] for a, C in leaf.covariances.items()})


def _step(G: Array, leaf: _Leaf, count: Array) -> tuple[Array, _Leaf]:
    covariances = {}
    for axis, C in leaf.covariances.items():
        rows = jnp.moveaxis(G, axis, 0).reshape(len(C), -1)
        covariances[axis] = _B2 * C + (1 - _B2) * rows @ rows.T
    leaf = leaf._replace(momentum=_B1 * leaf.momentum + (1 - _B1) * G, covariances=covariances)
    case = jnp.where(count == 1, 0, 1 + (count % _REFRESH == 0))
    leaf = jax.lax.switch(case, [_started, lambda leaf: leaf, _refreshed], leaf)
    squares = _B2 * leaf.squares + (1 - _B2) * _rotated(G, leaf.bases) ** 2
    step = _rotated(leaf.momentum, leaf.bases) / (jnp.sqrt(squares / (1 - _B2**count)) + 1e-8)
    return _rotated(step, leaf.bases, back=True) / (1 - _B1**count), leaf._replace(squares=squares)


def soap(learning_rate: Array) -> optax.GradientTransformation:
    def init(params: PyTree) -> PyTree:
        def empty(p: Array) -> _Leaf:
            sides = {axis: n for axis, n in enumerate(p.shape) if p.ndim > 1 and 1 < n <= LONGEST}
            zeros = {axis: jnp.zeros((n, n)) for axis, n in sides.items()}
            return _Leaf(jnp.zeros_like(p), jnp.zeros_like(p), zeros, zeros)

        return jnp.int32(0), list(map(empty, jax.tree.leaves(params)))

    def update(grads: PyTree, state: PyTree, params: PyTree = None) -> tuple[PyTree, PyTree]:
        (Gs, tree), count = jax.tree.flatten(grads), state[0] + 1
        pairs = [_step(G, leaf, count) for G, leaf in zip(Gs, state[1], strict=True)]
        steps = [-learning_rate * step for step, _ in pairs]
        return tree.unflatten(steps), (count, [leaf for _, leaf in pairs])

    return optax.GradientTransformation(init, update)
