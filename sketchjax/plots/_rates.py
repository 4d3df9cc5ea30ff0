"""A rate study and a sweep, drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np

from sketchjax._figures import pyplot
from sketchjax.rates import Study, Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def rate_study(study: Study, ax: "Axes | None" = None) -> "Figure":
    """The quantile band, median and mean of the runs, beside the exact curve and ρᵏ.

    Args:
        study: From `rates.study`.
        ax: Where to draw; a new figure by default.
    """
    axes: Any = ax or pyplot().subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    runs, trusted = study.trajectories, int(study.trajectories.trusted_steps)
    mean, quantiles = np.asarray(runs.mean), np.asarray(runs.quantiles)
    k = np.arange(len(mean))
    axes.fill_between(
        k, quantiles[0], quantiles[-1], color="C0", alpha=0.2, lw=0, label="5% to 95% of runs"
    )
    axes.plot(k, quantiles[2], color="C0", lw=1, label="median run")
    axes.plot(k[: trusted + 1], mean[: trusted + 1], color="C1", lw=2.5, label="mean of runs")
    if runs.warning:
        axes.plot(
            k[trusted:], mean[trusted:], color="C1", lw=1.5, ls=":", label="mean, untrustworthy"
        )
    if study.exact is not None:
        label = f"exact mean, rate {study.exact.rho:.5g}"
        axes.plot(k, study.exact.curve, color="black", lw=1, label=label)
    if study.bound is not None:
        rho = float((study.bound.symmetric or study.bound).rho)
        axes.plot(
            k, mean[0] * rho**k, color="C3", ls="--", label=rf"bound $\rho^k$, $\rho$ = {rho:.5g}"
        )
    axes.set(yscale="log", xlabel="step $k$", ylabel=r"$\|X_k - A^+\|_F^2$", title=study.title)
    shown = quantiles[quantiles > 0]
    if shown.size:
        axes.set_ylim(bottom=max(shown.min() / 2, shown.max() * 1e-34))
    axes.legend(frameon=False, fontsize="small")
    return axes.figure


def rate_sweep(sweep: Sweep) -> "Figure":
    """The rate against the sketch size, per step and per flop, from `rates.sweep`."""
    figure, panels = pyplot().subplots(1, 2, figsize=(8.5, 3.4), layout="constrained")
    labels = r"gap per step, $1 - \rho$", r"$-\log\rho$ per flop"
    for ax, values, label in zip(panels, (sweep.gap, sweep.per_flop), labels, strict=True):
        for name, row in zip(sweep.sketches, np.asarray(values), strict=True):
            ax.plot(sweep.sizes, row, marker="o", label=name)
        ax.set(yscale="log", xlabel=r"sketch size $\tau$", ylabel=label, xticks=sweep.sizes)
    panels[0].legend(frameon=False)
    return figure
