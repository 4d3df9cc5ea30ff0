"""kaczmarz_newton and sketched_kron."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import distance, gaussian

from sketchjax import Status, optim

KEY = jax.random.key(0)
ROWS = gaussian(0, (64, 6)) * np.logspace(0, -1.5, 6) @ np.linalg.qr(gaussian(1, (6, 6)))[0]
TRUTH = gaussian(2, (6, 2))
MAKERS = {
    "kaczmarz_newton": lambda: optim.kaczmarz_newton(),
    "sketched_kron": lambda: optim.sketched_kron(optax.cosine_decay_schedule(0.2, 400)),
}
both = pytest.mark.parametrize("name", MAKERS)


def residual(W, row):
    return row @ W - row @ TRUTH.astype(row.dtype)


def update(optimizer, W, state, rows):
    curvature = optim.per_example(residual, rows)
    return optimizer.update(jax.grad(curvature.loss)(W), state, W, curvature=curvature)


def train(optimizer, steps, dtype="float64"):
    def step(carry, key):
        rows = jax.random.choice(key, jnp.asarray(ROWS, dtype), (4,))
        updates, state = update(optax.with_extra_args_support(optimizer), *carry, rows)
        return (carry[0] + updates, state), None

    W = jnp.zeros((6, 2), dtype)
    return jax.lax.scan(step, (W, optimizer.init(W)), jax.random.split(KEY, steps))[0][0]


def test_kaczmarz_newton_follows_its_formula():
    optimizer, W, d = (
        optim.kaczmarz_newton(0.3, momentum=0.8, damping=0.01),
        0 * TRUTH,
        np.zeros(12),
    )
    state, step = optimizer.init(W), jax.jit(lambda *each: update(optimizer, *each))
    for rows in ROWS[:9].reshape(3, 3, 6):
        J, r = np.kron(rows, np.eye(2)), residual(W, rows).ravel()
        K = J @ J.T + 0.01 * np.mean(np.diag(J @ J.T)) * np.eye(6)
        d = 0.8 * d + J.T @ np.linalg.solve(K, r - 0.8 * J @ d)
        updates, state = step(W, state, rows)
        assert distance(updates.ravel(), -0.3 * d) < 1e-12
        W = W + np.asarray(updates)


@pytest.mark.parametrize("nesterov", [False, True])
def test_sketched_kron_follows_its_formula_where_the_sketch_is_whole(nesterov):
    settings = {"refresh": 1, "damping": 0.3, "memory": 0.9, "nesterov": nesterov}
    optimizer, Gs = optim.sketched_kron(0.5, 0.9, 0.8, **settings), gaussian(3, (3, 5, 3))
    state, step = optimizer.init(Gs[0] * 0), jax.jit(optimizer.update)
    means, inverses = [np.zeros((n, n)) for n in (5, 3)], [np.eye(5), np.eye(3)]
    momentum = squares = level = 0
    for k, G in enumerate(Gs, 1):
        momentum, squares = 0.9 * momentum + 0.1 * G, 0.8 * squares + 0.2 * np.mean(G**2)
        M, level = 0.9 * momentum + 0.1 * G if nesterov else momentum, 0.9 * level + 1
        N = M if nesterov else G
        seen = N @ inverses[1] @ N.T, N.T @ inverses[0] @ N
        means = [0.9 * A + len(A) * S / np.trace(S) for A, S in zip(means, seen, strict=True)]
        inverses = [np.linalg.inv(A + 0.3 * level * np.eye(len(A))) for A in means]
        D = inverses[0] @ M @ inverses[1]
        length = np.linalg.norm(M / (1 - 0.9 ** (k + nesterov))) / np.sqrt(squares / (1 - 0.8**k))
        updates, state = step(G, state)
        assert distance(updates, -0.5 * length * D / np.linalg.norm(D)) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("damping", [0.1, 1e-5])
def test_gradients_of_rank_one_on_long_sides_in_float32(damping):
    optimizer, W = (
        optim.sketched_kron(1.0, refresh=1, damping=damping),
        jnp.zeros((4096, 300), "f4"),
    )
    state, step = optimizer.init(W), jax.jit(optimizer.update)
    for k in range(12):
        G = np.outer(gaussian(k // 6, 4096, "f4"), gaussian(k // 6 + 9, 300, "f4"))
        updates, state = step(G, state)
        assert np.sqrt(np.mean(updates**2)) < 2
    chex.assert_tree_all_finite(state)


def test_on_a_vector_sketched_kron_is_adamw():
    w, found = jnp.asarray(TRUTH[:, 0]), []
    for optimizer in (
        optim.sketched_kron(0.1, weight_decay=0.2),
        optax.adamw(0.1, b2=0.95, eps=0, weight_decay=0.2),
    ):
        step = jax.jit(optimizer.update)
        found.append(step(w**2, step(w, optimizer.init(w), w)[1], w)[0])
    assert distance(*found) < 1e-13


@pytest.mark.slow
@both
def test_float32_minibatches_beat_adam_step_for_step(name):
    W = train(MAKERS[name](), 400, "float32")
    adam = train(optax.adam(optax.cosine_decay_schedule(0.2, 400)), 400, "float32")
    assert W.dtype == np.float32 and distance(W, TRUTH) < distance(adam, TRUTH) / 10


@both
def test_a_bad_batch_changes_nothing(name):
    optimizer, W = MAKERS[name](), jnp.ones((6, 2))
    step = jax.jit(lambda state, rows: update(optimizer, W, state, rows))
    state = step(optimizer.init(W), ROWS[:4])[1]
    updates, after = step(state, ROWS[:4] * np.nan)
    own, before = (s if name == "kaczmarz_newton" else s[0] for s in (after, state))
    assert not updates.any() and own.status == Status.nonfinite_input
    chex.assert_trees_all_equal(own._replace(status=before.status), before)
    chex.assert_tree_all_finite(step(optimizer.init(W), 0 * ROWS[:4]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda damping: optim.kaczmarz_newton(damping=damping),
        lambda damping: optim.sketched_kron(0.1, damping=damping, refresh=1, rank=3),
    ],
)
def test_the_gradient_in_the_damping(make):
    outcome = jax.jit(jax.value_and_grad(lambda t: jnp.sum((train(make(t), 5) - TRUTH) ** 2)))
    slope = (outcome(0.3 + 1e-6)[0] - outcome(0.3 - 1e-6)[0]) / 2e-6
    assert float(outcome(0.3)[1]) == pytest.approx(float(slope), rel=1e-5)


@pytest.mark.slow
@both
def test_convolutions_embeddings_and_mixed_dtypes(name):
    model = {
        "table": eqx.nn.Embedding(5000, 3, key=KEY, dtype="float32"),
        "conv": eqx.nn.Conv1d(3, 40, 3, key=KEY, dtype="float32"),
        "scale": jnp.ones((), "bfloat16"),
    }

    def residual(model, tokens):
        outputs = model["conv"](jax.vmap(model["table"])(tokens).T)
        return model["scale"] * outputs[:2] - tokens[1] / 12

    curvature, optimizer = optim.per_example(residual, np.arange(12).reshape(4, 3)), MAKERS[name]()

    @eqx.filter_jit
    @chex.assert_max_traces(n=1)
    def step(model, state):
        grads = eqx.filter_grad(curvature.loss)(model)
        updates, state = optimizer.update(grads, state, model, curvature=curvature)
        return eqx.apply_updates(model, updates), state

    chex.clear_trace_counter()
    state, before = optimizer.init(model), curvature.loss(model)
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 30_000
    for _ in range(400):
        model, state = step(model, state)
    assert curvature.loss(model) < 1e-5 * before and model["scale"].dtype == "bfloat16"


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: optax.inject_hyperparams(optim.kaczmarz_newton)(0.1, momentum=0.9),
        lambda: optax.chain(optim.kaczmarz_newton(), optax.clip(1.0)),
        lambda: optax.inject_hyperparams(optim.sketched_kron)(
            optax.cosine_decay_schedule(0.2, 800)
        ),
        lambda: optax.MultiSteps(MAKERS["sketched_kron"](), 2),
    ],
)
def test_inside_optax_wrappers(make):
    assert distance(train(make(), 800), TRUTH) < 1e-2


def test_mistakes_name_their_cause():
    optimizer, w = optim.kaczmarz_newton(), jnp.ones(3)
    for call, words in [
        (lambda: optimizer.update(w, optimizer.init(w), w), "per_example"),
        (lambda: optim.per_example(residual, (np.ones(3), np.ones(4))), "first axis"),
        (lambda: optim.kaczmarz_newton(momentum=1), "momentum"),
        (lambda: optim.sketched_kron(0.1, damping=0), "positive"),
        (lambda: optim.sketched_kron(0.1).init(1j * w), "real"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            call()
