"""Loading matplotlib on demand, and saving figures."""

import os
import pathlib
from types import ModuleType
from typing import TYPE_CHECKING

from sketchjax._files import atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


def pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install sketchjax with its 'plot' extra: "
            "pip install '.[plot]' in a clone."
        ) from error
    return plt


def save(figure: "Figure", path: str | os.PathLike) -> None:
    """Write a figure atomically, in the format that the suffix names, and close it."""
    with atomically(path) as stream:
        figure.savefig(stream, format=pathlib.Path(path).suffix[1:].lower(), dpi=120)
    pyplot().close(figure)
