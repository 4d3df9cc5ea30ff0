"""Factors of a square matrix whose few singular values under the cut-off are lifted away.

Inverse subspace iteration finds them. Adding (σ₁ − σ)uv* for each makes the matrix well
conditioned, and changes its inverse only by the known terms vu*/σ₁. The matrix is A itself, with
LU or Cholesky factors, or A*A. All sizes here are singular values of A.
"""

import dataclasses
import enum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchjax._linalg import adjoint, eps
from sketchjax._pseudoinverse.host.kernels.blas import Real, accumulate, adjoint_dot, dot, random
from sketchjax._pseudoinverse.host.kernels.lapack import LU, Cholesky, eigh, qr, svd
from sketchjax._pseudoinverse.host.root_form import Root
from sketchjax._pseudoinverse.host.routes.lanczos import largest_value, smallest_value
from sketchjax._pseudoinverse.problem import Filter

LEAST_ORDER = 192  # under it, a full decomposition costs less than a search for small values
_WIDTH = 72  # of a block of small singular vectors, when the pivots suggest that many
_NARROW = 24  # the same when they suggest none
_GUARD = 8  # a block's last vectors, which only speed up the others
_MAX_SWEEPS = 8  # if more are needed, the spectrum has no gap at the cut-off
_NOISE = 12  # the backward error to leave, in units of eps·σ₁
_MAX_CONDITION = 3e4  # past it, a Gram matrix in A's own precision cannot find a null space
_BREAKDOWN = 1e-5  # in eps·‖C‖: under it, one vector swamps the others in a block's solves
_SHIFT = 32  # in eps·‖C‖: more than rounding can make a semidefinite C's eigenvalues negative
_HIDDEN = 48  # in √eps·σ₁: from here on, a value of A stands well above that shift


class Limits(NamedTuple):
    largest: Real  # σ₁
    cutoff: Real
    ambiguous: Real  # a value from the cut-off up to here may belong on either side
    least: Real  # the smallest kept value that can be used
    eps: float  # of the result

    @staticmethod
    def at(largest: Real, slack: float, cut: Filter, gram_eps: float, unit: float) -> "Limits":
        """A Gram matrix hides values under √gram_eps·σ₁. For A itself, `gram_eps` is 0."""
        cutoff, hidden = cut.cutoff(largest), _HIDDEN * gram_eps**0.5 * largest
        least = largest * (gram_eps / (_MAX_CONDITION * unit))
        ambiguous = cutoff + (cut.rtol * slack - 4 * unit) * largest
        return Limits(largest, max(cutoff, hidden), ambiguous, least, unit)

    @staticmethod
    def of(C: NDArray, squared: bool, cut: Filter, unit: float, seed: int) -> "Limits":
        return Limits.at(*largest_value(C, squared, seed), cut, squared * eps(C), unit)


class Outcome(enum.Enum):
    clear = enum.auto()  # no value under the cut-off is left
    clustered = enum.auto()  # the factors hold, but more values lie near it than a block can part
    too_many = enum.auto()  # a full decomposition costs less
    unresolved = enum.auto()  # the factors cannot tell what to keep


