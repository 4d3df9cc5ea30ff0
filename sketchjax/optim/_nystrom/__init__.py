"""The Nyström preconditioner, and its two ways to a factor F with A ≈ F*F."""

from sketchjax.optim._nystrom.preconditioner import Nystrom

__all__ = ["Nystrom"]
