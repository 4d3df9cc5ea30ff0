"""Study how fast a method converges on a matrix in a file."""

import argparse
import pathlib

import jax
import numpy as np

import sketchjax as sj
from sketchjax._cli.arguments import (
    PROJECTION_METHODS,
    SKETCHES,
    add_input,
    at_least,
    load,
    require_success,
)
from sketchjax._files import check_output
from sketchjax.plots._figures import FIGURE_SUFFIXES, pyplot, save
from sketchjax.rates._arrays import in_precision
from sketchjax.rates._lifted import subject_of
from sketchjax.rates._setting import setting
from sketchjax.rates._study import HEADER, parts_of, rows_of, title_of

_WIDTHS = 15, 12, 10, 22, 13, 0


def configure(parser: argparse.ArgumentParser) -> None:
    add_input(parser)
    add = parser.add_argument
    add("--method", choices=PROJECTION_METHODS, default="satax", help="default: satax")
    add("--sketch", choices=SKETCHES, default="uniform", help="default: uniform")
    add("--size", type=at_least(1), help="the sketch size; default: the root of the dimension")
    add("--chains", type=at_least(16), help="default: 64 to 1024, as the size allows")
    add("--steps", type=at_least(4), default=300, help="default: 300")
    add("--seed", type=at_least(0), default=0, help="default: 0")
    add("-o", "--output", "--plot", type=pathlib.Path, help="save the plot as .png, .pdf or .svg")


def _show(row: list[str]) -> None:
    print("  ".join(map(str.ljust, row, _WIDTHS)).rstrip(), flush=True)


def execute(options: argparse.Namespace) -> None:
    if options.output:
        check_output(options.output, FIGURE_SUFFIXES, options.file)
        pyplot()  # a missing extra should fail before the study, not after it
    A = load(options)
    method = PROJECTION_METHODS[options.method](SKETCHES[options.sketch](options.size))
    s, parts = setting(A, method), []
    require_success(s.status)
    print(title_of(s))
    _show(HEADER)
    sizes = options.chains, options.steps, None, None
    with np.errstate(all="ignore"):
        for part in parts_of(s, subject_of(s), jax.random.key(options.seed), None, *sizes):
            parts.append(in_precision(part, s.dtype))
            for row in rows_of(parts[-1]):
                _show(row)
    study = sj.rates.Study(title_of(s), *parts)
    for note in study._table()[2]:
        print(note)
    if options.output:
        save(sj.plots.rate_study(study), options.output)
        print(f"saved {options.output}")
