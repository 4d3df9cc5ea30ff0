"""Curvature matrices, known through their products with vectors."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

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


def _linearized(function: Callable[[PyTree], PyTree], params: PyTree) -> tuple[PyTree, Product]:
    arrays, rest = eqx.partition(params, eqx.is_inexact_array)
    return jax.linearize(lambda arrays: function(eqx.combine(arrays, rest)), arrays)


def _pulled_back(
    function: Callable[[PyTree], PyTree], middle: Callable[[PyTree], Product]
) -> Callable[[PyTree], Product]:
    """params ↦ JᵀMJ, for the Jacobian J of `function` and M = middle(function(params))."""

    def linearize(params: PyTree) -> Product:
        outputs, forward = _linearized(function, params)
        backward = jax.linear_transpose(forward, eqx.filter(params, eqx.is_inexact_array))
        weigh = middle(outputs)
        return lambda v: backward(weigh(forward(v)))[0]

    return linearize


def hessian(loss: Callable[[PyTree], Float[Array, ""]]) -> Curvature:
    """The Hessian of loss(params). Where it is negative, the optimiser uses its magnitude."""
    return Curvature(loss, lambda params: _linearized(eqx.filter_grad(loss), params)[1])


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
