"""Factors of a square matrix whose few singular values under the cut-off are lifted away.

Inverse subspace iteration finds them. Adding (σ₁ − σ)uv* for each makes the matrix well
conditioned, and changes its inverse only by the known terms vu*/σ₁. The matrix is A itself, with
LU factors, or A*A, with Cholesky factors. All sizes here are singular values of A.
"""

from typing import Any, NamedTuple

import jax

from sketchjax._kernels import Kernels
from sketchjax._linalg import adjoint, eps
from sketchjax._pseudoinverse.inverse import Filter
from sketchjax._pseudoinverse.lanczos import largest_value, smallest_value

_WIDTH = 72  # of a block of small singular vectors
_GUARD = 8  # its last vectors, which only speed up the others
_MAX_SWEEPS = 8
_NOISE = 12  # the backward error to leave, in units of eps·σ₁
_MAX_CONDITION = 3e4  # past it, a Gram matrix in A's own precision cannot find a null space


class Limits(NamedTuple):
    largest: Any  # σ₁
    cutoff: Any
    doubt: Any  # a value from the cut-off up to here may belong on either side
    least: Any  # the smallest kept value that can be used
    eps: float  # of the result

    @staticmethod
    def at(
        on: Kernels, largest: Any, slack: Any, cut: Filter, blur: float, unit: float
    ) -> "Limits":
        """`blur` is the eps of a Gram matrix, which hides values under √eps·σ₁; or else 0."""
        cutoff, hidden = cut.cutoff(largest), 48 * blur**0.5 * largest
        least = largest * (blur / (_MAX_CONDITION * unit))
        doubt = cutoff + (cut.rtol * slack - 4 * unit) * largest
        return Limits(largest, on.xp.maximum(cutoff, hidden), doubt, least, unit)

    @staticmethod
    def of(on: Kernels, C: Any, squared: bool, cut: Filter, unit: float, seed: Any) -> "Limits":
        return Limits.at(on, *largest_value(on, C, squared, seed), cut, squared * eps(C), unit)


class Lifts(NamedTuple):
    """The first `number` of some blocks of singular triplets. Unused vectors are zero."""

    U: Any
    V: Any
    sigma: Any
    number: Any

    def added(self, on: Kernels, C: Any, weigh: Any, inverse: bool = False) -> Any:
        """C plus weigh(σ)·uv* for each triplet, or the same with vu*."""
        left, right = (self.V, self.U) if inverse else (self.U, self.V)

        def add(j: Any, C: Any) -> Any:
            return on.plus_dot(C, left[j] * weigh(self.sigma[j])[None, :], adjoint(right[j]))

        return on.fori_loop(0, self.number, add, C)


class Deflated(NamedTuple):
    factors: Any  # of the lifted matrix
    lifts: Lifts
    rank: Any
    smallest: Any  # about the least singular value left
    crowded: Any  # more values lie near the cut-off than a block can part
    hopeless: Any


@jax.named_scope("small values")
def _search(
    on: Kernels, C: Any, last: Deflated, V: Any, squared: bool, limits: Limits
) -> tuple[Deflated, Any]:
    """Iterate on the block V and add what it finds. Also tells whether that was all there is."""
    xp, factors, (largest, cutoff, doubt, least, _) = on.xp, last.factors, limits

    def sweep(state: tuple[Any, ...]) -> tuple[Any, ...]:
        V, number = state[1], state[4] + 1
        if squared:
            V = on.qr(factors.solve(V))[0]
            values, W = on.eigh(on.dot(adjoint(V), on.dot(C, V)))
            U = V = on.dot(V, W)
            sigma = xp.sqrt(abs(values))
        else:
            U = on.qr(factors.solve(V, adjoint=True))[0]
            V = on.qr(factors.solve(U))[0]
            L, sigma, Rh = on.svd(on.dot(adjoint(U), on.dot(C, V)))
            U, V, sigma = on.dot(U, L[:, ::-1]), on.dot(V, adjoint(Rh[::-1])), sigma[::-1]
        # Each sweep shrinks a vector's part along the kept values outside the block by ratio².
        edge = sigma[-_GUARD]
        beyond = xp.maximum(edge, xp.maximum(cutoff, least))
        ratio = xp.minimum(xp.maximum(sigma, last.smallest), cutoff) / beyond
        error = 4 * ratio ** (2 * number - (not squared)) * beyond  # U is half a sweep behind V
        pending = (sigma < 3 * cutoff) & (error > _NOISE * limits.eps * largest)
        crowded = (12 * edge > cutoff) & (edge < 1.4 * cutoff) & (cutoff > least)
        return U, V, sigma, pending, number, pending.any() & ~crowded & (number < _MAX_SWEEPS)

    sigma = xp.zeros(V.shape[1], cutoff.dtype)
    start = V, V, sigma, sigma > 0, 0 * cutoff, xp.bool_(True)
    U, V, sigma, pending, _, _ = on.while_loop(lambda state: state[-1], sweep, start)
    drop, j = ~pending & (sigma <= cutoff), last.lifts.number
    parts = U * drop[None, :], V * drop[None, :], sigma
    found = last._replace(
        lifts=Lifts._make([*map(on.put, last.lifts[:3], [j] * 3, parts), j + 1]),
        rank=last.rank - drop.sum(dtype=xp.int32),
        crowded=pending.any(),
        hopeless=((sigma > cutoff) & (sigma < xp.maximum(least, doubt))).any(),
    )
    return found, found.crowded | (sigma[-_GUARD] > cutoff)


