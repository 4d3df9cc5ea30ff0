"""Solve the least-squares problem Ax = b, for A and b in files."""

import argparse
import pathlib
import time
from typing import Any

import numpy as np
import scipy.sparse

import sketchjax as sj
from sketchjax._cli.arguments import (
    add_input,
    at_least,
    in_precision,
    require_success,
    table_options,
)
from sketchjax._files import MATRIX_SUFFIXES, check_output, read_data, write_matrix

_SHOWN = 30  # rows of the solution


def configure(parser: argparse.ArgumentParser) -> None:
    add_input(parser, gram=False)
    add = parser.add_argument
    add("b", nargs="?", type=pathlib.Path, help="without it: --column, or a LIBSVM file's labels")
    add("--column", metavar="NAME", help="the column of a table, b's or else A's, that holds b")
    add("--b-name", metavar="NAME", help="the array to take from b's .npz or .mat file")
    add("--b-skip-rows", type=at_least(0), metavar="N", help="as --skip-rows, for b's table")
    add("--rtol", type=at_least(0, float), help="the singular-value cut-off, relative to σ₁")
    add("--atol", type=at_least(0, float), default=0, help="the absolute part of the cut-off")
    add("--damping", type=at_least(0, float), default=0, help="λ, the weight of ‖x‖²")
    add("--rank", type=at_least(0), help="keep at most this many singular values")
    add(
        "--penalty",
        nargs="+",
        type=at_least(0, float),
        metavar="P",
        help="λ's weight for each column",
    )
    add("--skip-missing", action="store_true", help="fit each column of b on the rows that it has")
    add("--equilibrate", action="store_true", help="scale A's columns to norm 1 first")
    add("-o", "--output", type=pathlib.Path, help="save the solution as .npy, .mtx or .csv")


def _problem(options: argparse.Namespace) -> tuple[Any, Any, list[str] | None]:
    """(A, b, the names of A's columns)."""
    table = table_options(options)._replace(missing=options.skip_missing)
    if options.b is None:
        A, b, names = read_data(options.file, options.name, table._replace(target=options.column))
        if b is None:
            raise ValueError("b is missing. Give its file, or name its column with --column.")
        return A, b, names
    A, _, names = read_data(options.file, options.name, table)
    table = table._replace(
        skip_rows=options.b_skip_rows, skip_columns=None, drop=None if options.column else ()
    )
    rest, b, _ = read_data(
        options.b, options.b_name, table._replace(target=options.column), vector=True
    )
    if b is None:
        b = rest.toarray() if scipy.sparse.issparse(rest) else rest
    return A, b.ravel() if b.size == A.shape[0] and b.size in b.shape else b, names


def execute(options: argparse.Namespace) -> None:
    for source in filter(None, [options.file, options.b] if options.output else []):
        check_output(options.output, MATRIX_SUFFIXES, source)
    A, b, names = _problem(options)
    if len(b) != A.shape[0]:
        raise ValueError(f"A has {A.shape[0]} rows but b has {len(b)}.")
    A = in_precision(A, options.file, options.float32)
    where = ~np.isnan(b) if options.skip_missing else None
    b = b if where is None else np.where(where, b, 0)
    b = in_precision(b, options.b or options.file, options.float32)
    passed = "rtol", "atol", "damping", "equilibrate", "rank", "penalty"
    settings = {name: getattr(options, name) for name in passed}
    start = time.perf_counter()
    fit = sj.lstsq(A, b, full_output=True, where=where, **settings)
    x, elapsed = np.asarray(fit.value), time.perf_counter() - start
    require_success(np.max(fit.status))
    require_success(sj.Status.success if np.isfinite(x).all() else sj.Status.diverged)
    print(f"shape      {A.shape[0]} x {A.shape[1]}, {x.dtype}")
    ranks = (str(rank) if rank >= 0 else "not computed" for rank in np.unique(fit.rank))
    print("rank      ", ", ".join(ranks))
    print("route     ", ", ".join(sj.Route(route).name for route in np.unique(fit.route)))
    residual, size = (np.hypot.reduce(np.abs(v).ravel()) for v in (fit.residual, b))
    print(f"residual   {residual:.6g}, of {size:.6g} in b")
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
