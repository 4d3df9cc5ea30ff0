"""Study how fast a method converges on a matrix in a file."""

import argparse
import pathlib

import jax

import sketchjax as sj
from sketchjax._cli.arguments import (
    PROJECTION_METHODS,
    SKETCHES,
    add_input,
    at_least,
    load,
    require_success,
)
from sketchjax._figures import FIGURE_SUFFIXES, pyplot, save
from sketchjax._files import check_output
from sketchjax.rates._model import setting


def configure(parser: argparse.ArgumentParser) -> None:
    add_input(parser)
    add = parser.add_argument
    add("--method", choices=PROJECTION_METHODS, default="satax", help="default: satax")
    add("--sketch", choices=SKETCHES, default="uniform", help="default: uniform")
    add("--size", type=at_least(1), help="the sketch size; default: the root of the dimension")
    add("--chains", type=at_least(16), default=1024, help="default: 1024")
    add("--steps", type=at_least(4), default=300, help="default: 300")
    add("--seed", type=at_least(0), default=0, help="default: 0")
    add("-o", "--output", "--plot", type=pathlib.Path, help="save the plot as .png, .pdf or .svg")


def execute(options: argparse.Namespace) -> None:
    if options.output:
        check_output(options.output, FIGURE_SUFFIXES, options.file)
        pyplot()  # a missing extra should fail before the study, not after it
    A = load(options)
    method = PROJECTION_METHODS[options.method](SKETCHES[options.sketch](options.size))
    require_success(setting(A, method).status)
    key = jax.random.key(options.seed)
    study = sj.rates.study(key, A, method, chains=options.chains, steps=options.steps)
    print(study)
    if options.output:
        save(sj.plots.rate_study(study), options.output)
        print(f"saved {options.output}")
