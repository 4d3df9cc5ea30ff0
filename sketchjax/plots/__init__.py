"""Figures for rate studies. They need matplotlib, which the `plot` extra installs."""

from sketchjax.plots._rates import rate_study, rate_sweep

__all__ = ["rate_study", "rate_sweep"]
