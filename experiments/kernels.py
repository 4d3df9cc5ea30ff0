"""Solve (K + μI)x = b for a Matérn-5/2 kernel, by Cholesky factors and by CG with `Nystrom`."""

import functools
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jaxtyping import Array, Float

import sketchjax as sj
from experiments import common
from experiments.timing import in_turn, resident

SHIFT, TOLERANCE, KEY = 0.01, 1e-6, jax.random.key(0)
_DRIFT = 1.05  # the factor on the length scale since the stale factor was made


@jax.jit
def matern(x: Float[Array, "m d"], y: Float[Array, "n d"], length: float) -> Float[Array, "m n"]:
    r = jnp.sqrt(5 * sum((a[:, None] - b[None, :]) ** 2 for a, b in zip(x.T, y.T, strict=True)))
    return (1 + r / length + (r / length) ** 2 / 3) * jnp.exp(-r / length)


def _problem(n: int) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(n, 4))
    return jnp.asarray(x), jnp.asarray(np.sin(6 * x).sum(1) + SHIFT**0.5 * rng.normal(size=n))


def _by_cg(times: Callable[[Array], Array], b: Array, M: Callable[[Array], Array]) -> Array:
    return jax.scipy.sparse.linalg.cg(lambda v: times(v) + SHIFT * v, b, tol=TOLERANCE, M=M)[0]


@jax.jit
def _factor(K: Array) -> Array:
    return jnp.linalg.cholesky(K + SHIFT * jnp.eye(len(K)), symmetrize_input=False)


@jax.jit
def _by_cholesky(K: Array, b: Array) -> Array:
    return jsl.cho_solve((_factor(K), True), b)


@jax.jit
def _by_stale_factor(K: Array, b: Array, L: Array) -> Array:
    return _by_cg(lambda v: K @ v, b, lambda v: jsl.cho_solve((L, True), v))


@functools.partial(jax.jit, static_argnums=2)
def _by_nystrom(K: Array, b: Array, rank: int) -> Array:
    return _by_cg(lambda v: K @ v, b, sj.optim.Nystrom(KEY, K, SHIFT, rank))


def dense_row(n: int, length: float, rank: int) -> common.Row:
    """Seconds, with set-up. The stale factor alone is free."""
    x, b = _problem(n)
    K, L = matern(x, x, length), _factor(matern(x, x, length * _DRIFT))
    calls = {
        "Nystrom": lambda: _by_nystrom(K, b, rank),
        "fresh Cholesky": lambda: _by_cholesky(K, b),
        "stale Cholesky": lambda: _by_stale_factor(K, b, L),
    }
    found, expected, _ = (call() for call in calls.values())
    error = float(jnp.linalg.norm(found - expected) / jnp.linalg.norm(expected))
    return {"n": n, "length": length, "rank": rank} | in_turn(calls, 1.5) | {"error": error}


def matrix_free_row(n: int, length: float, rank: int) -> common.Row:
    """One solve, with compilation. K is computed anew in every product."""
    x, b = _problem(n)

    def times(v: Array) -> Array:
        return jax.lax.map(lambda rows: matern(rows, x, length) @ v, x.reshape(-1, 100, 4)).ravel()

    start = time.perf_counter()
    M = sj.optim.Nystrom(KEY, sj.operator(times, shape=(n, n)), SHIFT, rank)
    found = _by_cg(times, b, M).block_until_ready()
    row = {"n": n, "length": length, "rank": rank, "seconds": time.perf_counter() - start}
    residual = float(jnp.linalg.norm(times(found) + SHIFT * found - b) / jnp.linalg.norm(b))
    return row | {"residual": residual, "the process's peak GB": resident("VmHWM") / 1024}


def main(arguments: list[str] | None = None) -> None:
    options = common.parser(__doc__).parse_args(arguments)
    shrink = 10 if options.quick else 1
    rows = [
        matrix_free_row(30_000 // shrink, 1.0, 600 // shrink)
    ]  # first, for the sake of its peak
    common.report(options.output, "kernels_matrix_free", rows)
    cases = (0.5, 700), (0.7, 500), (1.0, 400)
    rows = [dense_row(8000 // shrink, length, rank // shrink) for length, rank in cases]
    common.report(options.output, "kernels", rows)


if __name__ == "__main__":
    main()
