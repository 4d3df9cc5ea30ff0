"""Casting, scaling, stopping and status, once for all methods."""

from sketchjax._drivers.fixed_steps import run
from sketchjax._drivers.set_up import Solution
from sketchjax._drivers.single_steps import satax_step, saxas_step
from sketchjax._drivers.to_tolerance import converge
