"""The staged routes on a CPU."""

import functools

import jax


def staged(function):
    """The function as `jax.export` lowers it, which is never a call of the host."""

    @functools.cache
    def program(tree, *types):
        return jax.jit(jax.export.export(jax.jit(function))(*tree.unflatten(types)).call)

    def call(*arguments):
        leaves, tree = jax.tree.flatten(jax.tree.map(jax.numpy.asarray, arguments))
        return program(tree, *(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves))(*arguments)

    return call
