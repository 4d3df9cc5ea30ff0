"""The optax transformations."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import distance, gaussian, with_eigenvalues

from experiments import nist
from sketchjax import Status, optim

KEY = jax.random.key(0)
C, TARGET = with_eigenvalues(12, np.logspace(0, 3, 12)), gaussian(0, 12)
VARIANTS = [
    {"rule": rule, "form": form}
    for rule in ("bfgs", "saxas")
    for form in (optim.Dense(4), optim.LowRank(4))
]
variants = pytest.mark.parametrize("options", VARIANTS, ids=str)


def quadratic(w):
    return (w - TARGET) @ C @ (w - TARGET) / 2


def rosenbrock(w):
    return jnp.sum(100 * (w[1:] - w[:-1] ** 2) ** 2 + (1 - w[:-1]) ** 2)


def train(optimizer, curvature, params, steps, state=None):
    """The final (params, state), and each step's loss and slope."""

    def step(carry, _):
        params, state = carry
        loss, grads = jax.value_and_grad(curvature.loss)(params)
        updates, state = optimizer.update(grads, state, params, curvature=curvature)
        return (optax.apply_updates(params, updates), state), (
            loss,
            optax.tree.vdot(grads, updates),
        )

    return jax.lax.scan(
        step, (params, optimizer.init(params) if state is None else state), length=steps
    )


def test_curvature_products_match_their_matrices():
    w, v, J = gaussian(1, 4), gaussian(2, 4), gaussian(3, (6, 4))
    jacobian = J / np.cosh(J @ w)[:, None] ** 2

    def model(w):
        return jnp.tanh(J @ w)

    for curvature, matrix in [
        (optim.hessian(lambda w: jnp.exp(J @ w).sum()), (J.T * np.exp(J @ w)) @ J),
        (optim.gauss_newton(model), jacobian.T @ jacobian),
        (
            optim.gauss_newton(model, lambda y: jnp.exp(y).sum()),
            (jacobian.T * np.exp(np.tanh(J @ w))) @ jacobian,
        ),
        (optim.fisher(model), jacobian.T @ jacobian / 6),
    ]:
        assert distance(curvature.linearize(jnp.asarray(w))(jnp.asarray(v)), matrix @ v) < 1e-13


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("rule", ["bfgs", "saxas"])
@pytest.mark.parametrize("form", [optim.Dense(12), optim.LowRank(12)], ids=str)
def test_a_full_sketch_gives_the_damped_newton_step(rule, form):
    transform, w, g = (
        optim.scale_by_curvature(rule=rule, form=form, damping=0.5),
        jnp.zeros(12),
        jnp.asarray(TARGET),
    )
    step, _ = jax.jit(lambda: transform.update(g, transform.init(w), w, value_fn=quadratic))()
    assert distance(step, np.linalg.solve(C + 0.5 * np.eye(12), TARGET)) < 1e-10


@pytest.mark.slow
@variants
def test_descent_and_convergence_where_the_hessian_is_indefinite(options):
    start = jnp.array([-1.2, 2.0, 0.1, 1.5, 0.3, 0.5])
    assert np.linalg.eigvalsh(jax.hessian(rosenbrock)(start))[0] < 0
    (w, _), (losses, slopes) = train(
        optim.sketched_newton(**options), optim.hessian(rosenbrock), start, 400
    )
    assert (slopes[losses - losses[-1] > 1e-12] < 0).all() and (np.diff(losses) <= 1e-13).all()
    assert jnp.linalg.norm(jax.grad(rosenbrock)(w)) < 1e-7


@pytest.mark.slow_after(1)
@variants
def test_bad_steps_leave_the_state_as_it_was(options):
    transform, w = optim.scale_by_curvature(**options), jnp.ones(12)

    @jax.jit
    def update(g, state, c):
        return transform.update(g, state, w, value_fn=lambda w: c * quadratic(w))

    g, state = jax.grad(quadratic)(w), transform.init(w)
    for _ in range(2):  # from the empty state, and from a used one
        for bad, c, status in [
            (0 * g, 1.0, "success"),
            (g.at[0].set(np.nan), 1.0, "nonfinite_input"),
            (g, np.inf, "nonfinite_input"),
        ]:
            step, after = update(bad, state, c)
            assert not step.any() and after.status == Status[status]
            chex.assert_trees_all_equal(after._replace(status=state.status), state)
        step, flat = update(g, state, 0.0)
        chex.assert_tree_all_finite(flat)
        assert step @ g > 0
        state = update(g, state, 1.0)[1]


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("c", [1e-12, 1e12])
def test_float32_needs_no_tuning_to_the_scale_of_the_loss(c):
    curvature = optim.hessian(lambda w: (c * quadratic(w)).astype("float32"))
    (w, state), _ = train(
        optim.sketched_newton(form=optim.Dense(4)), curvature, jnp.zeros(12, "float32"), 40
    )
    assert distance(w, TARGET) < 1e-4 and state[0].inverse.dtype == np.float32


