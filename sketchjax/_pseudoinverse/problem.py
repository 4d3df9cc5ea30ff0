"""What a solve is asked for and what it returns, on the host and staged alike."""

import enum
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import DTypeLike

from sketchjax._linalg import namespace
from sketchjax._status import Status

# These records hold JAX's arrays, NumPy's arrays and numbers, or only the types of arrays.
Leaf: TypeAlias = Any
ROUNDING_LEVEL = 8  # in eps·‖A‖: so much of A can come from rounding its entries


class Route(enum.IntEnum):
    """How a pseudoinverse was computed. Read it with `Route(int(F.route)).name`.

    Attributes:
        none: Nothing ran: A was empty or refused.
        sketch: Sketch-and-project with memory, for a rank up to half the smaller dimension.
        lu: The inverse of a square matrix by its LU or Cholesky factors, less its singular values
            under the cut-off.
        gram: The same by Cholesky factors, or eigenvectors, of the smaller Gram matrix.
        qr: Householder QR, and then the inverse of the triangle.
        svd: LAPACK's SVD, or its eigendecomposition for a Hermitian matrix.
        subspace: One sketch of fixed size, refined by subspace iteration, under `max_rank` or
            `rank`.
        iteration: LSQR on a large sparse or matrix-free A, in `lstsq`.
        preconditioned: LSQR with the triangle of a sketch as its preconditioner, in `lstsq`.
    """

    none = 0
    sketch = 1
    lu = 2
    gram = 3
    qr = 4
    svd = 5
    subspace = 6
    iteration = 7
    preconditioned = 8


class Filter(NamedTuple):
    """What becomes of each singular value: σ/(σ² + λ) if it is kept, and otherwise 0."""

    rtol: Leaf
    atol: Leaf
    root: Leaf | None = None  # √λ, or None without damping
    limit: Leaf | None = None  # the most values to keep

    def cutoff(self, largest: Leaf) -> Leaf:
        return self.atol + self.rtol * largest

    def rank(self, values: Leaf) -> Leaf:
        """How many of these falling singular values, along the first axis, are kept."""
        count = (values > self.cutoff(values[0])).sum(0, dtype=np.int32)
        return count if self.limit is None else namespace(count).minimum(count, self.limit)

    def damped(self, values: Leaf) -> Leaf:
        """√(σ² + λ)."""
        return values if self.root is None else namespace(values).hypot(values, self.root)

    def status(self, finite: Leaf, hermitian: Leaf) -> Leaf:
        """Whether the input can be solved, given what is known of A."""
        valid = (self.rtol >= 0) & (self.atol >= 0)
        for setting in self.root, self.limit:
            valid = valid if setting is None else valid & (setting >= 0)
        # In arithmetic, since `where` would cost a small direct call several microseconds.
        skew = (valid ^ (valid & hermitian)) * np.int32(Status.not_hermitian)
        later = ~valid * np.int32(Status.invalid_input) + skew
        return ~finite * np.int32(Status.nonfinite_input) + finite * later

    def scaled(self, scale: Leaf) -> tuple["Filter", Leaf]:
        """(The filter for scale·A, the share of √λ that it keeps).

        Damping far above A only divides the answer, so most of it is taken out to stay in range.
        """
        own = self._replace(atol=self.atol * scale)
        if self.root is None:
            return own, scale.dtype.type(1)
        xp, most = namespace(scale), 2.0 ** (np.finfo(scale.dtype).maxexp // 4)
        excess = self.root * scale > most
        share = xp.where(excess, most / scale / xp.where(excess, self.root, 1), 1)
        return own._replace(root=xp.minimum(self.root * scale, most)), share

    def truncates(self, rank: Leaf, largest: Leaf, dropped: Leaf, options: "Options") -> Leaf:
        """Whether the derivative must allow for the values that were dropped, given their size.

        Without damping, rounding errors count as zeros that stay zero. With it, a cut-off up to
        the default one only removes noise from a function that is smooth in A.
        """
        if self.root is None:
            return options.spectral | (dropped > ROUNDING_LEVEL * options.eps * largest)
        cuts = (self.cutoff(largest) > options.noise * largest) | (dropped >= self.root)
        return cuts if self.limit is None else cuts | (rank == self.limit)


class Problem(NamedTuple):
    A: Leaf  # or any other kind of matrix
    cut: Filter
    seed: Leaf
    B: Leaf = None  # the right-hand sides, for lstsq only


class Form(enum.StrEnum):
    """How A⁺ is wanted."""

    dense = enum.auto()
    factors = enum.auto()  # (L, R) with A⁺ = scale·LR*, as wide as the rank could be
    compact = enum.auto()  # the same, about as wide as the rank is; in a direct call only
    solution = enum.auto()  # A⁺B


class Result(NamedTuple):
    """The arrays come first. After a failure, a dense value or a solution is NaN."""

    value: Leaf  # A⁺, A⁺B or L
    right: Leaf  # R, or None
    # For a derivative only: W, with WW* = (T*T + λ)⁻¹ on the kept singular vectors of T, the tall
    # one of scale·A and its adjoint. If `truncated` or `spectral`, its columns are T's right
    # singular vectors: the kept ones so scaled, and then the dropped ones if they all have room.
    root: Leaf
    scale: Leaf
    rank: Leaf
    status: Leaf
    route: Leaf
    truncated: Leaf  # as `Filter.truncates` says; False without a root


class Options(NamedTuple):
    """The static part of a problem."""

    form: Form
    eps: float  # of A's entries as they were given
    rounding: float  # the default rtol
    width: int  # the most that the rank can be
    bounded: bool = False  # by max_rank: A is used only through products with thin blocks
    hermitian: bool = False
    differentiated: bool = False  # the result needs its root
    spectral: bool = False  # a root holds the dropped vectors whenever there are any
    review: bool = False  # in a direct call, warn if the scales of the columns decided the cut-off
    iterate: bool = False  # try lstsq's iteration first
    triangular: bool = False  # A is upper triangular, with any further rows zero
    sharded: bool = False  # its rows may lie on several devices, once that is known
    members: int = 1  # of the batch, once that is known
    direct: bool = True  # arrays as large as A⁺ are affordable

    @property
    def noise(self) -> float:
        """The largest rtol that counts as the default one, however it was rounded."""
        return 1.01 * self.rounding

    def shapes(self, shape: tuple[int, ...], columns: int, dtype: DTypeLike) -> Result:
        """The types of the result, for an A of that shape and a B with so many columns."""
        (m, n), k, factors = shape, self.width, self.form in (Form.factors, Form.compact)
        value = n, k if factors else m if self.form == Form.dense else columns
        shapes = value, (m, k) if factors else None, (min(m, n), k) if self.differentiated else None
        return Result(
            *(None if s is None else jax.ShapeDtypeStruct(s, dtype) for s in shapes),
            *(jax.ShapeDtypeStruct((), d) for d in (np.finfo(dtype).dtype, "i4", "i4", "i4", "?")),
        )


def is_small(shape: tuple[int, ...]) -> bool:
    """Whether a batch of such matrices is best taken all at once."""
    return max(shape) * min(shape) ** 2 <= 128**3


def is_trivial(shape: tuple[int, ...], members: int) -> bool:
    """Whether so many SVDs take no longer than a call of the host does, about 0.3 ms."""
    m, n = max(shape), min(shape)
    return isinstance(members, int) and members * (m + 2 * n + 30) * (n + 2) ** 2 <= 300_000
