"""Preconditioning inside training loops: optax transformations, and a preconditioner as state."""

from sketchjax.optim._curvature import Curvature, fisher, gauss_newton, hessian
from sketchjax.optim._forms import Dense, LowRank
from sketchjax.optim._preconditioner import Preconditioner
from sketchjax.optim._transform import CurvatureState, scale_by_curvature, sketched_newton

__all__ = [
    "Curvature",
    "CurvatureState",
    "Dense",
    "LowRank",
    "Preconditioner",
    "fisher",
    "gauss_newton",
    "hessian",
    "scale_by_curvature",
    "sketched_newton",
]
