"""What a route returns."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from sketchjax._linalg import adjoint, control, norm, probes
from sketchjax._operands import Matrix
from sketchjax._pseudoinverse.problem import Filter, Route


class Inverse(NamedTuple):
    """X = WR*, where WW* inverts A*A + λI on the kept vectors and R = AW."""

    root: Inexact[Array, "n k"]
    right: Inexact[Array, "m k"] | None  # None if a square X is its own W
    rank: Int[Array, ""] | int
    route: Route
    holds: Bool[Array, ""] | bool  # it passed its check
    refinements: Int[Array, ""] | int = 1  # the steps that make a solution backward stable
    truncated: Bool[Array, ""] | bool = False  # as in `Result`
    dropped: Inexact[Array, "n k"] | None = None  # singular vectors, where W has zero columns

    @staticmethod
    def of_triplets(U: Array, sigma: Array, V: Array, cut: Filter, route: Route) -> "Inverse":
        """From falling singular values and their vectors."""
        rank = cut.rank(sigma)
        keep = jnp.arange(len(sigma)) < rank
        inverse = keep / jnp.where(keep, cut.damped(sigma), 1)
        right = U * (keep if cut.root is None else sigma * inverse)[None, :]
        return Inverse(V * inverse[None, :], right, rank, route, True, dropped=V * ~keep[None, :])


def dropped_part(
    A: Matrix, W: Array, R: Array, root: Array | None
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Estimates of ‖A‖_F and of the same for what X = WR* leaves of A."""
    V = probes(0, (A.shape[1], 2), A.dtype) / 2**0.5

    def project(_: Array, V: Array) -> Array:  # each pass removes the rounding errors of the last
        kept = adjoint(R) @ (A @ V)
        return V - W @ (kept if root is None else kept + root**2 * (adjoint(W) @ V))

    return norm(A @ V), norm(A @ control.fori_loop(0, 3, project, V))
