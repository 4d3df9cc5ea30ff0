"""What a method is, and what it converges to."""

from sketchjax._protocol.checks import definite_status, not_hermitian
from sketchjax._protocol.method import (
    Method,
    as_iterate,
    as_method,
    goal_of,
    owner,
    safe_start,
    stepping,
)
from sketchjax._protocol.sketched import (
    Bases,
    SketchAndProject,
    Sketched,
    as_sketch,
    is_adaptive,
    sketched_side,
    typical_draw,
)
from sketchjax._protocol.wrapper import Wrapper

__all__ = [
    "Bases",
    "Method",
    "SketchAndProject",
    "Sketched",
    "Wrapper",
    "as_iterate",
    "as_method",
    "as_sketch",
    "definite_status",
    "goal_of",
    "is_adaptive",
    "not_hermitian",
    "owner",
    "safe_start",
    "sketched_side",
    "stepping",
    "typical_draw",
]
