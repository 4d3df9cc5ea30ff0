"""Many small matrices at once, where Python would cost more than the arithmetic of each.

All go by Cholesky QR in double precision, or by LU factors if they are square. Those that this
cannot show to be clear of the cut-off go on to their singular vectors. The first axis of every
array counts the matrices.
"""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

from sketchjax._linalg import adjoint, eps, is_ordinary, unit_scale
from sketchjax._pseudoinverse.accuracy import allowance
from sketchjax._pseudoinverse.host.kernels.lapack import inverse_roots, inverses
from sketchjax._pseudoinverse.problem import Filter, Form, Options, Problem, Result, Route
from sketchjax._status import Status

# Up to this many entries, the matrices' axis is innermost in memory and NumPy's loops run along it.
_INTERLEAVED = 128
_MAX_CONDITION = 1e5  # up to it, the error κ²·eps of a Gram matrix can be ignored or squared away
_VISIBLE = 1e-6  # the least σ/σ₁ that a Gram matrix places well


def batch_dot(A: NDArray, B: NDArray) -> NDArray:
    interleaved = len(A) > 1 and A.strides[0] == A.itemsize
    return np.einsum("bij,bjk->bik", A, B) if interleaved else A @ B


def _squares(M: NDArray) -> NDArray:
    """Each matrix's squared Frobenius norm."""
    return np.einsum("bij,bij->b", M.conj(), M).real


def _inverse_root(G: NDArray) -> NDArray:
    """The upper triangular W with G⁻¹ = WW*, or NaN unless G is positive definite."""
    if G.strides[0] != G.itemsize or len(G) == 1:
        return inverse_roots(G)
    W = np.zeros_like(G)
    for j in range(G.shape[1]):  # Gram-Schmidt on the columns of I, in the inner product G
        above = batch_dot(adjoint(W[:, :j, :j]), G[:, :j, j, None])
        W[:, j, j] = pivot = (G[:, j, j].real - _squares(above)) ** -0.5
        W[:, :j, j] = -pivot[:, None] * batch_dot(W[:, :j, :j], above)[..., 0]
    return W


def _shifted(G: NDArray, shift: NDArray | float) -> NDArray:
    """G + shift·I, in place."""
    np.einsum("bii->ib", G)[...] += shift
    return G


def _part(cut: Filter, chosen: NDArray) -> Filter:
    return Filter(*(setting if setting is None else setting[chosen] for setting in cut))


