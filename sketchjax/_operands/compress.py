"""Dense arrays that are nearly all zeros, turned into sparse operators."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, UInt32

from sketchjax._operands.base import Matrix, Operator, View
from sketchjax._operands.sparse import from_entries

# On a CPU, an entry of a sparse product costs about as much as this many dense ones.
_BREAK_EVEN = 40
_MIN_SIDE = 256


@jax.jit
def _looks_sparse(A: Array) -> Array:
    sample = A[:: len(A) // 16]
    return jnp.count_nonzero(sample) * _BREAK_EVEN <= 2 * sample.size


@jax.jit
def _pattern(A: Array) -> tuple[UInt32[Array, " words"], Int[Array, " words"]]:
    """Where A is nonzero, 32 entries to a word, and the running count of nonzeros."""
    flat, bits = A.ravel(), jnp.uint32(1) << jnp.arange(32, dtype=jnp.uint32)[None, :]
    whole = flat.size // 32 * 32
    parts = flat[:whole], jnp.pad(flat[whole:], (0, whole + 32 - flat.size))
    words = jnp.concatenate(
        [jnp.sum((part.reshape(-1, 32) != 0) * bits, axis=1, dtype=jnp.uint32) for part in parts]
    )
    return words, jnp.cumsum(lax.population_count(words), dtype=jnp.int32)


@functools.partial(jax.jit, static_argnums=3)
def _entries(A: Array, words: Array, counts: Array, capacity: int) -> tuple[Array, Array, Array]:
    """The nonzeros and their rows and columns, padded with positions outside A."""
    number = jnp.arange(capacity, dtype=jnp.int32)
    word = jnp.searchsorted(counts, number, side="right")
    from_bit = words[word][:, None] >> jnp.arange(1, 32, dtype=jnp.uint32)[None, :]
    bit = jnp.sum(lax.population_count(from_bit) >= (counts[word] - number)[:, None], axis=1)
    rows, cols = jnp.divmod(jnp.where(number < counts[-1], 32 * word + bit, A.size), A.shape[1])
    return A[rows, cols], rows, cols


def for_products(A: Matrix) -> Matrix:
    """A concrete A in the form that is best for products: sparse, if that is faster."""
    if not isinstance(A, Operator) and not A.sharding.is_fully_replicated:
        return View(A)  # as an operator, it is spared kernels that would move its rows about
    if isinstance(A, Operator) or min(A.shape) < _MIN_SIDE or A.size >= 2**31 - 32:
        return A
    devices: set[Any] = A.sharding.device_set
    if [device.platform for device in devices] != ["cpu"] or not _looks_sparse(A):
        return A
    words, counts = _pattern(A)
    nonzeros = int(counts[-1])
    if nonzeros * _BREAK_EVEN > A.size:
        return A
    step = 2 ** max(nonzeros.bit_length() - 2, 0)  # few distinct sizes mean few compilations
    data, rows, cols = _entries(A, words, counts, (nonzeros // step + 1) * step)
    return from_entries(data, rows, cols, (A.shape[0], A.shape[1]))
