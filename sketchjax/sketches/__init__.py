"""Distributions of the n×τ sketch S. Any of them combines with any method.

A size of `None` means τ = ⌈√n⌉.
"""

from sketchjax.sketches._base import Sketch
from sketchjax.sketches._coordinates import Adaptive, Uniform, Weighted, WithReplacement
from sketchjax.sketches._matrices import Finite, Gaussian, SparseSign

__all__ = [
    "Adaptive",
    "Finite",
    "Gaussian",
    "Sketch",
    "SparseSign",
    "Uniform",
    "Weighted",
    "WithReplacement",
]
