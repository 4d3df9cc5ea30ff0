"""The pseudoinverse of the sketch route's small core, and the decision on the rank."""

from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jaxtyping import Array, Bool, Float, Inexact, Int

from sketchjax._linalg import adjoint, eps, norm, spectral_norm, svd_factors
from sketchjax._pseudoinverse.check import clear_of_cutoff
from sketchjax._pseudoinverse.control import at_size, branch, stage

_NOISE = 8  # rows of the core under this many eps·σ₁ hold only rounding


class Core(NamedTuple):
    inverse: Inexact[Array, "k k"]
    rank: Int[Array, ""]
    passed: Bool[Array, ""]


def _padded(M: Array, like: Array) -> Array:
    return jnp.pad(M, (0, len(like) - len(M)))


def _nothing_missed(dropped: Array, missed: Array, cutoff: Array) -> Bool[Array, ""]:
    """σ(A)² ≤ σ(core)² + δ², so no singular value that was dropped can be above the cut-off."""
    return jnp.hypot(dropped, 1.5 * missed) <= cutoff


@stage
def _by_qr(core: Array, missed: Array, rtol: Array, seed: Array, size: int) -> Core:
    """For a clear gap: drop the trailing rows of noise and invert the rest."""
    C = core[:size, :size]
    largest, lengths = spectral_norm(C, seed), norm(C, axis=1)
    index = jnp.arange(size, dtype=jnp.int32)
    rank = jnp.max(jnp.where(lengths > _NOISE * eps(C) * largest, index + 1, 0))
    kept = index < rank
    Z, T = jnp.linalg.qr(adjoint(C))
    T = jnp.where(kept[None, :], T, jnp.eye(size, dtype=T.dtype))
    inverse = adjoint(jsl.solve_triangular(T, jnp.where(kept[:, None], adjoint(Z), 0)))
    passed = clear_of_cutoff(largest * spectral_norm(inverse, seed), rtol)
    passed &= _nothing_missed(norm(jnp.where(kept, 0, lengths)), missed, rtol * largest)
    return Core(_padded(inverse, core), rank, passed)


@stage
def _by_svd(core: Array, missed: Array, rtol: Array, size: int) -> Core:
    L, R, rank, sigma = svd_factors(core[:size, :size], rtol)
    dropped = sigma.at[rank].get(mode="fill", fill_value=0)
    passed = _nothing_missed(dropped, missed, rtol * sigma[0])
    return Core(_padded(L @ adjoint(R), core), rank, passed)


def invert(
    core: Inexact[Array, "k k"],
    used: Int[Array, ""],
    sizes: list[int],
    missed: Float[Array, ""],
    rtol: Array,
    seed: Array,
) -> Core:
    """C⁺ at the cut-off, for a C that is zero outside its leading `used` rows and columns."""

    def solve(size: int) -> Core:
        quick = _by_qr(core, missed, rtol, seed, size)
        return branch(quick.passed, lambda: quick, lambda: _by_svd(core, missed, rtol, size))

    return at_size(used, sizes, solve)
