"""Which lowering a program gets, and the host's among JAX's other features."""

import concurrent.futures
import re

import jax
import jax.numpy as jnp
import numpy as np
import processes
import pytest
import threadpoolctl
from jax.experimental import sparse as jsparse
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from lowerings import staged
from reference import assert_accurate, distance, gaussian, svd_pinv, with_spectrum

import sketchjax as sj
from sketchjax._linalg import ffi
from sketchjax._pseudoinverse.host.routes import choice as routes

A = with_spectrum(300, 200, np.linspace(1, 9, 190), np.float32)
BATCH = np.stack([A * (i + 1) for i in range(jax.device_count())])


def calls_host(function, *arguments):
    return "sketchjax_host" in jax.jit(function).lower(*arguments).as_text()


@pytest.mark.parametrize(
    ("shape", "rank"), [((300, 200), 190), ((200, 300), 20), ((200, 200), 199), ((100, 60), 60)]
)
def test_jit_changes_neither_the_route_nor_the_answer(shape, rank):
    M = with_spectrum(*shape, np.geomspace(1, 1e-3, rank), np.float32)
    for given in M, jsparse.BCOO.fromdense(M):
        assert jax.jit(sj.factor)(given).route == sj.factor(given).route
        np.testing.assert_array_equal(jax.jit(sj.pinv)(given), sj.pinv(given))
    np.testing.assert_array_equal(jax.jit(sj.lstsq)(M, M[:, 0]), sj.lstsq(M, M[:, 0]))


def test_only_a_cpu_program_calls_the_host_and_no_other_needs_float64():
    assert calls_host(sj.pinv, A) and calls_host(jax.vmap(sj.pinv), np.ones((3000, 6, 7)))
    assert not calls_host(sj.pinv, A[:6, :7])
    assert not calls_host(lambda M: sj.pinv(sj.operator(lambda v: M @ v, shape=M.shape)), A)
    with jax.enable_x64(False):
        traced = jax.jit(jax.grad(lambda M: sj.pinv(M, damping=0.1).sum())).trace(A)
        programs = [traced.lower(lowering_platforms=(p,)).as_text() for p in ("cuda", "tpu")]
        programs.append(jax.export.export(jax.jit(sj.pinv))(A).mlir_module())
    assert not any(re.search("f64|callback|sketchjax_host", text) for text in programs)


def test_an_unknown_interface_leaves_the_work_to_the_staged_routes(monkeypatch, tmp_path):
    header = tmp_path / "xla/ffi/api/c_api.h"
    header.parent.mkdir(parents=True)
    header.write_text("#define XLA_FFI_API_MAJOR 1\n#define XLA_FFI_API_MINOR 0\n")
    monkeypatch.setattr(jax.ffi, "include_dir", lambda: str(tmp_path))
    monkeypatch.setattr(ffi, "is_available", ffi.is_available.__wrapped__)
    assert not calls_host(lambda M: sj.pinv(M), A)
    assert_accurate(jax.jit(lambda M: sj.pinv(M))(A), A)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("rank", [20, 100])
def test_the_staged_cost_follows_the_rank(rank):
    M = with_spectrum(500, 400, np.geomspace(1, 1e-3, rank), np.float32)
    route, X = staged(lambda M: (sj.factor(M).route, sj.pinv(M)))(M)
    assert route == sj.Route.sketch
    assert_accurate(X, M)


def test_scan_donation_and_shard_map():
    mesh, spec = jax.make_mesh((jax.device_count(),), ("x",), (AxisType.Auto,)), PartitionSpec("x")
    mapped = jax.shard_map(sj.pinv, mesh=mesh, in_specs=spec, out_specs=spec)
    sharded = jax.device_put(BATCH, NamedSharding(mesh, spec))
    assert calls_host(mapped, sharded) and not calls_host(sj.pinv, sharded)
    scanned = jax.lax.scan(lambda _, M: (None, sj.pinv(M)), None, BATCH)[1]
    donated = jax.jit(lambda M: sj.pinv(M).mT, donate_argnums=0)(jnp.array(BATCH)).mT
    for X in jax.jit(mapped)(sharded), scanned, donated:
        assert_accurate(np.asarray(X)[-1], BATCH[-1])


