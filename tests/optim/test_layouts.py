"""How `sketched_kron` reads its arrays, and the optimisers' states as optax maps them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax.contrib import MuonDimensionNumbers as Axes
from reference import distance, gaussian

from sketchjax import optim


def last_update(optimizer, gradients):
    state, step = optimizer.init(gradients[0]), jax.jit(optimizer.update)
    for grads in gradients:
        updates, state = step(grads, state)
    return updates


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("axes", "stacked"),
    [
        (Axes(1, 2), lambda G: G),
        (Axes(-1, 0), lambda G: G.transpose(2, 0, 1)),
        (Axes((0, 1), 3), lambda G: G.reshape(3, 4, 4, 24).transpose(1, 2, 0, 3)),
    ],
)
def test_stacked_and_separate_layers_train_alike(axes, stacked):
    Gs = gaussian(0, (5, 3, 16, 24)) * np.array([1, 1e-3, 1])[:, None, None]
    separate = last_update(optim.sketched_kron(0.1, rank=6), [list(G) for G in Gs])
    optimizer = optim.sketched_kron(0.1, rank=6, weight_dimension_numbers={"w": axes})
    together = last_update(optimizer, [{"w": stacked(G)} for G in Gs])["w"]
    assert distance(together, stacked(np.stack(separate))) < 1e-12


@pytest.mark.slow
def test_an_array_trains_the_same_beside_others_of_any_shape():
    shapes = [(8, 30), (40, 8), (8, 36), (8, 8), (8, 3), (2, 2, 2, 33), (5000, 8), (8,), (), (0, 3)]
    gradients = [[gaussian(9 * k + i, s) for i, s in enumerate(shapes)] for k in range(4)]
    optimizer = optim.sketched_kron(0.1, rank=5)
    for i, found in enumerate(last_update(optimizer, gradients)):
        assert distance(found, last_update(optimizer, [G[i] for G in gradients])) < 1e-12


@pytest.mark.parametrize("form", ["tree", "prefix", "function"])
def test_none_leaves_an_array_to_adam(form):
    models = [
        eqx.filter(eqx.nn.Linear(3, 4, key=jax.random.key(k)), eqx.is_array) for k in range(3)
    ]
    numbers = {
        "tree": jax.tree.map(lambda _: None, models[0]),
        "function": lambda params: jax.tree.map(lambda _: None, params),
    }
    optimizer = optim.sketched_kron(0.1, weight_dimension_numbers=numbers.get(form, [None]))
    found = last_update(optimizer, [[model] if form == "prefix" else model for model in models])
    expected = last_update(optax.adam(0.1, b2=0.95, eps=0), models)
    assert distance(jax.tree.leaves(found)[0], expected.weight) < 1e-13


def test_mistaken_dimension_numbers_name_their_cause():
    params = {"w": jnp.ones((3, 2)), "b": jnp.ones(2)}
    for numbers, words in [
        (Axes(), r"shape \(2,\)"),
        ({"w": Axes(0, -2), "b": None}, "distinct"),
        ({"w": Axes()}, "structure"),
        ({"w": True, "b": None}, "MuonDimensionNumbers"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            optim.sketched_kron(0.1, weight_dimension_numbers=numbers).init(params)


@pytest.mark.parametrize(
    ("optimizer", "copies"),
    [
        (optim.sketched_kron(optax.constant_schedule(0.1), weight_decay=0.1), 1),
        (optim.sketched_kron(0.1, weight_dimension_numbers={"w": Axes(), "b": None}), 1),
        (optim.kaczmarz_newton(), 1),
        (optim.sketched_newton(), 0),
    ],
)
def test_tree_map_params(optimizer, copies):
    state = optimizer.init({"w": jnp.ones((40, 30)), "b": jnp.ones(2)})
    names = optax.tree_map_params(
        optimizer,
        lambda _, name: name,
        state,
        {"w": "w", "b": "b"},
        transform_non_params=lambda _: None,
    )
    assert jax.tree.leaves(names) == ["b", "w"] * copies
    assert eqx.tree_equal(optax.tree_map_params(optimizer, jnp.zeros_like, state), state)
