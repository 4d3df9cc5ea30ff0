"""Casting, scaling, stopping and status, once for all methods."""

from sketchjax._drivers.problem import Solution
from sketchjax._drivers.scan import run
from sketchjax._drivers.steps import satax_step, saxas_step
from sketchjax._drivers.until import converge

__all__ = ["Solution", "converge", "run", "satax_step", "saxas_step"]