@jax.named_scope("deflate")
def deflate(
    on: Kernels, C: Any, squared: bool, hermitian: Any, limits: Limits, seed: Any
) -> Deflated:
    """Factorise, lift what is under the cut-off, and factorise again, until nothing is left."""
    xp, n, power = on.xp, len(C), 2 if squared else 1
    largest, cutoff, _, least, _ = limits
    factorize = on.Cholesky.of if squared else on.LU.of
    fixed, slots = max(_WIDTH, n // 20), 2 if squared else 5
    # Beyond this many values or blocks, an eigendecomposition or the SVD costs less.
    most = xp.where(hermitian, on.size(max(fixed, n // 8), fixed), on.size(n // 3, 4 * fixed))
    blocks = xp.where(hermitian, 2, slots)

    def nudged(C: Any) -> Any:
        """C, moved by little more than rounding, so that its factors do not break down."""
        if squared:
            return C + xp.eye(n, dtype=C.dtype) * (32 * eps(C) * largest**2)
        return C + on.random(seed + 4, (n, n), C.dtype) * (2 * eps(C) * largest / n**0.5)

    def next_round(state: tuple[Any, ...]) -> tuple[Any, ...]:
        last, complete, nudge, _ = state
        M = on.unless(~nudge, C, nudged)
        factors = factorize(last.lifts.added(on, M, lambda sigma: largest**power - sigma**power))
        v = on.random(seed + 3, (n, 1), C.dtype)
        smallest, close = smallest_value(on, factors, v, squared, largest, cutoff)
        broken = ~(smallest > (eps(C) * 1e-5) ** (1 / power) * largest)
        near = ~broken & ~last.crowded & (nudge | (smallest < xp.where(complete, 1, 1.05) * cutoff))

        pivots = factors.pivots()
        under = xp.sum(pivots <= cutoff**power, dtype=xp.int32)
        many = near & ((under > most) | (last.lifts.number == blocks))
        crowded = last.crowded | many | (near & (close > fixed) & (cutoff > least))
        # Many pivots that are neither noise nor usable mean that A*A has lost too much.
        unusable = xp.sum((pivots > 100 * cutoff**2) & (pivots < least**2)) > n // 32
        hopeless = (broken & (complete | nudge)) | (near & unusable if squared else many)
        found = Deflated(factors, last.lifts, last.rank, smallest, crowded, hopeless)

        def search() -> tuple[tuple[Any, ...], Any]:
            width = on.size(xp.maximum(_WIDTH, 9 * under // 8 + 24), fixed)
            V = on.random(seed + 5 + xp.uint32(last.rank), (n, width), C.dtype)
            more, complete = _search(on, C, found, V, squared, limits)
            return more[1:], complete

        rest, complete = on.cond(
            near & ~crowded & ~hopeless, search, lambda: (found[1:], complete | crowded)
        )
        found = Deflated(factors, *rest)
        again = broken | nudge | (found.rank < last.rank) | (near & ~complete)
        again &= ~found.hopeless & ~(found.crowded & squared)
        return found, complete, (broken | nudge) & ~complete, again

    vectors, no = on.slots(slots, (n, fixed), C.dtype), xp.bool_(False)
    values = on.slots(slots, (fixed,), largest.dtype)
    lifts = Lifts(vectors, on.slots(slots, (n, fixed), C.dtype), values, xp.int32(0))
    first = Deflated(on.blank(lambda: factorize(C)), lifts, xp.int32(n), largest, no, no)
    return on.while_loop(lambda state: state[-1], next_round, (first, no, no, ~no))[0]
