"""Several methods' progress against time and flops."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sketchjax.plots._figures import pyplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LABELS = {
    "residual": r"$\|AXA - A\| \,/\, \|A\|$",
    "residual_to_initial": "residual / initial residual",
    "error": r"$\|X - A^+\| \,/\, \|A^+\|$",
}


def progress(
    points: Sequence[Mapping[str, Any]],
    marks: Mapping[str, float],
    title: str,
    panels: Sequence[tuple[str, str]],
) -> "Figure":
    """Curves from `timing.curve`, on logarithmic axes.

    Args:
        points: Their points, each with a further entry "method" that names its line.
        marks: Times to mark, by name.
        title: Of the figure.
        panels: Pairs of entries to plot, such as ("seconds", "error").
    """
    figure, axes = pyplot().subplots(
        1, len(panels), figsize=(3.6 * len(panels), 3.8), layout="constrained", squeeze=False
    )
    for ax, (x, y) in zip(axes[0], panels, strict=True):
        for name in dict.fromkeys(point["method"] for point in points):
            line = np.array(
                [(p[x], p[y]) for p in points if p["method"] == name and p["step"]], float
            )
            ax.plot(*line.reshape(-1, 2).T, label=name, marker=".", markersize=3)
        for (name, when), style in zip(marks.items(), itertools.cycle(["--", ":"])):
            if x == "seconds":
                ax.axvline(when, color="black", ls=style, lw=1, label=f"{name}, {when:.2g} s")
        ax.set(xscale="log", yscale="log", xlabel=x, ylabel=_LABELS[y])
        firsts = [p[y] for p in points if p["step"] <= 1 and math.isfinite(p[y])]
        ax.set_ylim(top=min(ax.get_ylim()[1], 100 * max([1.0, *firsts])))
    handles, labels = axes[0, 0].get_legend_handles_labels()
    columns = min(len(labels), 2 * len(panels))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    figure.suptitle(title)
    return figure
