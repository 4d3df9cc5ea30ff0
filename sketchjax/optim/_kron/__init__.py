"""A drop-in for Adam with a sketched preconditioner on each side of each weight."""

from sketchjax.optim._kron.state import KronState
from sketchjax.optim._kron.transform import sketched_kron

__all__ = ["KronState", "sketched_kron"]
