"""Every public function through every transformation, debugging mode, sharding and input type.

A new function is one row of `FUNCTIONS`. Each must give what its plain call gives.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental import sparse as jsparse
from jax.sharding import NamedSharding, PartitionSpec
from reference import distance, with_eigenvalues
from scipy.sparse.linalg import aslinearoperator

import sketchjax as sj

A = with_eigenvalues(12, np.linspace(1, 2, 12))
METHOD, ONES = sj.SATAX(sj.sketches.Gaussian(3)), np.ones(12)
COORDINATES = sj.SATAX(sj.sketches.Uniform(1))


def newton(key, M):
    optimizer, w = sj.optim.sketched_newton(key=key), M[:, :2]

    def loss(w):
        return jnp.sum((w * w - 2) ** 2)

    return optimizer.update(jax.grad(loss)(w), optimizer.init(w), w, value_fn=loss)[0]


def minibatch(key, M):
    optimizer, w = sj.optim.kaczmarz_newton(), M[:, :2]
    curvature = sj.optim.per_example(lambda w, t: jnp.sum(w * w, 0) - t, np.arange(3.0))
    return optimizer.update(w, optimizer.init(w), w, curvature=curvature)[0]


def kron(key, M):
    optimizer = sj.optim.sketched_kron(0.1, rank=3, key=key)
    return optimizer.update(M, optimizer.init(M))[0]


def solved(method):
    return lambda key, M: sj.run(key, M, method, 5, b=ONES).value


OPTIMISERS = {"sketched_newton": newton, "kaczmarz_newton": minibatch, "sketched_kron": kron}
FUNCTIONS = OPTIMISERS | {
    "pinv": lambda key, M: sj.pinv(M, key=key),
    "factor": lambda key, M: sj.factor(M, damping=0.1) @ ONES,
    "lstsq": lambda key, M: sj.lstsq(M, ONES, weights=np.arange(1.0, 13), equilibrate=True),
    "satax_step": lambda key, M: sj.satax_step(key, A, M),
    "saxas_step": lambda key, M: sj.saxas_step(key, A, M),
    "run": lambda key, M: sj.run(key, M, METHOD, 3).value,
    "converge": lambda key, M: sj.converge(key, M, METHOD, tol=1e-13, max_steps=2000).value,
    "Preconditioner": lambda key, M: sj.optim.Preconditioner(key, M).update(M)(ONES),
    "Kaczmarz": solved(sj.Reshuffled(sj.Kaczmarz())),
    "CoordinateDescent": solved(sj.Momentum(sj.CoordinateDescent(sj.sketches.Volume(2)))),
    "bound": lambda key, M: sj.rates.bound(M, COORDINATES).gap,
    "exact": lambda key, M: sj.rates.exact(M, COORDINATES).gap,
    "estimate": lambda key, M: sj.rates.estimate(key, M, METHOD, chains=32, steps=8).gap,
    "trajectories": lambda key, M: sj.rates.trajectories(key, M, METHOD, chains=16, steps=4).mean,
    "mean_iterate": lambda key, M: sj.rates.mean_iterate(M, COORDINATES, 3),
    "acceleration": lambda key, M: sj.rates.acceleration(M, COORDINATES)[1],
    "convenient": lambda key, M: sj.rates.convenient(M, COORDINATES).gap,
    "predict_gaussian": lambda key, M: sj.rates.predict_gaussian(M, METHOD).gap,
    "converges": lambda key, M: jnp.asarray(sj.rates.converges(M, COORDINATES), float),
    "optimize_probabilities": lambda key, M: (
        sj.rates.optimize_probabilities(M, COORDINATES, steps=3).probabilities
    ),
    "decay": lambda key, M: sj.rates.decay(M, COORDINATES).error(10),
    "study": lambda key, M: sj.rates.study(key, M, COORDINATES, chains=32, steps=8).exact.gap,
    "sweep": lambda key, M: (
        sj.rates.sweep(key, M, sj.SATAX, sizes=[1], sketches=[sj.sketches.Uniform]).gap
    ),
}
CONCRETE_ONLY = {"decay"}
KEY = jax.random.key(0)


def under(setting, value):
    def call(f):
        key, M = KEY, jnp.asarray(A)
        with setting(value):
            return f(key, M)

    return call


def on_mesh(array):
    mesh = jax.make_mesh((jax.device_count(),), ("x",))
    return mesh, jax.device_put(array, NamedSharding(mesh, PartitionSpec("x")))


def sharded(f, transform=lambda f: f, array=A):
    mesh, M = on_mesh(array)
    with jax.set_mesh(mesh):
        return np.asarray(transform(functools.partial(f, KEY))(M))


def in_shard_map(f):
    spec = PartitionSpec("x")
    return jax.shard_map(lambda M: f(M[0])[None], in_specs=spec, out_specs=spec)


def exported(f):
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 12, 12"), A.dtype)
    program = jax.export.export(jax.jit(jax.vmap(functools.partial(f, KEY))))(batch)
    return program.call(np.stack([A] * 3))[2]


BATCH = np.stack([A] * jax.device_count())
MODES = {
    "jit": lambda f: jax.jit(f)(KEY, A),
    "vmap": lambda f: jax.vmap(f, (None, 0))(KEY, np.stack([2 * A, A]))[1],
    "debug_nans": under(jax.debug_nans, True),
    "strict promotion": under(jax.numpy_dtype_promotion, "strict"),
    "transfer guard": under(jax.transfer_guard, "disallow"),
    "export": exported,
    "explicit mesh": sharded,
    "explicit mesh, jit": lambda f: sharded(f, jax.jit),
    "sharded batch": lambda f: sharded(f, jax.vmap, BATCH)[0],
    "shard_map": lambda f: sharded(f, in_shard_map, BATCH)[0],
}
TRACING = {"jit", "vmap", "export", "explicit mesh, jit", "sharded batch", "shard_map"}
INPUTS = {
    "list": A.tolist,
    "DataFrame": lambda: pd.DataFrame(A, dtype="Float64"),
    "SciPy": lambda: scipy.sparse.lil_array(A),
    "BCOO": lambda: jsparse.BCOO.fromdense(A, n_batch=1),
    "LinearOperator": lambda: aslinearoperator(A),
    "lineax": lambda: lineax.MatrixLinearOperator(jnp.asarray(A)),
}


def rows(*skipped):
    quick = "pinv", "lstsq"
    return [
        pytest.param(name, marks=[] if name in quick else pytest.mark.slow)
        for name in FUNCTIONS
        if name not in skipped
    ]


@functools.cache
def plain(name):
    return np.asarray(FUNCTIONS[name](KEY, jnp.asarray(A)))


def test_every_rate_function_has_a_row():
    assert {name for name in sj.rates.__all__ if name.islower()} <= set(FUNCTIONS)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", rows())
def test_modes(name, mode):
    if name in CONCRETE_ONLY and mode in TRACING:
        with pytest.raises(TypeError, match="does not work under jit"):
            MODES[mode](FUNCTIONS[name])
        return
    if name in OPTIMISERS and mode == "transfer guard":
        with jax.transfer_guard("disallow"):  # this test's own eager slices would transfer
            found = jax.jit(FUNCTIONS[name])(KEY, jax.device_put(A))
    else:
        found = MODES[mode](FUNCTIONS[name])
    assert distance(found, plain(name)) < 1e-9


@pytest.mark.parametrize("kind", INPUTS)
@pytest.mark.parametrize("name", rows(*OPTIMISERS))
def test_inputs(name, kind):
    assert distance(FUNCTIONS[name](KEY, INPUTS[kind]()), plain(name)) < 1e-9


@pytest.mark.parametrize("name", rows())
def test_keys_of_another_implementation(name):
    rbg, found = (FUNCTIONS[name](jax.random.key(0, impl="rbg"), jnp.asarray(A)) for _ in range(2))
    assert jnp.isfinite(found).all() and distance(found, rbg) == 0
    if name in ("pinv", "converge"):
        assert distance(found, np.linalg.inv(A)) < 1e-11


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["sharded batch", "shard_map", "explicit mesh"])
def test_gradients_on_a_mesh(mode):
    def gradient(key, M):
        return jax.grad(lambda M: jnp.sum(sj.pinv(M)))(M)

    X = np.linalg.inv(A)
    assert distance(MODES[mode](gradient), -np.outer(X.sum(0), X.sum(1))) < 1e-12


def test_a_symbolic_batch_axis_and_debug_nans_through_the_large_routes():
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 12, 12"), A.dtype)
    program = jax.export.export(jax.jit(lambda M: sj.lstsq(M, ONES)))(batch)
    assert distance(program.call(np.stack([A, A]))[1], np.linalg.solve(A, ONES)) < 1e-12
    M = with_eigenvalues(300, np.linspace(1, 2, 200))[:, :260]
    with jax.debug_nans(True):
        assert sj.factor(M).rank == 200 and jnp.isfinite(sj.pinv(M)).all()


def test_a_sharded_right_side_beside_a_scipy_matrix():
    mesh, b = on_mesh(ONES)
    with jax.set_mesh(mesh):
        x = sj.lstsq(scipy.sparse.csr_array(A), b)
    assert distance(x, np.linalg.solve(A, ONES)) < 1e-12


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
def test_an_optimiser_on_sharded_data():
    def step(M):
        curvature, w = sj.optim.gauss_newton(lambda w: M @ w - 1), jnp.zeros(12)
        optimizer = sj.optim.sketched_newton(damping=1e-12)
        grads = jax.grad(curvature.loss)(w)
        return optimizer.update(grads, optimizer.init(w), w, curvature=curvature)[0]

    assert distance(sharded(lambda _, M: step(M), jax.jit), np.linalg.solve(A, ONES)) < 1e-9
