"""The optimisers and Preconditioner beside the rest of JAX, optax and lineax."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
import pytest
from reference import distance, with_eigenvalues

import sketchjax as sj

A = with_eigenvalues(12, np.linspace(1, 2, 12))
KEY, ONES = jax.random.key(0), np.ones(12)


def test_states_can_be_donated():
    key, w, x0 = jax.random.key(1), jnp.ones(12), jnp.eye(12)
    optimizer = sj.optim.sketched_newton(key=key)
    states = [
        optimizer.init(w),
        sj.optim.kaczmarz_newton().init(w),
        sj.optim.sketched_kron(0.1).init(x0),
        sj.optim.Preconditioner(key, A, sj.Accelerated(sj.SATAX()), x0=x0),
    ]
    leaves = [leaf for leaf in jax.tree.leaves(eqx.filter(states, eqx.is_array)) if leaf.size]
    buffers = [leaf.unsafe_buffer_pointer() for leaf in [*leaves, jax.random.key_data(key), w, x0]]
    assert len(set(buffers)) == len(buffers)

    @functools.partial(jax.jit, donate_argnums=0)
    def step(state, w):
        return optimizer.update(2 * w, state, w, value_fn=lambda w: w @ w)

    assert distance(step(states[0], w)[0], -np.ones(12)) < 1e-3


def compilations(function):
    events = []

    def listen(event, duration_secs, **_):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        function()
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    return sum(event.endswith("backend_compile_duration") for event in events)


@pytest.mark.slow
def test_a_plain_python_loop_compiles_once():
    optimizer, w = sj.optim.sketched_newton(), jnp.ones(12)
    state, M = optimizer.init(w), sj.optim.Preconditioner(KEY, A, steps=40)

    def turn(shift):
        nonlocal state, M, w
        current = jnp.asarray(A + shift * np.eye(12))

        def loss(w):
            return w @ current @ w / 2 + shift * jax.nn.relu(w).sum()

        updates, state = optimizer.update(jax.grad(loss)(w), state, w, value_fn=loss)
        w, M = w + updates / 2, M.update(lambda v: current @ v + shift * v)

    counts = [compilations(functools.partial(turn, shift)) for shift in (0.5, 0.6, 0.7)]
    assert counts[0] > 0 and counts[1:] == [0, 0]
    assert distance(M.value, np.linalg.inv(A + 1.4 * np.eye(12))) < 1e-3


def minimised(optimizer, loss, params, steps=12, **extra):
    state = optimizer.init(params)
    for _ in range(steps):
        given = {name: params if value is Ellipsis else value for name, value in extra.items()}
        grads = jax.grad(loss)(params, **{k: v for k, v in given.items() if k == "y"})
        updates, state = optimizer.update(grads, state, params, **given)
        params = optax.apply_updates(params, updates)
    return params


def test_extra_keywords_reach_value_fn():
    def loss(w, y=0.0):
        return jnp.sum((1 + y) * w**2)

    optimizer, w = sj.optim.sketched_newton(damping=1e-12), jnp.ones(2)
    updates, _ = optimizer.update(8 * w, optimizer.init(w), w, value_fn=loss, y=3.0, value=8.0)
    np.testing.assert_allclose(updates, -1, rtol=1e-9)


@jax.custom_vjp
def exp(x):
    return jnp.exp(x)


exp.defvjp(lambda x: (exp(x), exp(x)), lambda value, g: (g * value,))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["hessian", "gauss_newton"])
def test_a_custom_vjp_and_python_floats(kind):
    def residuals(p):
        return jnp.stack([exp(p["a"]) - 2, p["b"] - 3])

    curvature = sj.optim.gauss_newton(residuals)
    curvature = sj.optim.hessian(curvature.loss) if kind == "hessian" else curvature
    optimizer = sj.optim.sketched_newton()
    found = minimised(optimizer, curvature.loss, {"a": 1.0, "b": 0.0}, curvature=curvature)
    np.testing.assert_allclose([found["a"], found["b"]], [np.log(2), 3], rtol=1e-8)


@pytest.mark.slow
def test_masked_and_partitioned_parameters():
    def loss(p):
        return jnp.sum((p["w"] - p["held"]) ** 2)

    params, newton = {"w": jnp.zeros(2), "held": jnp.full(2, 3.0)}, sj.optim.sketched_newton()
    parts = {"newton": newton, "zero": optax.set_to_zero(), "unused": newton}
    optimizer = optax.partition(parts, {"w": "newton", "held": "zero"})
    found = minimised(optimizer, loss, params, value_fn=loss, full_params=...)
    np.testing.assert_allclose(jax.tree.leaves(found), 3, rtol=1e-8)
    with pytest.raises(TypeError, match="full_params"):
        minimised(optax.masked(newton, {"w": True, "held": False}), loss, params, value_fn=loss)


@pytest.mark.slow
@pytest.mark.parametrize("pytree", [False, True])
def test_gradients_through_as_lineax(pytree):
    def wrap(v):
        return {"a": v[:4].reshape(2, 2), "b": v[4:]} if pytree else v

    def flat(v):
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(v)])

    def tracked(t):
        def matvec(v):
            return wrap(t * A @ flat(v))

        like = wrap(jnp.asarray(ONES))
        M = sj.optim.Preconditioner(KEY, t * A, like=like if pytree else None).update(matvec)
        structure = jax.eval_shape(lambda: like)
        return M, lineax.FunctionLinearOperator(matvec, structure, lineax.positive_semidefinite_tag)

    def solved(t):
        M, operator = tracked(t)
        solver, options = lineax.CG(1e-12, 1e-12), {"preconditioner": M.as_lineax()}
        return flat(lineax.linear_solve(operator, wrap(ONES), solver, options=options).value).sum()

    assert jax.grad(solved)(1.0) == pytest.approx(-np.linalg.solve(A, ONES).sum())

    def applied(operator):
        return flat(operator.mv(wrap(jnp.asarray(ONES)))).sum()

    for use in applied, eqx.filter_jit(applied), lambda operator: operator.as_matrix().sum():
        slope = jax.grad(lambda t, use=use: use(tracked(t)[0].as_lineax()))(1.0)
        assert slope == pytest.approx(-tracked(1.0)[0].value.sum())


@pytest.mark.slow
def test_the_gradient_through_a_system_whose_matrix_is_the_preconditioner():
    M = sj.optim.Nystrom(KEY, A, 1.0, 12)

    @jax.jit
    @jax.grad
    def nondifferentiable(shift):  # the name of the check in lineax
        operator = M.update(A, shift).as_lineax()
        return lineax.linear_solve(operator, ONES, lineax.CG(1e-12, 1e-12)).value.sum()

    assert nondifferentiable(1.0) == pytest.approx(12)  # the solution is (A + shift·I)·ONES
