"""Solve the least-squares problem Ax = b, for A and b in files."""

import argparse
import math
import pathlib
import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from tqdm import tqdm

import sketchjax as sj
from sketchjax._cli import row_sources
from sketchjax._cli.arguments import add_input, at_least, checked_matrix, require_success
from sketchjax._cli.row_sources import Part, Rows
from sketchjax._files import MATRIX_SUFFIXES, check_output, write_matrix
from sketchjax._files.blocks import estimated_shape
from sketchjax._least_squares.plain import Fit

_SHOWN = 30  # rows of the solution


def configure(parser: argparse.ArgumentParser) -> None:
    add_input(parser, gram=False)
    add = parser.add_argument
    add("more", nargs="*", type=pathlib.Path, metavar="b", help="b, and further pairs of A and b")
    add("--stack", action="store_true", help="each file holds rows of both A and b")
    add("--column", metavar="NAME", help="the column of a table, b's or else A's, that holds b")
    add("--b-name", metavar="NAME", help="the array to take from b's .npz or .mat file")
    add("--b-skip-rows", type=at_least(0), metavar="N", help="as --skip-rows, for b's table")
    add("--rtol", type=at_least(0, float), help="the singular-value cut-off, relative to σ₁")
    add("--atol", type=at_least(0, float), default=0, help="the absolute part of the cut-off")
    add("--damping", type=at_least(0, float), default=0, help="λ, the weight of ‖x‖²")
    add("--rank", type=at_least(0), help="keep at most this many singular values")
    add("--penalty", nargs="+", type=at_least(0, float), metavar="P", help="λ's weight by column")
    add("--skip-missing", action="store_true", help="fit each column of b on the rows that it has")
    add("--equilibrate", action="store_true", help="scale A's columns to norm 1 first")
    add("-o", "--output", type=pathlib.Path, help="save the solution as .npy, .mtx or .csv")


def _checked(rows: Rows, options: argparse.Namespace) -> tuple[Rows, np.ndarray | None]:
    """(Finite rows in the precision asked for, where b has values if some may be missing)."""
    where = ~np.isnan(rows.b) if options.skip_missing else None
    A = checked_matrix(rows.A, rows.part.A, options.float32)
    b = rows.b if where is None else np.where(where, rows.b, 0)
    b = checked_matrix(b, rows.part.b or rows.part.A, options.float32)
    return rows._replace(A=A, b=b), where


class _Solved(NamedTuple):
    fit: Fit
    shape: tuple[int, int]
    names: list[str] | None
    size: float  # of b


def _length(values: np.ndarray) -> float:
    return float(np.hypot.reduce(np.abs(values).ravel(), dtype=float))


def _at_once(options: argparse.Namespace, part: Part, settings: dict) -> _Solved:
    (A, b, names, _), where = _checked(row_sources.whole(options, part), options)
    return _Solved(sj.lstsq(A, b, where=where, **settings), A.shape, names, _length(b))


def _by_blocks(options: argparse.Namespace, blocks: Iterator[Rows], settings: dict) -> _Solved:
    """With missing values, each column of b has a fit of its own."""
    fits: list[sj.RunningFit] = []
    m, size = 0, 0.0
    for rows in blocks:
        (A, b, names, _), where = _checked(rows, options)
        apart = where is not None and b.ndim == 2
        sides = (
            list(zip(b.T, where.T, strict=True)) if where is not None and apart else [(b, where)]
        )
        fits = fits or [sj.RunningFit(A[:0], own[:0]) for own, _ in sides]
        added = [fit.add(A, *own) for fit, own in zip(fits, sides, strict=True)]
        fits, m, size = jax.block_until_ready(added), m + len(A), math.hypot(size, _length(b))
    found: list = [fit.solve(**settings) for fit in fits]
    fit = jax.tree.map(lambda *each: np.stack(each, -1), *found) if apart else found[0]
    return _Solved(fit, (m, A.shape[1]), names, size)


def _is_large(part: Part, options: argparse.Namespace) -> bool:
    """Whether A is a large file of many more rows than columns, in a format that streams."""
    shape = estimated_shape(part.A, row_sources.table_options_for(options, part)[0])
    return shape is not None and shape[0] > 2 * shape[1]


def _solved(options: argparse.Namespace, parts: list[Part]) -> _Solved:
    passed = "rtol", "atol", "damping", "equilibrate", "rank", "penalty"
    settings = {name: getattr(options, name) for name in passed} | {"full_output": True}
    if len(parts) == 1 and not _is_large(parts[0], options):
        return _at_once(options, parts[0], settings)
    total = sum(file.stat().st_size for part in parts for file in part if file and file.exists())
    with tqdm(total=total, unit="B", unit_scale=True, disable=None, leave=False) as bar:
        return _by_blocks(options, row_sources.in_blocks(options, parts, bar.update), settings)


def execute(options: argparse.Namespace) -> None:
    for source in [options.file, *options.more] if options.output else []:
        check_output(options.output, MATRIX_SUFFIXES, source)
    start = time.perf_counter()
    fit, shape, names, size = _solved(options, row_sources.parts_of(options))
    x, elapsed = np.asarray(fit.value), time.perf_counter() - start
    require_success(np.max(fit.status))
    require_success(sj.Status.success if np.isfinite(x).all() else sj.Status.diverged)
    print(f"shape      {shape[0]} x {shape[1]}, {x.dtype}")
    ranks = (str(rank) if rank >= 0 else "not computed" for rank in np.unique(fit.rank))
    print("rank      ", ", ".join(ranks))
    print("route     ", ", ".join(sj.Route(route).name for route in np.unique(fit.route)))
    print(f"residual   {_length(np.asarray(fit.residual)):.6g}, of {size:.6g} in b")
    print(f"time       {elapsed:.3f} s")
    if options.output:
        write_matrix(
            options.output, x.reshape(len(x), -1) if options.output.suffix != ".npy" else x
        )
        print(f"saved      {options.output}")
        return
    labels = (names or [f"x[{j}]" for j in range(min(len(x), _SHOWN))])[:_SHOWN]
    print("solution")
    for label, row in zip(labels, x.reshape(len(x), -1), strict=False):
        print(f"  {label:<{max(map(len, labels))}} ", *(f"{value: .10g}" for value in row))
    if len(x) > _SHOWN:
        print(f"  and {len(x) - _SHOWN} more; -o saves them all")
