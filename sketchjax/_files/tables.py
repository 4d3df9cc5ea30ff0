"""CSV and whitespace tables, as people and spreadsheets write them."""

import contextlib
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sketchjax._files.cells import (
    MISSING,
    Rows,
    decimal_mark,
    delimiter_of,
    is_number,
    number,
    split,
    with_nan,
)
from sketchjax._files.common import Data, FileError, note

_COMMENT = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]|N/?A|NV|##))")  # not a spreadsheet's error value

_Lines = list[tuple[int, str]]  # numbered
_HEADING = 50  # lines to search for the names of columns; titles and notes are shorter


class TableOptions(NamedTuple):
    """What the user says of a table where the file itself is ambiguous."""

    skip_rows: int | None = None
    skip_columns: int | None = None
    decimal: str | None = None
    target: str | None = None  # the name of a column to set apart
    drop: tuple[str, ...] | None = ()  # names to leave out; None for all but the target
    missing: bool = False  # read empty cells, NA and the like as NaN


def _header_length(rows: Rows, wanted: list[str]) -> int:
    """The leading rows that hold only words, or that reach down to the names wanted."""

    def is_data(cells: list[str]) -> bool:
        return any(map(is_number, cells)) or all(
            cell.lower() in MISSING or cell[:1] == "#" for cell in cells
        )

    named = next(
        (i + 1 for i, (_, cells) in enumerate(rows[:_HEADING]) if set(wanted) & set(cells)), 0
    )
    return next((i for i in range(named, len(rows)) if is_data(rows[i][1])), len(rows))


def _counts(cells: list[str], start: int) -> bool:
    return cells == [str(start + i) for i in range(len(cells))]


def _check_first_row(rows: Rows) -> None:
    """Column numbers, as pandas writes them, look like data."""
    (line, first), second = rows[0], rows[1][1]
    integers = all(re.fullmatch(r"[+-]?\d+", cell) for cell in second)
    if _counts(first, 0) and len(first) > 1 and not integers:
        raise FileError(
            f"line {line} may be column numbers or data; "
            f"pass --skip-rows {line} to drop it, or --skip-rows {line - 1} to keep it"
        )
    if _counts(first, 0) or (_counts(first, 1) and len(first) > 2 and not integers):
        note(
            f"line {line} was read as data, though it may be column numbers; "
            f"--skip-rows {line} drops it, and --skip-rows {line - 1} keeps it without this note"
        )


def _row_labels(names: list[str], rows: Rows) -> int:
    """1 if the first column numbers the rows and has no name, as pandas and R write it."""
    if not names or len(names) + 1 != len(rows[0][1]) and names[0] or len(rows[0][1]) < 2:
        return 0
    first = [cells[0] if cells else "" for _, cells in rows]
    if names[0] and not (_counts(first, 0) or _counts(first, 1)):
        return 0  # a title with fewer words than there are columns
    note("the first column has no name and was left out as labels; --skip-columns 0 keeps it")
    return 1


def _columns(names: list[str] | None, width: int, options: TableOptions) -> list[int]:
    """The positions to keep, with the target last."""
    target = [] if options.target is None else [options.target]
    for name in [*target, *(options.drop or ())]:
        if (names or []).count(name) != 1:
            known = f"its columns are {', '.join(names)}" if names else "it has no full header"
            raise FileError(f"it does not have exactly one column named {name!r}; {known}")
    if names is None:
        return list(range(width))
    unwanted = names if options.drop is None else [*target, *options.drop]
    return [j for j in range(width) if names[j] not in unwanted] + [*map(names.index, target)]


class _Dialect(NamedTuple):
    """What the first lines of a table decide for all of them."""

    delimiter: str
    first: int  # the line at which the numbers begin
    lead: int  # cells to pass over at the left
    labels: int  # how many of those the user sees as columns
    width: int
    origin: str  # of that width, in words
    names: list[str] | None
    kept: list[int]
    decimal: str | None


def _lines(text: str, first: int, options: TableOptions) -> _Lines:
    numbered = enumerate(text.split("\n"), first)
    return [
        (n, line)
        for n, line in numbered
        if n > (options.skip_rows or 0) and line.strip(' \t,;|"') and not _COMMENT.match(line)
    ]


