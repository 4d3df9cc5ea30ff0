"""The way to the host's routes, from a direct call and from a compiled CPU program."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
import scipy.sparse
from jax.extend import core
from jaxtyping import Array, PyTree
from numpy.typing import NDArray

from sketchjax._linalg import ffi, is_traced
from sketchjax._operands import AnyMatrix, Operator, Sparse
from sketchjax._operands.sparse import own_device
from sketchjax._pseudoinverse.host.kernels.blas import aligned
from sketchjax._pseudoinverse.host.kernels.threads import blas_threads
from sketchjax._pseudoinverse.problem import Filter, Options, Problem, Result, is_small

_T = TypeVar("_T")
_STACK = 2**17  # the entries of small matrices to take at a time, so that they stay in cache
with jax.core.eval_context():
    _NO_TRACE = core.get_opaque_trace_state()


class Solver(NamedTuple):
    """One computation in both lowerings. The host may write the value into a given array."""

    name: str
    host: Callable[[Problem, Options, NDArray | None], Result]
    stacked: Callable[[Problem, Options], Result]  # the host's, for a batch of small matrices
    staged: Callable[[Problem, Options], Result]

    def registered(self) -> "Solver":
        ffi.register(self.name, functools.partial(_called_from_xla, self))
        return self


def host_reads(A: AnyMatrix) -> bool:
    """Whether NumPy or SciPy can multiply by A."""
    return isinstance(A, Sparse) or not isinstance(A, Operator)


def fits_host(A: AnyMatrix, others: PyTree) -> bool:
    """Whether concrete arguments lie in the memory of one CPU device, or would be put there."""
    if not host_reads(A):
        return False
    arrays = [leaf for leaf in jax.tree.leaves((A, others)) if isinstance(leaf, jax.Array)]
    devices: set = {device for array in arrays for device in array.sharding.device_set}
    if isinstance(A, jax.Array | Sparse):
        return [device.platform for device in devices] == ["cpu"]
    return len(devices) <= 1 and jax.default_backend() == "cpu"


def runs_at_once(A: AnyMatrix, *others: PyTree) -> bool:
    """Whether this is a direct call that the host should take."""
    if core.get_opaque_trace_state() != _NO_TRACE or is_traced((A, others)):
        return False
    if len(A.shape) > 2 and 0 in A.shape:
        return False
    return fits_host(A, others)


def placed(tree: _T, A: AnyMatrix) -> _T:
    """Results from the host as JAX arrays, on A's device if it is committed to one."""
    return jax.device_put(tree, own_device(A.data if isinstance(A, Sparse) else A))


def host_arrays(problem: Problem) -> list[Array | None]:
    """The arrays that the host reads."""
    A, cut, seed, B = problem
    entries = (A.data, A.cols, A.row_starts) if isinstance(A, Sparse) else (A, None, None)
    return [*entries, *cut, seed, B]


def _from_arrays(fields: Sequence[NDArray | None], shape: Sequence[int]) -> Problem:
    A, cols, starts, *cut, seed, B = fields
    if cols is not None:  # copies, since SciPy may sort in place
        A = scipy.sparse.csr_array(tuple(map(np.array, (A, cols, starts))), tuple(shape))
    return Problem(A, Filter(*(a if a is None else a[()] for a in cut)), seed, B)


def _fill(
    solver: Solver,
    fields: Sequence[NDArray | None],
    outputs: Result,
    shape: tuple[int, ...],
    options: Options,
) -> None:
    """Solve each member of a batch, whose axes come first in every array."""
    batch, dense = outputs.rank.shape, fields[1] is None
    total = math.prod(batch)

    def flat(array: NDArray) -> NDArray:
        own = array.shape[len(batch) :]
        shared = array.shape[: len(batch)] != batch
        return (np.broadcast_to(array, batch + own) if shared else array).reshape(total, *own)

    fields, results = ([a if a is None else flat(a) for a in own] for own in (fields, outputs))
    stacked = total > 1 and dense and is_small(shape) and not options.bounded
    size = max(_STACK // math.prod(shape), 1) if stacked else 1
    with np.errstate(all="ignore"), blas_threads(shape, options.differentiated):
        for start in range(0, total, size):
            part = slice(start, start + size) if stacked else (start, ...)
            problem = _from_arrays([a if a is None else a[part] for a in fields], shape)
            own = [a if a is None else a[part] for a in results]
            found = (
                solver.stacked(problem, options)
                if stacked
                else solver.host(problem, options, own[0])
            )
            for out, array in zip(own, found, strict=True):
                if out is not None and array is not out:
                    out[...] = array


def _called_from_xla(
    solver: Solver, inputs: list[NDArray], outputs: list[NDArray], **static: list
) -> None:
    def restored(arrays: list[NDArray], present: list[bool]) -> list[NDArray | None]:
        return [arrays.pop(0) if own else None for own in present]

    fields, results = restored(inputs, static["fields"]), restored(outputs, static["results"])
    _fill(solver, fields, Result(*results), tuple(static["shape"]), Options(*static["options"]))


def on_host(solver: Solver, problem: Problem, options: Options) -> Result:
    """The direct solve of one matrix or of a batch, in NumPy arrays."""
    A, B, batch, shape = problem.A, problem.B, problem.A.shape[:-2], problem.A.shape[-2:]
    if batch:
        problem = problem._replace(seed=np.broadcast_to(np.asarray(problem.seed), batch))
    fields = [np.asarray(a) if isinstance(a, jax.Array) else a for a in host_arrays(problem)]
    if not batch:
        with np.errstate(all="ignore"), blas_threads(A.shape, options.differentiated):
            result = solver.host(_from_arrays(fields, A.shape), options, None)
        report = {name: np.int32(getattr(result, name)) for name in ("rank", "status", "route")}
        return result._replace(**report, truncated=np.bool_(result.truncated))
    shapes = options.shapes(shape, 0 if B is None else B.shape[-1], A.dtype)
    outputs = jax.tree.map(lambda s: aligned((*batch, *s.shape), s.dtype), shapes)
    _fill(solver, fields, outputs, shape, options)
    return outputs
