"""Time and check pinv beside jnp.linalg.pinv, then run a small rate study."""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np

import sketchjax as sj
from sketchjax._cli.pinv import describe
from sketchjax._curves import warm_time
from sketchjax._pseudoinverse.answers import pinv_report

_SHAPE, _RANK = (2000, 1000), 80


def configure(parser: argparse.ArgumentParser) -> None:
    """The demo takes no arguments."""


def execute(options: argparse.Namespace) -> None:
    normal = np.random.default_rng(0).standard_normal
    A = jnp.asarray(normal((_SHAPE[0], _RANK)) @ normal((_RANK, _SHAPE[1])))
    print(f"The pseudoinverse of a random matrix of rank {_RANK}\n")
    describe(A, pinv_report(A, None, False))
    (X, ours), (expected, theirs) = (
        warm_time(functools.partial(f, A)) for f in (sj.pinv, jnp.linalg.pinv)
    )
    difference = jnp.linalg.norm(X - expected) / jnp.linalg.norm(expected)
    print(f"\nsketchjax.pinv   {ours:.3f} s")
    print(f"jnp.linalg.pinv  {theirs:.3f} s, {theirs / ours:.1f} times as long")
    print(f"difference       {difference:.1e}")
    if not difference < 1e-12:
        raise ValueError("The two results disagree. Please report this, with your JAX version.")
    print("\nHow fast SATAX converges on a 12 x 8 matrix of rank 5\n")
    small = np.linalg.qr(normal((12, 5)))[0] @ normal((5, 8))
    method = sj.SATAX(sj.sketches.Uniform(3))
    print(sj.rates.study(jax.random.key(0), small, method, chains=512, steps=200))
