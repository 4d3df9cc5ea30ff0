"""Checks on several devices, run as a program since JAX fixes its devices at start-up.

With no argument it uses four virtual devices. With PORT and INDEX it is one of two processes.
"""

import math
import re
import sys

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from reference import assert_accurate, distance, gaussian, svd_pinv, with_spectrum

import sketchjax as sj

M, N, SIZE, MAX_RANK = 1200, 260, 4, 8
COLLECTIVE = (
    r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("
)


def largest_exchange(function, *arguments):
    program = jax.jit(function).lower(*arguments).compile().as_text()
    shapes = re.findall(r"\[([\d,]+)\]", " ".join(re.findall(COLLECTIVE, program)))
    return max(math.prod(map(int, shape.split(","))) for shape in shapes)


def whole(array):
    return multihost_utils.process_allgather(array, tiled=True)


def answers(A, b):
    return sj.pinv(A), sj.lstsq(A, b), sj.factor(A) @ b


def gradient(A, b):
    return jax.grad(lambda A: sj.lstsq(A, b, weights=b * b, damping=0.1).sum())(A)


def check(axis_type):
    mesh = jax.make_mesh((jax.device_count(),), ("rows",), (axis_type,))

    def placed(array, *spec):
        sharding = NamedSharding(mesh, PartitionSpec(*spec))
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    key, sketch = jax.random.key(0), sj.sketches.Uniform(SIZE)
    A, X, b = with_spectrum(M, N, np.linspace(1, 2, 6)), gaussian(0, (N, M)), gaussian(1, M)
    rows, columns, expected = placed(A, "rows"), placed(X, None, "rows"), svd_pinv(A)[0]

    def step(X, A):
        return sj.satax_step(key, X, A, sketch)

    def steps(A):
        return sj.run(key, A, sj.SATAX(sketch), 5).value

    def factor(A):
        return sj.factor(A, max_rank=MAX_RANK)

    stepped = step(columns, rows)
    assert stepped.sharding.is_equivalent_to(columns.sharding, 2)
    assert distance(whole(stepped), step(X, A)) < 1e-12
    assert distance(whole(jax.jit(steps)(rows)), steps(A)) < 1e-12
    assert distance(whole(factor(rows) @ placed(b, "rows")), expected @ b) < 1e-12
    assert largest_exchange(step, columns, rows) <= N * SIZE
    assert largest_exchange(steps, rows) <= N * SIZE
    assert largest_exchange(factor, rows) <= N * (MAX_RANK + 10)
    for tall in A, with_spectrum(M, 40, np.geomspace(1, 1e-10, 38)), gaussian(2, (M, 12)):
        sharded, n, (wanted, _, condition) = placed(tall, "rows"), tall.shape[1], svd_pinv(tall)
        for function in answers, gradient:
            assert largest_exchange(function, sharded, placed(b, "rows")) <= n * (n + 4)
        inverse, *solutions = answers(sharded, placed(b, "rows"))
        assert inverse.sharding.is_equivalent_to(columns.sharding, 2)
        assert_accurate(whole(inverse), tall)
        assert all(distance(whole(x), wanted @ b) < 1e-13 * condition for x in solutions)
    if axis_type == AxisType.Auto:
        F = sj.factor(rows)
        assert (int(F.route), int(F.rank)) == (sj.Route.sketch, 6)
        assert distance(whole(F.dense()), expected) < 1e-12
    else:
        small, method = with_spectrum(8, 6, [2, 1.5, 1]), sj.SATAX(sj.sketches.Uniform(2))
        shared, alone = (
            sj.rates.estimate(key, small, method, chains=256, steps=40, mesh=m)
            for m in (mesh, None)
        )
        assert abs(float(shared.gap) / float(alone.gap) - 1) < 1e-9


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    if sys.argv[1:]:
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(
            address,
            2,
            int(sys.argv[2]),
            coordinator_bind_address=address,
            initialization_timeout=60,
        )
    else:
        jax.config.update("jax_num_cpu_devices", 4)
    check(AxisType.Auto)
    check(AxisType.Explicit)
    print(f"checked on {jax.device_count()} devices")
