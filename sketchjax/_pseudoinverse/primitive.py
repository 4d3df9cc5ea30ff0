"""The solve as one JAX primitive with two lowerings: a call of the host's routes, or staged ones.

It is traced only when it is lowered. By then the platform is known, and every `vmap` has added its
axis. Its results have no derivative; `derivative` gives them one.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree
from numpy.typing import NDArray

from sketchjax._autodiff import frozen
from sketchjax._linalg import AnyArray, ffi, is_traced, precise
from sketchjax._linalg.batches import abstract_result, batch_shape, in_groups, with_batch_axis
from sketchjax._operands import Operator, Sparse
from sketchjax._operands.sparse import on_one_device
from sketchjax._pseudoinverse.host.kernels.blas import aligned
from sketchjax._pseudoinverse.host.kernels.threads import blas_threads
from sketchjax._pseudoinverse.problem import (
    AnyMatrix,
    Filter,
    Options,
    Problem,
    Result,
    is_small,
    is_trivial,
)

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


def _fits_host(A: AnyMatrix, others: PyTree) -> bool:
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
    return _fits_host(A, others)


def placed(tree: _T, A: AnyMatrix) -> _T:
    """Results from the host as JAX arrays, on A's device if it is committed to one."""
    entries = A.data if isinstance(A, Sparse) else A
    return jax.device_put(tree, next(iter(entries.devices())) if on_one_device(entries) else None)


def _fields(problem: Problem) -> list[Array | None]:
    """The arrays that the host reads."""
    A, cut, seed, B = problem
    entries = (A.data, A.cols, A.row_starts) if isinstance(A, Sparse) else (A, None, None)
    return [*entries, *cut, seed, B]


def _from_fields(fields: Sequence[NDArray | None], shape: Sequence[int]) -> Problem:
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
            problem = _from_fields([a if a is None else a[part] for a in fields], shape)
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
    A, B = problem.A, problem.B
    fields = [np.asarray(a) if isinstance(a, jax.Array) else a for a in _fields(problem)]
    if A.ndim == 2:
        with np.errstate(all="ignore"), blas_threads(A.shape, options.differentiated):
            result = solver.host(_from_fields(fields, A.shape), options, None)
        report = {name: np.int32(getattr(result, name)) for name in ("rank", "status", "route")}
        return result._replace(**report, truncated=np.bool_(result.truncated))
    batch, shape = A.shape[:-2], A.shape[-2:]
    fields[-2] = np.broadcast_to(np.asarray(problem.seed), batch)
    shapes = options.shapes(shape, 0 if B is None else B.shape[-1], A.dtype)
    outputs = jax.tree.map(lambda s: aligned((*batch, *s.shape), s.dtype), shapes)
    _fill(solver, fields, outputs, shape, options)
    return outputs


class _Call(NamedTuple):
    """The primitive's parameter. Its operands are a problem's arrays, with `depth` batch axes."""

    solver: Solver
    options: Options
    shape: tuple[int, int]
    tree: jax.tree_util.PyTreeDef
    others: tuple  # the leaves that are not arrays, with None for those that are
    depth: int = 0

    def problem(self, arrays: Sequence[AnyArray]) -> Problem:
        given = iter(arrays)
        return jax.tree.unflatten(self.tree, [next(given) if x is None else x for x in self.others])

    def shapes(self, arrays: Sequence[AnyArray]) -> Result:
        A, _, _, B = self.problem(arrays)
        columns = 0 if B is None else B.shape[-1]
        shapes = self.options.shapes(self.shape, columns, A.dtype)
        batch = batch_shape(arrays, self.depth)
        return jax.tree.map(lambda s: jax.ShapeDtypeStruct((*batch, *s.shape), s.dtype), shapes)


_solve_p = core.Primitive("sketchjax_solve")
_solve_p.multiple_results = True


def traced_solve(solver: Solver, problem: Problem, options: Options) -> Result:
    """The solve of one matrix under any transformation."""
    leaves, tree = jax.tree.flatten(frozen(problem))
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    arrays = [jnp.asarray(leaf) for leaf in leaves if eqx.is_array(leaf)]
    call = _Call(solver, options, problem.A.shape, tree, others)
    results = _solve_p.bind(*arrays, call=call)
    return jax.tree.unflatten(jax.tree.structure(call.shapes(arrays)), results)


