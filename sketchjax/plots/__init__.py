"""Figures for rate studies and races. They need matplotlib, which the `plot` extra installs."""

from sketchjax.plots._figures import save
from sketchjax.plots._progress import progress
from sketchjax.plots._rates import rate_studies, rate_study, rate_sweep, spectrum

__all__ = ["progress", "rate_studies", "rate_study", "rate_sweep", "save", "spectrum"]
