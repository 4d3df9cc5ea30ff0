"""JAX's derivatives against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
from reference import gaussian


def check(ours, reference, second_order=True):
    """Forward, reverse and second derivatives of a path, projected on a random direction."""
    W = gaussian(3, np.shape(reference(0.0)), reference(0.0).dtype)

    def f(t):
        return jnp.sum(ours(t) * W).real

    h = 1e-3
    far_back, back, here, ahead, far_ahead = (
        np.sum(reference(k * h) * W).real for k in range(-2, 3)
    )
    first = (8 * (ahead - back) - (far_ahead - far_back)) / (12 * h)
    second = (16 * (ahead + back) - (far_ahead + far_back) - 30 * here) / (12 * h * h)

    @jax.jit
    def derivatives(t):
        if not second_order:
            return jax.jvp(f, (t,), (1.0,))[1], jax.grad(f)(t)
        return jax.jvp(f, (t,), (1.0,))[1], *jax.jvp(jax.grad(f), (t,), (1.0,))

    found = derivatives(0.0)
    np.testing.assert_allclose(found[:2], first, rtol=1e-7)
    np.testing.assert_allclose(found[2:], second, rtol=1e-5)