def _dialect(lines: _Lines, options: TableOptions, whole: bool) -> _Dialect:
    """Titles are passed over. Unless these are the `whole` table, more values may follow."""
    if not lines:
        raise FileError("it holds no numbers")
    delimiter = delimiter_of([line for _, line in lines], options.decimal)
    lead = labels = options.skip_columns or 0
    rows = [(n, split(line, delimiter)[lead:]) for n, line in lines]
    if delimiter == "\t" and all(cells[:1] == [""] for _, cells in rows):  # indented
        lead, rows = lead + 1, [(n, cells[1:]) for n, cells in rows]
    wanted = [name for name in (options.target, *(options.drop or ())) if name is not None]
    start = _header_length(rows, wanted) if wanted or options.skip_rows is None else 0
    header, rows = [cells for _, cells in rows[:start]], rows[start:]
    if not rows:
        raise FileError("it holds no numbers")
    if len(rows) > 1 and options.skip_rows is None and not header:
        _check_first_row(rows)
    names = next(
        (cells for cells in header if set(wanted) & set(cells)), header[-1] if header else []
    )
    if options.skip_columns is None and _row_labels(names, rows):
        lead, labels, rows = lead + 1, 1, [(n, cells[1:]) for n, cells in rows]
        names = names if names[0] else names[1:]
    width, origin = len(rows[0][1]), f"line {rows[0][0]}"
    # Words above a table of spaces may be a title, and their number then says nothing.
    if len(names) >= width and (wanted or delimiter != " "):
        width, origin = len(names), "the header"
    elif options.missing:
        width = max(len(cells) for _, cells in rows)
    known = names if len(names) == width else None
    kept = _columns(known, width, options)
    for j in kept if known and (whole or not options.missing) else []:
        if names[j] and not any(any(cells[j : j + 1]) for _, cells in rows):
            raise FileError(
                f"the column {names[j]!r} has no values; leave it out with --drop, or if that "
                "line is a title, with --skip-rows"
            )
    return _Dialect(
        delimiter, rows[0][0], lead, labels, width, origin, known, kept, options.decimal
    )


def _plain_values(lines: _Lines, dialect: _Dialect) -> np.ndarray | None:
    """NumPy reads a table of plain numbers twenty times as fast."""
    texts, marks = [line for _, line in lines], dialect.lead + dialect.width - 1
    if dialect.decimal != "." or any('"' in line for line in texts):
        return None
    delimiter = None if dialect.delimiter == " " else dialect.delimiter
    if all(len(line.split(delimiter)) == marks + 1 for line in texts):
        with contextlib.suppress(ValueError):
            columns = [dialect.lead + j for j in dialect.kept]
            return np.loadtxt(texts, comments=None, delimiter=delimiter, usecols=columns, ndmin=2)
    return None


def _values(lines: _Lines, dialect: _Dialect, options: TableOptions) -> tuple[np.ndarray, _Dialect]:
    """Also gives the dialect with the decimal mark, once some cell has shown it."""
    if (values := _plain_values(lines, dialect)) is not None:
        return values, dialect
    delimiter, _, lead, labels, width, origin, _, kept, decimal = dialect
    rows = [(n, split(line, delimiter)[lead:]) for n, line in lines]
    if options.missing:
        rows = [(n, with_nan(cells, width)) for n, cells in rows]
    for line, cells in rows:
        if len(cells) > width or len(cells) <= max(kept, default=0):
            named = options.target is not None or options.drop
            if not named and not all(map(is_number, rows[0][1])):  # a title that holds a number
                _numbers(rows[:1], kept[: len(rows[0][1])], decimal or ".", labels)
            raise FileError(
                f"line {line} has {len(cells)} values where {origin} has {width}; "
                "is the file truncated, or a value missing?"
            )
    decimal = decimal or decimal_mark([(n, [c[j] for j in kept]) for n, c in rows], delimiter)
    return np.array(_numbers(rows, kept, decimal or ".", labels)), dialect._replace(decimal=decimal)


def read_pieces(texts: Iterator[str], options: TableOptions, whole: bool = False) -> Iterator[Data]:
    """A table from consecutive pieces of its text, each of which ends with a line."""
    dialect, first = None, 1
    for text in texts:
        lines, first = _lines(text, first, options), first + text.count("\n")
        dialect = dialect or _dialect(lines, options, whole)
        if lines := [(n, line) for n, line in lines if n >= dialect.first]:
            values, dialect = _values(lines, dialect, options)
            names = dialect.names and [dialect.names[j] for j in dialect.kept]
            if options.target is None:
                yield Data(values, None, names)
            else:
                yield Data(values[:, :-1], values[:, -1], names and names[:-1])


def read(text: str, options: TableOptions) -> Data:
    return next(read_pieces(iter([text]), options, whole=True))


def _numbers(rows: Rows, kept: list[int], decimal: str, labels: int) -> list[list]:
    values = [[number(cells[j], decimal) for j in kept] for _, cells in rows]
    for (line, cells), numbers in zip(rows, values, strict=True):
        if None in numbers:
            column = kept[numbers.index(None)]
            raise FileError(
                f"line {line}, column {column + 1 + labels}: "
                f"{cells[column][:40]!r} is not a number; correct it, or drop titles and labels "
                "with --skip-rows or --skip-columns"
            )
    return values
