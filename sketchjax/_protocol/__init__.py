"""What a method is, and what it converges to."""

from sketchjax._protocol.checks import definite_status, not_hermitian
from sketchjax._protocol.method import (
    Limit,
    Method,
    MethodLike,
    as_iterate,
    as_method,
    goal_of,
    is_built_in,
    owner,
    safe_start,
    stepping,
)
from sketchjax._protocol.optional import MomentumForm, Systems
from sketchjax._protocol.phases import Phases, phases_of
from sketchjax._protocol.sketched import (
    Bases,
    SketchAndProject,
    Sketched,
    as_sketch,
    draws_one_index,
    is_adaptive,
    sketched_side,
    typical_draw,
)
from sketchjax._protocol.wrapper import Wrapper