class Stack:
    """The problems at a safe scale, and their X = WR* for T, the tall one of A and A*.

    For single precision input R is None, since TW is then accurate enough in any order.
    """

    def __init__(self, problem: Problem, options: Options) -> None:
        given, (_, m, n) = problem.A, problem.A.shape
        self.options, self.dtype, self.dual, self.eps = options, given.dtype, m < n, eps(given)
        self.order: Literal["C", "F"] = "F" if m * n <= _INTERLEAVED else "C"
        A = self.widened(given)
        scale, finite = np.ones(len(A), np.finfo(given.dtype).dtype), np.ones(len(A), bool)
        if (odd := ~is_ordinary(np.sqrt(_squares(A)), given.dtype)).any():
            entries = given[odd].reshape(-1, m * n)
            scale[odd], finite[odd] = unit_scale(entries, axis=1), np.isfinite(entries).all(axis=1)
            A[odd] = np.where(finite[odd, None, None], A[odd] * scale[odd, None, None], 0)
        hermitian = not options.hermitian or _squares(A - adjoint(A)) <= self.eps * _squares(A)
        A = (A + adjoint(A)) / 2 if options.hermitian else A
        self.status = problem.cut.status(finite, hermitian)
        self.cut, self.share = problem.cut.scaled(scale)
        self.scale, self.T = scale * self.share, adjoint(A) if self.dual else A
        self.damping = None if self.cut.root is None else self.cut.root.astype(float) ** 2

        solved = self.status == Status.success
        G = batch_dot(adjoint(self.T), self.T)
        clear = self._by_cholesky(G) & solved
        self.rank, self.route = clear * min(m, n), clear * Route.gram
        self.root, self.truncated = self.W, np.zeros(len(A), bool)
        self.W[~solved] = 0
        if self.R is not None:
            self.R[~solved] = 0
        if (rest := solved & ~clear).any():
            self._by_singular_vectors(rest, G[rest])

    def widened(self, M: NDArray) -> NDArray:
        return M.astype(np.promote_types(M.dtype, float), self.order)

    def _by_cholesky(self, G: NDArray) -> NDArray:
        """Set W and R. Returns the matrices for which they hold."""
        W, cut = _inverse_root(G), self.cut
        size, inverse = np.sqrt(np.einsum("bii->b", G).real), np.sqrt(_squares(W))
        clear = np.maximum(cut.cutoff(size), size / _MAX_CONDITION) * inverse < 1
        if self.damping is not None:
            W = _inverse_root(_shifted(G.copy("K"), self.damping))
        R = batch_dot(self.T, W) if self.dtype == W.dtype else None
        if R is not None:  # a Newton step towards orthonormal columns squares the error
            product = batch_dot(adjoint(R), R)
            if self.damping is not None:
                product += self.damping[:, None, None] * batch_dot(adjoint(W), W)
            step = _shifted(-product / 2, 1.5)
            W, R = batch_dot(W, step), batch_dot(R, step)
        self.W, self.R = W, R
        return clear if cut.limit is None else clear & (cut.limit >= G.shape[1])

    def _by_singular_vectors(self, chosen: NDArray, G: NDArray) -> None:
        T, cut = self.T[chosen], _part(self.cut, chosen)
        if self.options.hermitian:
            values, V = np.linalg.eigh(T)
            order = np.argsort(-abs(values))
            values = np.take_along_axis(values, order, 1)
            V = np.take_along_axis(V, order[:, None], 2)
            sigma, image = abs(values), V * values[:, None]
        elif self.dtype != G.dtype and (cut.rtol >= _VISIBLE).all():
            V = np.linalg.eigh(G)[1][..., ::-1].copy()
            sigma = np.linalg.norm(image := T @ V, axis=1)
        else:
            U, sigma, Vh = np.linalg.svd(T, full_matrices=False)
            V, image = adjoint(Vh), U * sigma[:, None]
        rank, n = cut.rank(sigma.T), sigma.shape[1]
        keep = np.arange(n) < rank[:, None]
        inverse = np.where(keep, 1 / cut.damped(sigma.T).T, 0)[:, None]
        self.W[chosen] = V * inverse
        if self.R is not None:
            self.R[chosen] = image * inverse
        self.rank[chosen], self.route[chosen] = rank, Route.svd
        if self.options.differentiated:
            dropped = (sigma * ~keep).max(axis=1)
            cuts = cut.truncates(rank, sigma[:, 0], dropped, self.options)
            self.truncated[chosen], self.root = cuts & (rank < n), self.W.copy("K")
            self.root[chosen] += V * (~keep * (self.options.width == n))[:, None]

    def result(self, value: NDArray, right: NDArray | None = None) -> Result:
        """From A⁺ or A⁺B at the safe scale, or from the factors."""
        if right is None:
            factor = np.where(self.status == Status.success, self.scale * self.share, np.nan)
            value = value if (factor == 1).all() else value * factor[:, None, None]
        root = self.root[..., : self.options.width] if self.options.differentiated else None
        report = self.rank, self.status, self.route, self.truncated
        return Result(value, right, root, self.scale, *report)


def _by_stack(problem: Problem, options: Options) -> Result:
    stack = Stack(problem, options)
    W = stack.W[..., : options.width]
    R = batch_dot(stack.T, W) if stack.R is None else stack.R[..., : options.width]
    if options.form == Form.dense:
        X = batch_dot(R, adjoint(W)) if stack.dual else batch_dot(W, adjoint(R))
        return stack.result((X + adjoint(X)) / 2 if options.hermitian else X)
    R = R * np.reshape(stack.share, (-1, 1, 1))
    return stack.result(R, W) if stack.dual else stack.result(W, R)


def _by_lu(problem: Problem, options: Options) -> Result:
    (A, cut, seed, _), (count, n, _) = problem, problem.A.shape
    X = inverses(A)
    size, inverse = np.sqrt(_squares(A)), np.sqrt(_squares(X))
    # The residual bounds the relative error, and exposes the growth of pivots.
    error = np.sqrt(_squares(_shifted(X @ A, -1)) / n)
    holds = (error <= allowance(size * inverse / n, eps(A))) & is_ordinary(size, A.dtype)
    holds &= (cut.cutoff(size) * inverse < 1) & (cut.rtol >= 0) & (cut.atol >= 0)
    report = (np.full(count, each) for each in (1.0, n, Status.success, Route.lu, False))
    result = Result(X, None, X.copy() if options.differentiated else None, *report)
    if (rest := ~holds).any():
        others = _by_stack(Problem(A[rest], _part(cut, rest), seed), options)
        for whole, part in zip(result, others, strict=True):
            if whole is not None:
                whole[rest] = part
    return result


def pseudoinverses(problem: Problem, options: Options) -> Result:
    (_, m, n), cut = problem.A.shape, problem.cut
    plain = cut.root is None and cut.limit is None and not options.hermitian
    invertible = plain and m == n and m * n > _INTERLEAVED and options.form == Form.dense
    return (_by_lu if invertible else _by_stack)(problem, options)
