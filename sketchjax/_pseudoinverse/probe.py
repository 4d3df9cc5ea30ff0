"""The probe: a growing sketch of A's rows, which tells whether the rank is low.

Random combinations of rows are orthonormalised block by block. The diagonal of the triangular
factor then tracks the Frobenius norm of what the basis still misses, and the entries beside it
show how much each new vector captures. If the rank is low, the `sketch` route keeps the basis.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from sketchjax._kernels import Kernels
from sketchjax._linalg import adjoint, eps
from sketchjax._pseudoinverse.inverse import Filter

_WINDOW = 16  # the vectors behind each estimate, and so the least oversampling
_NOISE = 32  # what rounding may leave outside the basis, in units of eps·‖A‖_F


def capacity(n: int) -> tuple[int, int]:
    """(blocks, width) for a basis of about n/2 vectors, past which other routes cost less."""
    width = 128 if n >= 2048 else 64 if n >= 512 else 32
    return -(-n // (2 * width)), width


class Probe(NamedTuple):
    rows: Any  # blocks × width × n: the adjoints of the basis vectors, and then zeros
    blocks: Any
    total: Any  # about ‖A‖_F
    largest: Any  # about σ₁, or somewhat less
    missed: Any  # about the Frobenius norm of the rest
    horizon: Any  # the vectors that would capture the rest at the present pace
    sweeps: Any  # the least that the route must make
    low_rank: Any
    hopeful: Any


def is_steep(on: Kernels, probe: Probe) -> Any:
    """Whether the spectrum, decaying as it has so far, would end too low for A*A."""
    left = probe.rows.shape[2] - probe.blocks * probe.rows.shape[1]
    end = probe.missed / probe.total * on.xp.exp(-left / (2 * probe.horizon))
    return end < eps(probe.total) ** 0.3


def _new_block(on: Kernels, Y: Any, probe: Probe, seed: Any, wide: Any) -> tuple[Any, Any]:
    """(Q, R) for the part of Y outside the basis, by Cholesky QR.

    Passes with a shift improve the conditioning until one without it is safe.
    """
    xp, (n, width) = on.xp, Y.shape
    identity, shift = xp.eye(width, dtype=wide), 16 * width * float(np.finfo(wide).eps)

    def outside(j: Any, Y: Any) -> Any:
        return Y - on.dot(adjoint(probe.rows[j]), on.dot(probe.rows[j], Y))

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        Y, earlier, length, left = state
        # Noise at the level of rounding makes a block of lower rank end in generic directions.
        noise = on.random(seed, Y.shape, Y.dtype) * (length * eps(Y) / n**0.5)
        Y = on.fori_loop(0, probe.blocks, outside, Y) + noise
        R, W = on.whiten(on.gram(Y, wide) + identity * ((left > 1) * shift * length**2))
        rough = abs(R[-1, -1]) ** 2 < 300 * max(shift, eps(Y) ** 2 * 1e3) * length**2
        Q = on.dot(Y, W.astype(Y.dtype))
        left = xp.where(rough | (left == 1), left - 1, 1)
        return Q, on.dot(R, earlier), xp.ones_like(length), left

    start = Y, identity, on.norm(Y) / width**0.5, xp.int32(7)
    return on.while_loop(lambda state: state[3] > 0, improve, start)[:2]


@jax.named_scope("probe")
def probe(on: Kernels, A: Any, cut: Filter, seed: Any, wide: Any) -> Probe:
    """Sketch a tall A until nothing above the cut-off is left, or that is out of reach."""
    xp, (m, n) = on.xp, A.shape
    blocks, width = capacity(n)
    half = width // 2

    def extend(last: Probe) -> Probe:
        own = seed + 2 * xp.uint32(last.blocks) + 16
        Y = adjoint(on.dot(on.random(own, (width, m), A.dtype), A))
        Q, R = _new_block(on, Y, last, own + 1, wide)
        squares, used = (abs(R) ** 2).astype(last.total.dtype), last.blocks + 1
        tails, gains = xp.diagonal(squares), squares[:half, half:].mean(axis=1)
        total = xp.maximum(last.total, xp.sqrt(squares.sum() / width))
        largest = xp.maximum(last.largest, xp.sqrt(gains.max()))
        missed = xp.sqrt(tails[-_WINDOW:].mean())
        horizon = tails[half - _WINDOW : half].mean() / gains[-_WINDOW:].mean()

        # A sketch of p vectors catches any direction above the cut-off once it misses under
        # cutoff·√p/2. It goes further while that is cheap, which spares the route a sweep.
        cutoff, noise = cut.cutoff(largest), _NOISE * eps(A) * total
        enough = xp.minimum(xp.maximum(cutoff / 3, noise), 2 * cutoff)
        # A floor of noise well under the cut-off ends it too, and sweeps expose what lies in that.
        floor = (2 * missed > last.missed) & (9 * gains.max() <= cutoff**2)
        done, sweeps = (missed <= enough) | floor, xp.int32(1 + 2 * (missed > 2 * cutoff))
        # Sweeps over a large basis cost more than the SVD, and a tail far above noise needs many.
        affordable = (missed <= 100 * noise) | (4 * used * width <= n + 2 * width)

        # The horizon shrinks for an exact rank, holds for an exponential decay, and grows for a
        # slower one. Early on, any of them may still end in a gap.
        room = (blocks - used + 1) * width
        decays = 2 * horizon * xp.log(missed / enough) < room
        hopeful = (horizon < 0.8 * room) & (
            decays | (horizon < 1.1 * last.horizon) | (8 * used * width < n)
        )
        hopeful &= ~done & (used < blocks)
        rows = on.put(last.rows, last.blocks, adjoint(Q))
        return Probe(
            rows, used, total, largest, missed, horizon, sweeps, done & affordable, hopeful
        )

    zero, rows = xp.zeros_like(cut.rtol), xp.zeros((blocks, width, n), A.dtype)
    inf = zero + xp.inf
    none, no = xp.int32(0), xp.bool_(False)
    start = Probe(rows, none, zero, zero, inf, inf, none, no, ~no)
    return on.while_loop(lambda last: last.hopeful, extend, start)
