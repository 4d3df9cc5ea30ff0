"""Where a solve runs: at once on the host, or staged as one opaque JAX operation.

As a primitive, the solve is traced only when it is lowered. By then the platform is known, and no
transformation is left that could drop its float64 parts or turn its branches into selects.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from sketchjax._derivative import frozen
from sketchjax._kernels import host, staged
from sketchjax._linalg import is_traced, precise
from sketchjax._linalg.control import varying
from sketchjax._operands import Matrix, Operator, Sparse
from sketchjax._operands.sparse import on_one_device
from sketchjax._pseudoinverse.inverse import Filter
from sketchjax._pseudoinverse.routes import is_small, is_tiny
from sketchjax._pseudoinverse.solve import Options, Result, solve

_solve_p = core.Primitive("sketchjax_solve")
_solve_p.multiple_results = True
with jax.core.eval_context():
    _NO_TRACE = core.get_opaque_trace_state()


def _fits_host(A: Any, others: Any) -> bool:
    """Whether concrete arguments lie in the memory of one CPU device, or would be put there."""
    if isinstance(A, Operator) and not isinstance(A, Sparse):
        return False
    arrays = [leaf for leaf in jax.tree.leaves((A, others)) if isinstance(leaf, jax.Array)]
    devices: set[Any] = {device for array in arrays for device in array.sharding.device_set}
    if isinstance(A, jax.Array | Sparse):
        return [device.platform for device in devices] == ["cpu"]
    return len(devices) <= 1 and jax.default_backend() == "cpu"


def runs_at_once(A: Any, *others: Any) -> bool:
    """Whether this is a direct call that the host should take. Small batches are staged."""
    if core.get_opaque_trace_state() != _NO_TRACE or is_traced((A, others)):
        return False
    if len(A.shape) > 2 and (0 in A.shape or is_small(A.shape[-2:])):
        return False
    return _fits_host(A, others)


def _from_device(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf


def on_host(A: Any, cut: Filter, seed: Any, B: Any, options: Options) -> Result:
    """The solve of one matrix or of a batch, in NumPy arrays."""
    A, seed, B = map(_from_device, (A, seed, B))
    if isinstance(A, Sparse):  # copies, since SciPy may sort in place
        A = scipy.sparse.csr_array(tuple(map(np.array, (A.data, A.cols, A.row_starts))), A.shape)

    def each(A: Any, *others: Any) -> Result:
        if A.ndim == 2:
            return solve(host, A, others[0], np.uint32(seed), others[1], options, True)
        parts = [each(*jax.tree.map(lambda a, i=i: a[i], (A, *others))) for i in range(len(A))]
        return jax.tree.map(lambda *members: np.stack(members), *parts)

    with np.errstate(all="ignore"):
        return each(A, Filter(*(a if a is None else np.asarray(a)[()] for a in cut)), B)


def placed(tree: Any, A: Any) -> Any:
    """Results from the host as JAX arrays, on A's device if it is committed to one."""
    entries = A.data if isinstance(A, Sparse) else A
    return jax.device_put(tree, next(iter(entries.devices())) if on_one_device(entries) else None)


def _arguments(leaves: Any, tree: Any, rest: Any) -> Any:
    return eqx.combine(jax.tree.unflatten(tree, leaves), jax.tree.unflatten(rest[1], rest[0]))


@_solve_p.def_impl
def _run(*leaves: Any, tree: Any, rest: Any, options: Options) -> list[Any]:
    A, cut, seed, B = _arguments(leaves, tree, rest)
    if _fits_host(A, (cut, seed, B)):
        return jax.tree.leaves(placed(on_host(A, cut, seed, B, options), A))
    with jax.disable_jit(False):
        return _compiled(leaves, tree, rest, options)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _compiled(leaves: Any, tree: Any, rest: Any, options: Options) -> list[Any]:
    return _solve_p.bind(*leaves, tree=tree, rest=rest, options=options)


