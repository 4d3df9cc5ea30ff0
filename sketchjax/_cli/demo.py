"""Time and check pinv beside jnp.linalg.pinv, then run a small rate study."""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sketchjax as sj
from sketchjax._cli.pinv import describe
from sketchjax._linalg import default_rtol
from sketchjax._pseudoinverse.answers import pinv_report

_SHAPE, _RANK = (2000, 1000), 80


def configure(parser: argparse.ArgumentParser) -> None:
    """The demo takes no arguments."""


def _timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def _race(name: str, matrix: np.ndarray, first: float | None = None) -> None:
    """Print a row of first and warm times, at the same cut-off."""
    A = jax.device_put(matrix)
    calls = functools.partial(sj.pinv, A), functools.partial(jnp.linalg.pinv, A, default_rtol(A))
    row = f"{name:<26}"
    results: list[tuple[np.ndarray, float]] = []
    for call in calls:
        (X, once), (_, warm) = _timed(call), _timed(call)
        row += f"{first or once:>8.3f}{warm:>8.3f}    "
        results, first = [*results, (np.asarray(X), warm)], None
    (X, ours), (expected, theirs) = results
    difference = np.linalg.norm(X - expected) / np.linalg.norm(expected)
    print(f"{row}{theirs / ours:>6.1f}x{difference:>12.0e}", flush=True)
    if not difference < np.finfo(X.dtype).eps ** 0.4:
        raise ValueError("The two results disagree. Please report this, with your JAX version.")


def execute(options: argparse.Namespace) -> None:
    normal = np.random.default_rng(0).standard_normal
    low, square = normal((_SHAPE[0], _RANK)) @ normal((_RANK, _SHAPE[1])), normal((1000, 1000))
    print(f"The pseudoinverse of a random matrix of rank {_RANK}\n")
    single = low.astype(np.float32)
    result, first = _timed(lambda: pinv_report(single, None, False, None))
    describe(single, result)
    print(f"\n{'seconds':<26}{'sketchjax.pinv':>16}{'jnp.linalg.pinv':>20}")
    print(f"{'':<26}{'first':>8}{'warm':>8}{'first':>12}{'warm':>8}{'gain':>11}{'difference':>12}")
    _race(f"rank {_RANK}, float32", single, first)
    _race(f"rank {_RANK}, float64", low)
    for dtype in "float32", "float64":
        _race(f"1000 x 1000, {dtype}", square.astype(dtype))
    print("\nHow fast SATAX converges on a 12 x 8 matrix of rank 5\n", flush=True)
    small = np.linalg.qr(normal((12, 5)))[0] @ normal((5, 8))
    method = sj.SATAX(sj.sketches.Uniform(3))
    print(sj.rates.study(jax.random.key(0), small, method, chains=512, steps=200))
