"""Timed runs, as `sketchjax compare` makes them. `plots.progress` draws them."""

from sketchjax.timing._curves import curve, svd_reference, warm_time

__all__ = ["curve", "svd_reference", "warm_time"]