@pytest.mark.slow
def test_an_equinox_model_with_mixed_dtypes():
    x = jnp.linspace(-1, 1, 30)[:, None]
    model = eqx.nn.MLP(1, 1, 8, 1, activation=jnp.tanh, key=KEY)
    model = eqx.tree_at(lambda m: m.layers[1].bias, model, jnp.zeros(1, "float32"))
    curvature = optim.gauss_newton(lambda model: jax.vmap(model)(x) - x**2)
    optimizer = optim.sketched_newton()

    @eqx.filter_jit
    @chex.assert_max_traces(n=1)
    def step(model, state):
        updates, state = optimizer.update(
            eqx.filter_grad(curvature.loss)(model), state, model, curvature=curvature
        )
        return eqx.apply_updates(model, updates), state

    state = optimizer.init(model)
    for _ in range(100):
        model, state = step(model, state)
    assert curvature.loss(model) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: optax.chain(
            optax.clip_by_global_norm(1e3), optim.scale_by_curvature(), optax.scale(-1)
        ),
        lambda: optax.inject_hyperparams(optim.sketched_newton)(
            optax.linear_schedule(0.5, 1, 9), damping=1e-3, refresh=2, key=KEY
        ),
        lambda: optax.MultiSteps(optim.sketched_newton(form=optim.Dense(6)), 3),
    ],
    ids=["chain", "inject_hyperparams", "MultiSteps"],
)
def test_inside_optax_wrappers(make):
    curvature = optim.hessian(lambda p: quadratic(jnp.append(p["a"], p["b"][0])))
    (params, _), _ = train(make(), curvature, {"a": jnp.zeros((2, 4)), "b": [jnp.zeros(4)]}, 90)
    assert distance(np.append(params["a"], params["b"][0]), TARGET) < 1e-8


def test_the_refresh_period():
    transform, w = optim.scale_by_curvature(form=optim.Dense(2), refresh=3), jnp.ones(12)
    update = jax.jit(lambda state: transform.update(w, state, w, value_fn=quadratic)[1])
    states = [transform.init(w)]
    for _ in range(5):
        states.append(update(states[-1]))
    assert np.diff([s.inverse for s in states], axis=0).any((1, 2)).tolist() == [1, 0, 0, 1, 0]


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("form", [optim.Dense(3), optim.LowRank(3)], ids=str)
def test_a_saved_run_resumes_bit_for_bit(tmp_path, form):
    optimizer, start = optim.sketched_newton(form=form, refresh=2), jnp.zeros(6)
    five = jax.jit(lambda w, state: train(optimizer, optim.hessian(rosenbrock), w, 5, state)[0])
    halfway = five(start, optimizer.init(start))
    eqx.tree_serialise_leaves(tmp_path / "state.eqx", halfway)
    loaded = eqx.tree_deserialise_leaves(tmp_path / "state.eqx", (start, optimizer.init(start)))
    chex.assert_trees_all_equal(five(*loaded), five(*halfway))


@pytest.mark.slow
@variants
def test_the_gradient_in_the_damping_through_unrolled_steps(options):
    @jax.jit
    @jax.value_and_grad
    def outcome(damping):
        optimizer = optim.sketched_newton(damping=damping, **options)
        return quadratic(train(optimizer, optim.hessian(quadratic), jnp.zeros(12), 3)[0][0])

    slope = (outcome(2 + 1e-5)[0] - outcome(2 - 1e-5)[0]) / 2e-5
    np.testing.assert_allclose(outcome(2.0)[1], slope, rtol=1e-6)


@pytest.mark.slow
def test_a_million_parameters_take_memory_in_proportion_to_the_rank():
    optimizer, w = (
        optim.sketched_newton(form=optim.LowRank(8)),
        jax.ShapeDtypeStruct((10**6,), "float32"),
    )
    state = jax.eval_shape(optimizer.init, w)
    update = jax.jit(
        lambda w, state: optimizer.update(w, state, w, value_fn=lambda w: jnp.sum(w**4))
    )
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 18 * 10**6
    assert update.lower(w, state).compile().memory_analysis().temp_size_in_bytes < 10 * 8 * 4e6
    with pytest.raises(ValueError, match="LowRank"):
        optim.sketched_newton(form=optim.Dense()).init(jnp.zeros(10**6))


def test_mistakes_name_their_cause():
    optimizer, w = optim.sketched_newton(), jnp.ones(3)
    for call, words in [
        (lambda: optimizer.update(w, optimizer.init(w), w), "curvature="),
        (lambda: optimizer.init(1j * w), "real"),
        (lambda: optim.sketched_newton(rule="sr1"), "bfgs"),
        (lambda: optim.sketched_newton(damping=0), "positive"),
        (lambda: optim.sketched_newton(refresh=0), "at least 1"),
        (lambda: optim.sketched_newton(form="dense"), "optim.Dense"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Hahn1", "MGH10", "MGH17", "BoxBOD"])
def test_nists_certified_fits_with_badly_scaled_parameters(data, name):
    residuals, starts, certified = nist.load(name, data)
    np.testing.assert_allclose(jax.vmap(nist.fitter(residuals))(starts), [certified] * 2, rtol=1e-6)
