"""The solve as one JAX primitive with two lowerings: a call of the host's routes, or staged ones.

It is traced only when it is lowered. By then the platform is known, and every `vmap` has added its
axis. Its results have no derivative; `derivative` gives them one.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from sketchjax._linalg import ffi, frozen, precise
from sketchjax._linalg.batches import abstract_result, batch_shape, in_groups, with_batch_axis
from sketchjax._pseudoinverse.host_call import (
    Solver,
    fits_host,
    host_arrays,
    host_reads,
    on_host,
    placed,
)
from sketchjax._pseudoinverse.problem import Leaf, Options, Problem, Result, is_small, is_trivial


class _Call(NamedTuple):
    """The primitive's parameter. Its operands are a problem's arrays, with `depth` batch axes."""

    solver: Solver
    options: Options
    shape: tuple[int, int]
    tree: jax.tree_util.PyTreeDef
    others: tuple  # the leaves that are not arrays, with None for those that are
    depth: int = 0

    def problem(self, arrays: Sequence[Leaf]) -> Problem:
        given = iter(arrays)
        return jax.tree.unflatten(self.tree, [next(given) if x is None else x for x in self.others])

    def shapes(self, arrays: Sequence[Leaf]) -> Result:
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
    if not call.depth and fits_host(problem.A, problem[1:]):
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
    fields, shapes = host_arrays(call.problem(arrays)), call.shapes(arrays)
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
    arrays: Sequence[Leaf] = context.avals_in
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