@_solve_p.def_abstract_eval
def _shapes(*leaves: Any, tree: Any, rest: Any, options: Options) -> list[Any]:
    A, _, _, B = _arguments(leaves, tree, rest)
    scalars = [jnp.finfo(A.dtype).dtype, *[np.dtype(np.int32)] * 3]
    pairs = [(shape, A.dtype) for shape in options.shapes(A, B)] + [((), d) for d in scalars]
    # The results lie on the arguments' mesh, and inside shard_map vary as much as any of them.
    like = max(leaves, key=lambda leaf: len(varying([leaf])))
    whole = like.sharding.update(spec=PartitionSpec())
    return [like.update(shape=s, dtype=d, weak_type=False, sharding=whole) for s, d in pairs]


def _lowering(widen: bool) -> Any:
    @precise
    def flat(*leaves: Any, tree: Any, rest: Any, options: Options) -> list[Any]:
        A, cut, seed, B = _arguments(leaves, tree, rest)
        return jax.tree.leaves(solve(staged, A, cut, seed, B, options, widen))

    def lower(*args: Any, **params: Any) -> Any:
        with jax.enable_x64(widen or jax.enable_x64.value), jax.disable_jit(False):
            return mlir.lower_fun(flat)(*args, **params)

    return lower


def _batch(leaves: Any, axes: Any, **params: Any) -> tuple[Any, list[int]]:
    def one(mapped: list[Any]) -> list[Any]:
        parts = [leaf if part is None else part for leaf, part in zip(leaves, mapped, strict=True)]
        return _solve_p.bind(*parts, **params)

    pairs = zip(leaves, axes, strict=True)
    results = lax.map(
        one, [None if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs]
    )
    return results, [0] * len(results)


def _constant(primals: Any, tangents: Any, **params: Any) -> tuple[Any, list[Any]]:
    results = _solve_p.bind(*primals, **params)
    return results, [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]


mlir.register_lowering(_solve_p, _lowering(False))
mlir.register_lowering(_solve_p, _lowering(True), platform="cpu")
batching.primitive_batchers[_solve_p] = _batch
ad.primitive_jvps[_solve_p] = _constant


@eqx.filter_jit
@precise
def _tiny_solve(A: Matrix, cut: Filter, seed: Any, B: Any, options: Options) -> Result:
    return solve(staged, A, cut, seed, B, options, False)


def traced_solve(A: Matrix, cut: Filter, seed: Any, B: Any, options: Options) -> Result:
    """The solve of one matrix under any transformation, with no derivative."""
    arguments = frozen((A, cut, seed, B))
    if is_tiny(A.shape, options.hermitian) and options.max_rank is None and not options.iterate:
        return _tiny_solve(*arguments, options)  # with no choice to make, a batch goes at once
    arrays, others = eqx.partition(arguments, eqx.is_array)
    (leaves, tree), (rest, rest_tree) = jax.tree.flatten(arrays), jax.tree.flatten(others)
    *value, scale, rank, status, route = _solve_p.bind(
        *map(jnp.asarray, leaves), tree=tree, rest=(tuple(rest), rest_tree), options=options
    )
    return Result(tuple(value), scale, rank, status, route)


@functools.partial(jax.jit, static_argnums=(0, 3))  # a tenth of filter_jit's cost for each call
def _batched(function: Callable[..., Any], arrays: tuple, seed: Any, options: Options) -> Any:
    def one(A: Any, cut: Any, B: Any) -> Any:
        return function(A, cut, seed, B, options)

    for _ in arrays[0].shape[:-2]:
        one = jax.vmap(one)
    return one(*arrays)


def for_each(
    function: Callable[..., Any], A: Matrix, cut: Any, seed: Any, B: Any, options: Options
) -> Any:
    """function(A, cut, seed, B, options), for each matrix of a batch."""
    if A.ndim == 2:
        return function(A, cut, seed, B, options)
    return _batched(function, (A, cut, B), seed, options)
