"""Curvature matrices, known through their products with vectors."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from sketchjax._operands.closures import equations

Product = Callable[[PyTree], PyTree]


class Curvature(eqx.Module):
    """A loss with a symmetric matrix that models its curvature.

    `hessian`, `gauss_newton` and `fisher` make the usual ones.

    Attributes:
        loss: params ↦ a scalar. Adaptive damping compares its change with the model's.
        linearize: params ↦ (v ↦ Cv), where v is a pytree like the floating arrays of params.
    """

    loss: Callable[[PyTree], Float[Array, ""]]
    linearize: Callable[[PyTree], Product]


def _on_arrays(function: Callable[[PyTree], PyTree], params: PyTree) -> tuple[Callable, PyTree]:
    arrays, rest = eqx.partition(params, eqx.is_inexact_array)
    return lambda arrays: function(eqx.combine(arrays, rest)), arrays


def _reverse_only(function: Callable[[PyTree], PyTree], arrays: PyTree) -> bool:
    """Whether a `custom_vjp` rules out forward mode, which is otherwise the cheaper."""
    found = equations(jax.make_jaxpr(function)(arrays).jaxpr.eqns)
    return any(eqn.primitive.name.startswith("custom_vjp") for eqn in found)


def _pulled_back(
    function: Callable[[PyTree], PyTree], middle: Callable[[PyTree], Product]
) -> Callable[[PyTree], Product]:
    """params ↦ JᵀMJ, for the Jacobian J of `function` and M = middle(function(params))."""

    def linearize(params: PyTree) -> Product:
        own, arrays = _on_arrays(function, params)
        if _reverse_only(own, arrays):
            outputs, backward = jax.vjp(own, arrays)
            twice = jax.vjp(backward, jax.tree.map(jnp.zeros_like, outputs))[1]
            weigh = middle(outputs)
            return lambda v: backward(weigh(twice((v,))[0]))[0]
        outputs, forward = jax.linearize(own, arrays)
        transposed, weigh = jax.linear_transpose(forward, arrays), middle(outputs)
        return lambda v: transposed(weigh(forward(v)))[0]

    return linearize


def hessian(loss: Callable[[PyTree], Float[Array, ""]]) -> Curvature:
    """The Hessian of loss(params). Where it is negative, the optimiser uses its magnitude."""

    def linearize(params: PyTree) -> Product:
        own, arrays = _on_arrays(loss, params)
        if not _reverse_only(own, arrays):
            return jax.linearize(jax.grad(own), arrays)[1]
        backward = jax.vjp(jax.grad(own), arrays)[1]
        return lambda v: backward(v)[0]

    return Curvature(loss, linearize)


def _half_squares(residuals: PyTree) -> Float[Array, ""]:
    return jnp.stack([jnp.sum(leaf**2) for leaf in jax.tree.leaves(residuals)]).sum() / 2


def gauss_newton(
    model: Callable[[PyTree], PyTree], loss: Callable[[PyTree], Float[Array, ""]] | None = None
) -> Curvature:
    """JᵀHJ for loss(model(params)), with J the model's Jacobian and H the loss's Hessian.

    For the negative log-likelihood of logits or of a Gaussian mean, this is the Fisher matrix.

    Args:
        model: params ↦ outputs, any pytree.
        loss: A convex function of the outputs. By default half their sum of squares, for a
            model that returns residuals.
    """
    outer = hessian(loss or _half_squares)
    return Curvature(lambda params: outer.loss(model(params)), _pulled_back(model, outer.linearize))


def fisher(losses: Callable[[PyTree], Float[Array, " examples"]]) -> Curvature:
    """The mean of ggᵀ over the gradients g of losses(params), one for each example.

    With the data's labels this is the empirical Fisher matrix; with labels drawn from the model
    it is a sample of the true one. The loss is the mean of `losses`.
    """
    return Curvature(
        lambda params: jnp.mean(losses(params)),
        _pulled_back(losses, lambda values: lambda u: u / values.size),
    )


class PerExample(Curvature):
    """What `per_example` returns: a Gauss-Newton matrix that keeps its examples apart."""

    residual: Callable[[PyTree, PyTree], PyTree]
    examples: PyTree


def per_example(residual: Callable[[PyTree, PyTree], PyTree], examples: PyTree) -> Curvature:
    """The Gauss-Newton matrix of the loss ½Σr² over a batch, as `kaczmarz_newton` needs it.

    Args:
        residual: (params, example) ↦ a number, or any pytree of arrays.
        examples: A pytree of arrays whose first axis runs over the batch.
    """
    examples = jax.tree.map(jnp.asarray, examples)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(examples)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            "examples must hold arrays with one non-empty first axis, the batch; got shapes "
            f"{[leaf.shape for leaf in jax.tree.leaves(examples)]}."
        )
    whole = gauss_newton(lambda params: jax.vmap(lambda one: residual(params, one))(examples))
    return PerExample(whole.loss, whole.linearize, residual, examples)
