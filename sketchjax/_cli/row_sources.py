"""The A and b of `sketchjax lstsq`, from one file or from many, whole or in blocks."""

import argparse
import itertools
import pathlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sketchjax._cli.arguments import table_options
from sketchjax._files import TableOptions, read_data
from sketchjax._files.blocks import BYTES, ByteCounter, read_blocks
from sketchjax._files.common import Data, FileMatrix, note


class Part(NamedTuple):
    """The files that hold some of the rows."""

    A: pathlib.Path
    b: pathlib.Path | None


class Rows(NamedTuple):
    A: FileMatrix  # or a sparse matrix
    b: np.ndarray
    names: list[str] | None  # of A's columns
    part: Part


def parts_of(options: argparse.Namespace) -> list[Part]:
    files = [options.file, *options.more]
    if options.stack or len(files) == 1 or (options.column and len(files) > 2):
        return [Part(file, None) for file in files]
    if len(files) % 2:
        raise ValueError(
            f"{len(files)} files are not pairs of A and b. If each holds rows of both, pass "
            "--column or --stack."
        )
    return list(map(Part, files[::2], files[1::2]))


def table_options_for(options: argparse.Namespace, part: Part) -> tuple[TableOptions, TableOptions]:
    """Those for A's file, and for b's."""
    table = table_options(options)._replace(missing=options.skip_missing)
    own = {"skip_rows": options.b_skip_rows, "drop": None if options.column else ()}
    for_b = table._replace(target=options.column, skip_columns=None, **own)
    return table._replace(target=None if part.b else options.column), for_b


def _sides(data: Data, part: Part) -> np.ndarray:
    if data.target is not None:
        return data.target
    if part.b is None:
        raise ValueError("b is missing. Give its file, or name its column with --column.")
    return data.matrix if isinstance(data.matrix, np.ndarray) else data.matrix.toarray()


def _note_if_both_hold_b(options: argparse.Namespace, part: Part, names: list[str] | None) -> None:
    if part.b and options.column in (names or []):
        note(
            f"b is taken from {part.b}, and A keeps its own column {options.column!r}; "
            "--stack reads the two files as rows of one problem"
        )


def whole(options: argparse.Namespace, part: Part) -> Rows:
    for_A, for_b = table_options_for(options, part)
    data = read_data(part.A, options.name, for_A)
    _note_if_both_hold_b(options, part, data.names)
    b = _sides(read_data(part.b, options.b_name, for_b, vector=True) if part.b else data, part)
    m = data.matrix.shape[0]
    b = b.ravel() if b.size == m and m in b.shape else b
    if len(b) != m:
        raise ValueError(f"A has {m} rows but b has {len(b)}.")
    return Rows(data.matrix, b, data.names, part)


def _paired(options: argparse.Namespace, part: Part, progress: ByteCounter) -> Iterator[Rows]:
    for_A, for_b = table_options_for(options, part)
    blocks = read_blocks(part.A, options.name, for_A, False, progress)
    if part.b is None:
        yield from (Rows(data.matrix, _sides(data, part), data.names, part) for data in blocks)
        return
    sides: Iterator[np.ndarray] = (
        _sides(data, part) for data in read_blocks(part.b, options.b_name, for_b, True, progress)
    )
    b, second, used = next(sides), next(sides, None), 0
    sides = itertools.chain([] if second is None else [second], sides)
    for A, _, names in blocks:
        if not used:
            _note_if_both_hold_b(options, part, names)
            b = b.T if second is None and len(b) == 1 < len(A) else b  # b was written as a row
        while len(b) < len(A) and (more := next(sides, None)) is not None:
            b = np.concatenate([b, more])
        if len(b) < len(A):
            raise ValueError(f"{part.b} has {used + len(b)} rows, and {part.A} has more.")
        yield Rows(A, b[: len(A), 0] if b.shape[1:] == (1,) else b[: len(A)], names, part)
        b, used = b[len(A) :], used + len(A)
    if len(b) or next(sides, None) is not None:
        raise ValueError(f"{part.A} has {used} rows, and {part.b} has more.")


def _like(first: Rows, rows: Rows) -> Rows:
    """With the columns in the order of the first block's."""
    shapes = [(own.A.shape[1], own.b[0].size) for own in (first, rows)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            "{} gives A {} columns and b {}, but {} gives them {} and {}.".format(
                first.part.A, *shapes[0], rows.part.A, *shapes[1]
            )
        )
    if not first.names or not rows.names or rows.names == first.names:
        return rows
    if sorted(rows.names) != sorted(set(first.names)):
        raise ValueError(f"The columns of {rows.part.A} are not named as those of {first.part.A}.")
    return rows._replace(A=rows.A[:, list(map(rows.names.index, first.names))], names=first.names)


def in_blocks(
    options: argparse.Namespace, parts: list[Part], progress: ByteCounter
) -> Iterator[Rows]:
    """Blocks of one height, but for the last, so that their update compiles once."""
    blocks = itertools.chain.from_iterable(_paired(options, part, progress) for part in parts)
    first = next(blocks)
    n = first.A.shape[1]
    height = max(2 * BYTES // (8 * n), 2 * n)  # fewer rows would waste the QR of R
    A: list[np.ndarray] = []
    b: list[np.ndarray] = []
    for rows in itertools.chain([first], blocks):
        rows = _like(first, rows)
        A, b = [*A, rows.A], [*b, rows.b]
        while sum(map(len, A)) > height:
            A, b = ([np.concatenate(own)] if own[1:] else own for own in (A, b))
            yield Rows(A[0][:height], b[0][:height], first.names, rows.part)
            A, b = [A[0][height:]], [b[0][height:]]
    yield Rows(np.concatenate(A), np.concatenate(b), first.names, rows.part)