@_solve_p.def_impl
def _run(*arrays: Array, call: _Call) -> list[Array]:
    problem = call.problem(arrays)
    if not call.depth and _fits_host(problem.A, problem[1:]):
        return jax.tree.leaves(placed(on_host(call.solver, problem, call.options), problem.A))
    with jax.disable_jit(False):
        return _compiled(arrays, call)


@functools.partial(jax.jit, static_argnums=1)
def _compiled(arrays: Sequence[Array], call: _Call) -> list[Array]:
    return _solve_p.bind(*arrays, call=call)


@_solve_p.def_abstract_eval
def _shapes(*arrays: jax.core.ShapedArray, call: _Call) -> list[jax.core.ShapedArray]:
    return [abstract_result(arrays, s.shape, s.dtype) for s in jax.tree.leaves(call.shapes(arrays))]


@precise
def _staged(*arrays: Array, call: _Call) -> list[Array]:
    def one(*arrays: Array) -> list[Array]:
        return jax.tree.leaves(call.solver.staged(call.problem(arrays), options))

    options = call.options._replace(members=math.prod(batch_shape(arrays, call.depth)))
    # A large matrix is worth its own branches and loops, which `vmap` would flatten.
    together = is_small(call.shape) and not call.options.bounded
    with jax.disable_jit(False):
        return in_groups(one, arrays, call.depth, math.inf if together else 1)


def _hosted(*arrays: Array, call: _Call) -> Sequence[Array]:
    fields, shapes = _fields(call.problem(arrays)), call.shapes(arrays)
    return ffi.call(
        call.solver.name,
        jax.tree.leaves(fields),
        jax.tree.leaves(shapes),
        fields=[field is not None for field in fields],
        results=[shape is not None for shape in shapes],
        shape=call.shape,
        options=call.options._replace(review=False),
    )


def _is_on_one_device(module: mlir.ModuleContext) -> bool:
    """Inside `shard_map` a program has a mesh, and otherwise a number of devices."""
    axes = module.axis_context
    if hasattr(axes, "manual_axes") and hasattr(axes, "mesh"):
        return set(axes.mesh.axis_names) == set(axes.manual_axes)
    return getattr(axes, "num_devices", None) == 1


def _lower(context: mlir.LoweringRuleContext, *operands: object, call: _Call) -> Sequence:
    sharded = not (call.depth or _is_on_one_device(context.module_context))
    call = call._replace(options=call.options._replace(sharded=sharded))
    return mlir.lower_fun(_staged)(context, *operands, call=call)


def _lower_for_cpu(context: mlir.LoweringRuleContext, *operands: object, call: _Call) -> Sequence:
    arrays: Sequence[AnyArray] = context.avals_in
    hosted = (
        _is_on_one_device(context.module_context)
        and ffi.is_available()
        and not context.module_context.lowering_parameters.for_export  # it must stand alone
        and call.options.width > 0
        and not is_trivial(call.shape, math.prod(batch_shape(arrays, call.depth)))
        and host_reads(call.problem(arrays).A)
    )
    return (mlir.lower_fun(_hosted) if hosted else _lower)(context, *operands, call=call)


def _batch(arrays: Sequence[Array], axes: Sequence[int | None], *, call: _Call) -> tuple:
    B = call.problem(arrays).B
    if B is None or call.options.iterate or any(axis is not None for axis in axes[:-1]):
        own = call._replace(depth=call.depth + 1)
        results = _solve_p.bind(*with_batch_axis(arrays, axes), call=own)
        return results, [0] * len(results)
    # Only the right-hand sides vary, so they become more columns of one solve.
    B = jnp.moveaxis(B, axes[-1] or 0, -1)
    x, *others = _solve_p.bind(*arrays[:-1], B.reshape(*B.shape[:-2], -1), call=call)
    return [x.reshape(*x.shape[:-1], *B.shape[-2:]), *others], [x.ndim, *[None] * len(others)]


def _constant(primals: Sequence[Array], _: Sequence[Array], *, call: _Call) -> tuple:
    results = _solve_p.bind(*primals, call=call)
    return results, [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]


mlir.register_lowering(_solve_p, _lower)  # type: ignore[arg-type]
mlir.register_lowering(_solve_p, _lower_for_cpu, platform="cpu")  # type: ignore[arg-type]
batching.primitive_batchers[_solve_p] = _batch
ad.primitive_jvps[_solve_p] = _constant