def test_calls_from_several_threads_leave_blas_as_it_was():
    jitted, expected = jax.jit(sj.pinv), svd_pinv(A)[0]

    def call(i):
        return np.asarray((jitted if i % 3 else sj.pinv)(A * (i + 1))) * (i + 1)

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threadpoolctl.threadpool_info()
        with concurrent.futures.ThreadPoolExecutor(4) as pool:
            assert all(distance(X, expected) < 1e-5 for X in pool.map(call, range(24)))
        assert threadpoolctl.threadpool_info() == before


def test_vmap_over_right_sides_alone_factorises_once(monkeypatch):
    calls, predicted = [], routes.predicted
    monkeypatch.setattr(routes, "predicted", lambda *a: calls.append(1) or predicted(*a))
    B = gaussian(0, (5, 300, 2), np.float32)
    x = jax.jit(jax.vmap(sj.lstsq, (None, 0)))(A, B)
    assert distance(x, svd_pinv(A)[0] @ B) < 1e-5 and len(calls) == 1


def test_an_exception_on_the_host_is_raised_and_the_next_call_works(monkeypatch):
    def fail(*_):
        raise MemoryError("no room")

    with monkeypatch.context() as patch:
        patch.setattr(routes, "predicted", fail)
        with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="MemoryError: no room"):
            jax.jit(sj.pinv)(A).block_until_ready()
    assert_accurate(jax.jit(sj.pinv)(A), A)


@pytest.mark.slow
def test_a_serialised_or_cached_program_runs_in_another_process(tmp_path):
    code = """
        import pathlib, pickle, sys
        from jax.experimental import serialize_executable as serial
        saved, hits = pathlib.Path(sys.argv[1], "program"), []
        A = gaussian(0, (300, 200), np.float32)
        if saved.exists():
            assert_accurate(serial.deserialize_and_load(*pickle.loads(saved.read_bytes()))(A), A)
        else:
            saved.write_bytes(pickle.dumps(serial.serialize(jax.jit(sj.pinv).lower(A).compile())))
        from jax.experimental.compilation_cache import compilation_cache
        compilation_cache.reset_cache()
        jax.config.update("jax_compilation_cache_dir", sys.argv[1] + "/cache")
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.monitoring.register_event_listener(lambda event, **_: hits.append(event))
        assert distance(jax.jit(sj.lstsq)(A, A[:, 0]), np.eye(200)[0]) < 1e-5
        print(any(event.endswith("cache_hits") for event in hits))
    """
    assert [processes.run(code, tmp_path).strip() for _ in range(2)] == ["False", "True"]


@pytest.mark.slow
@pytest.mark.parametrize("asynchronous", [True, False])
def test_ctrl_c_at_any_moment_is_an_exception(asynchronous):
    """With synchronous dispatch the signal arrives inside the host's code, or on the way in."""
    code = f"""
        import signal
        jax.config.update("jax_cpu_enable_async_dispatch", {asynchronous})
        A = gaussian(0, (80, 80), np.float32)
        step = lambda _, M: A + jnp.tanh(M @ M @ sj.pinv(M)) / 100
        loop = jax.jit(lambda M: jax.lax.fori_loop(0, 100, step, M))
        loop(A).block_until_ready()
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        for trial in range(40):
            try:
                signal.setitimer(signal.ITIMER_REAL, 0.005 + trial / 4000)
                while True:
                    loop(A).block_until_ready()
            except (KeyboardInterrupt, Exception) as error:
                assert "KeyboardInterrupt" in repr(error), error
        assert_accurate(jax.jit(sj.pinv)(A), A)
    """
    processes.run(code)


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0, 0.3])
def test_the_process_ends_cleanly_while_a_program_still_calls_the_host(delay):
    code = f"""
        import sys, time
        A = jnp.asarray(gaussian(0, (300, 300), np.float32))
        step = lambda _, M: sj.pinv(M) + jnp.tanh(M @ M)  # without a product, JAX would wait for it
        loop = jax.jit(lambda M: jax.lax.fori_loop(0, 10**6, step, M))
        loop(A), loop(A)
        time.sleep({delay})
        sys.exit(3)
    """
    processes.run(code, status=3, seconds=60)
