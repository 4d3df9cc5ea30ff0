"""The four Penrose conditions, measured on random vectors."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from sketchjax._linalg.basics import AnyArray, adjoint, norm, safe_divide
from sketchjax._linalg.probes import probes


def penrose_residuals(
    X: AnyArray, A: AnyArray, seed: ArrayLike, count: int = 8
) -> list[Float[Array, ""]]:
    """Estimates of AXA − A, XAX − X, (AX)* − AX and (XA)* − XA, each relative to its last term.

    X and A need only support `@` on both sides, and must be of safe scale.
    """
    U, V = (probes(seed + i, (size, count), A.dtype) for i, size in enumerate(A.shape))
    XU = X @ U
    images = A @ jnp.concatenate([XU, V], axis=1)
    (AXU, AV), (XAXU, XAV) = jnp.split(images, 2, axis=1), jnp.split(X @ images, 2, axis=1)
    pairs = [
        (A @ XAV, AV),
        (XAXU, XU),
        (adjoint((adjoint(U) @ A) @ X), AXU),
        (adjoint((adjoint(V) @ X) @ A), XAV),
    ]
    return [safe_divide(norm(found - wanted), norm(wanted)) for found, wanted in pairs]