@dataclasses.dataclass
class Deflation:
    """C, the triplets (U, σ, V) that were lifted so far, and the factors of the result."""

    C: NDArray
    factorize: type[LU] | type[Cholesky]
    squared: bool
    limits: Limits
    seed: int

    def __post_init__(self) -> None:
        self.U = self.V = self.C[:, :0]
        self.sigma, self.power = self.C[0, :0].real, 2 if self.squared else 1

    @property
    def rank(self) -> int:
        return len(self.C) - len(self.sigma)

    def factors_with(self, shift: float = 0, noise: float = 0) -> LU | Cholesky:
        """Those of C, lifted, with a shift of its diagonal or noise of that norm."""
        M, n = self.C.copy("K"), len(self.C)
        np.fill_diagonal(M, M.diagonal() + shift)
        if noise:
            M += random(self.seed + 4, (n, n), M.dtype) * (noise / n**0.5)
        lifts = self.limits.largest**self.power - self.sigma**self.power
        return self.factorize.of(accumulate(M, self.U * lifts, adjoint(self.V)), overwrite=True)

    def root(self, damping: float = 0) -> Root:
        """W with WW* = (C + λ)⁻¹ on the kept vectors, from Cholesky factors."""
        factors = self.factors_with(damping) if damping else self.factors
        assert isinstance(factors, Cholesky)
        W = Root.of(factors.inverse_root(), triangular=True)
        return W.plus(-self.V, adjoint_dot(self.V, W.base))

    def _refactor(self, perturbed: bool) -> bool:
        """Whether the new factors can be solved with.

        A singular matrix is perturbed by little more than rounding, so that they do not break down.
        """
        largest, cutoff, unit = self.limits.largest, self.limits.cutoff, eps(self.C)
        size = perturbed * unit * largest**self.power
        by_lu = self.factorize is LU
        shift, noise = (0, 2 * size) if by_lu else (_SHIFT * size, 0)
        self.factors = self.factors_with(shift, noise)
        v = random(self.seed + 3, (len(self.C), 1), self.C.dtype)
        self.smallest, self.near = smallest_value(self.factors, v, self.squared, largest, cutoff)
        return bool(self.smallest > (unit * _BREAKDOWN) ** (1 / self.power) * largest)

    def _sweep(self, V: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """One step of inverse iteration with A*A, and the block's rising Ritz triplets."""
        solve = self.factors.solve
        U = qr(solve(V, adjoint=True))[0]
        V = U if self.squared else qr(solve(U))[0]
        if self.factorize is LU:
            left, sigma, right = svd(adjoint_dot(U, dot(self.C, V)))
            return dot(U, left[:, ::-1]), sigma[::-1], dot(V, right[:, ::-1])
        values, rotation = eigh(adjoint_dot(V, dot(self.C, V)))
        V = dot(V, rotation)
        return V, abs(values) ** (1 / self.power), V

    def _lift_block(self, width: int) -> tuple[Outcome, bool]:
        """Lift what one block finds. Also tells whether the block reached past the cut-off."""
        largest, cutoff, ambiguous, least, unit = self.limits
        V = random(self.seed + 5 + self.rank, (len(self.C), width), self.C.dtype)
        for number in range(1, _MAX_SWEEPS + 1):
            U, sigma, V = self._sweep(V)
            # Each sweep shrinks a vector's part along the kept values outside the block by ratio².
            edge = sigma[-_GUARD]
            beyond = max(edge, cutoff, least)
            ratio = np.minimum(np.maximum(sigma, self.smallest), cutoff) / beyond
            lag = self.factorize is LU  # U is half a sweep behind V
            error = 4 * ratio ** (2 * number - lag) * beyond
            pending = (sigma < 3 * cutoff) & (error > _NOISE * unit * largest)
            # With the block's edge this near the cut-off, further sweeps would gain too little.
            stalled = cutoff / 12 < edge < 1.4 * cutoff and cutoff > least
            if stalled or not pending.any():
                break
        drop = ~pending & (sigma <= cutoff)
        self.U, self.V = np.hstack([self.U, U[:, drop]]), np.hstack([self.V, V[:, drop]])
        self.sigma = np.concatenate([self.sigma, sigma[drop]])
        if ((sigma > cutoff) & (sigma < max(least, ambiguous))).any():
            return Outcome.unresolved, False
        return Outcome.clustered if pending.any() else Outcome.clear, edge > cutoff

    def _forecast(self, hermitian: bool) -> tuple[Outcome, int]:
        """What the pivots and Lanczos's count promise, and the width of block to try."""
        n, (_, cutoff, _, least, _) = len(self.C), self.limits
        pivots, block = self.factors.pivots(), max(_WIDTH, n // 20)
        under = int((pivots <= cutoff**self.power).sum())
        # Many pivots that are neither noise nor usable mean that A*A has lost too much.
        if self.squared and ((pivots > 100 * cutoff**2) & (pivots < least**2)).sum() > n // 32:
            return Outcome.unresolved, 0
        # For more, eigh or the SVD costs less than the blocks would.
        if under > (max(block, n // 8) if hermitian else n // 3):
            return Outcome.too_many, 0
        if self.near > block and cutoff > least:
            return Outcome.clustered, 0
        isolated = under <= 2 and self.near < _GUARD and not len(self.sigma)
        return Outcome.clear, _NARROW if isolated else max(_WIDTH, 9 * under // 8 + 24)

    def run(self, hermitian: bool) -> Outcome:
        """Factorise, lift what is under the cut-off, and factorise again, until nothing is left."""
        blocks = 3 if hermitian else 6  # beyond these, eigh or the SVD costs less
        perturbed = complete = False
        while True:
            if not self._refactor(perturbed):
                if perturbed or complete:
                    return Outcome.unresolved
                perturbed = True
                continue
            # Until a block has looked, Lanczos's estimate needs a margin.
            if not perturbed and self.smallest > (1 if complete else 1.05) * self.limits.cutoff:
                return Outcome.clear
            outcome, width = self._forecast(hermitian) if blocks else (Outcome.too_many, 0)
            rank, blocks = self.rank, blocks - 1
            if outcome is Outcome.clear:
                outcome, complete = self._lift_block(width)
            stale = perturbed or self.rank < rank
            if outcome is Outcome.clustered and not hermitian and stale:
                return outcome if self._refactor(False) else Outcome.unresolved
            if outcome is Outcome.clustered and width == _NARROW:
                continue  # a wider block may yet part them
            if outcome is not Outcome.clear:
                return outcome
            if complete and not stale:
                return outcome if self.smallest > self.limits.cutoff else Outcome.unresolved
            perturbed = perturbed and not complete
