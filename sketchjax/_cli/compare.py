"""Race methods on a matrix in a file: the residual and the error against time and flops."""

import argparse
import pathlib
from collections.abc import Callable
from typing import Any

import jax

import sketchjax as sj
from sketchjax._cli.arguments import (
    PROJECTION_METHODS,
    SKETCHES,
    add_input,
    add_wrappers,
    at_least,
    load,
    wrapped,
)
from sketchjax._files import check_output, write_csv
from sketchjax._operands import as_matrix, require_memory
from sketchjax.plots._figures import FIGURE_SUFFIXES, pyplot, save
from sketchjax.timing import curve, svd_reference

_METHODS: dict[str, Callable[[sj.sketches.Sketch], sj.Method]] = {
    **PROJECTION_METHODS,
    "block-bfgs": sj.BlockBFGS,
    "memory": sj.WithMemory,
    "newton-schulz": lambda _: sj.NewtonSchulz(),
    "newton-schulz-plain": lambda _: sj.NewtonSchulz(plain=True),
    "ns-satax": lambda sketch: sj.Hybrid(sj.SATAX(sketch)),
    "ns-saxas": lambda sketch: sj.Hybrid(sj.SAXAS(sketch)),
    "accelerated-satax": lambda sketch: sj.Accelerated(sj.SATAX(sketch)),
    "accelerated-saxas": lambda sketch: sj.Accelerated(sj.SAXAS(sketch)),
}
_DEFAULT = ["satax", "satax:adaptive", "extended-kaczmarz", "newton-schulz", "memory:gaussian"]
_ROW = "{method:<26}{step:>9}{seconds:>10.3g}{residual:>10.1e}{error:>10.1e}"
_PANELS = ("seconds", "residual"), ("flops", "residual"), ("seconds", "error"), ("step", "error")


def _method_name(text: str) -> str:
    method, _, sketch = text.partition(":")
    if method not in _METHODS or sketch not in ("", *SKETCHES):
        raise argparse.ArgumentTypeError(f"{text!r} is not METHOD or METHOD:SKETCH; see --help")
    return text


def configure(parser: argparse.ArgumentParser) -> None:
    add_input(parser)
    add = parser.add_argument
    add(
        "--methods",
        nargs="+",
        type=_method_name,
        default=_DEFAULT,
        metavar="METHOD[:SKETCH]",
        help=f"default: {' '.join(_DEFAULT)}",
    )
    add("--size", type=at_least(1), help="the sketch size; default: the root of the dimension")
    add("--seconds", type=at_least(0, float), default=2.0, help="for each method; default: 2")
    add("--seed", type=at_least(0), default=0, help="default: 0")
    plot = "compare.png"
    add("-o", "--output", "--plot", type=pathlib.Path, default=plot, help=f"default: {plot}")
    add("--csv", type=pathlib.Path, help="where the data go; default: beside the plot")
    add_wrappers(parser)
    parser.epilog = f"Methods: {', '.join(_METHODS)}. Sketches: {', '.join(SKETCHES)}."


def execute(options: argparse.Namespace) -> None:
    check_output(options.output, FIGURE_SUFFIXES, options.file)
    table = options.csv or options.output.with_suffix(".csv")
    check_output(table, [".csv"], options.file)
    pyplot()  # a missing extra should fail before the race, not after it
    A = as_matrix(load(options))
    require_memory(A.shape, A.dtype, "The SVD of a matrix")
    reference, svd_seconds = svd_reference(A)
    points: list[dict[str, Any]] = []
    print(f"{'method':<26}{'steps':>9}{'seconds':>10}{'residual':>10}{'error':>10}")
    print(f"{'SVD':<26}{'':>9}{svd_seconds:>10.3g}")
    for name in dict.fromkeys(options.methods):
        kind, _, sketch = name.partition(":")
        method = wrapped(_METHODS[kind](SKETCHES[sketch or "uniform"](options.size)), options)
        run = curve(jax.random.key(options.seed), A, method, reference, options.seconds)
        points += [{"method": name} | point for point in run]
        write_csv(table, [*points, {"method": "SVD", "seconds": svd_seconds}])
        print(_ROW.format(**points[-1]))
    save(
        sj.plots.progress(points, {"SVD": svd_seconds}, options.file.name, _PANELS), options.output
    )
    print(f"saved {options.output} and {table}")
