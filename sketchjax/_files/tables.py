"""CSV and whitespace tables, as people and spreadsheets write them."""

import csv
import re
from typing import NamedTuple

import numpy as np

from sketchjax._files.common import FileError, note

# Either a fraction with three decimals, or a whole number with its thousands marked.
_AMBIGUOUS = r"[+-]?[1-9]\d{0,2}%s\d{3}"
_COMMENT = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]|N/?A|NV|##))")  # not a spreadsheet's error value
_MISSING = {"na", "n/a", "null", "none", "-", "?"}

_Rows = list[tuple[int, list[str]]]  # line numbers and cells


class TableOptions(NamedTuple):
    """What the user says of a table where the file itself is ambiguous."""

    skip_rows: int | None = None
    skip_columns: int | None = None
    decimal: str | None = None
    target: str | None = None  # the name of a column to set apart
    drop: tuple[str, ...] | None = ()  # names to leave out; None for all but the target
    missing: bool = False  # read empty cells, NA and the like as NaN


def _number(cell: str, decimal: str) -> float | complex | None:
    if decimal == ",":
        if re.fullmatch(r"[+-]?\d{1,3}(\.\d{3})+(,\d*)?", cell):
            cell = cell.replace(".", "")
        cell = cell.replace(",", ".") if "." not in cell else ""
    elif re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", cell):
        cell = cell.replace(",", "")
    if "_" in cell or cell.lower() in ("i", "j"):
        return None
    try:
        return float(cell)
    except ValueError:
        # Brackets alone may mean a negative amount, so they pass only around a complex number.
        written, imaginary = re.subn(r"[ij](\)?)$", r"j\1", cell)
    try:
        return complex(written) if imaginary else None
    except ValueError:
        return None


def _is_number(cell: str) -> bool:
    return _number(cell, ".") is not None or _number(cell, ",") is not None


def _split(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    cells = [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """The first delimiter that turns most of a sample of lines into numbers."""

    def score(delimiter: str) -> float:
        cells = [cell for line in lines[-20:] for cell in _split(line, delimiter) if cell]
        return sum(map(_is_number, cells)) / max(len(cells), 1)

    allowed = ";\t| " if decimal == "," else ";\t|, "
    return max([mark for mark in allowed if mark in ", " or mark in lines[-1]], key=score)


def _header_length(rows: _Rows, wanted: list[str]) -> int:
    """The leading rows that hold only words, or that reach down to the names wanted."""

    def is_data(cells: list[str]) -> bool:
        return any(map(_is_number, cells)) or all(
            cell.lower() in _MISSING or cell[:1] == "#" for cell in cells
        )

    named = next((i + 1 for i, (_, cells) in enumerate(rows[:50]) if set(wanted) & set(cells)), 0)
    return next((i for i in range(named, len(rows)) if is_data(rows[i][1])), len(rows))


def _counts(cells: list[str], start: int) -> bool:
    return cells == [str(start + i) for i in range(len(cells))]


def _check_first_row(rows: _Rows) -> None:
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


def _row_labels(names: list[str], rows: _Rows) -> int:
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


def _decimal(rows: _Rows, delimiter: str) -> str:
    cells = [(line, cell) for line, row in rows for cell in row]
    marked = {mark: [(line, cell) for line, cell in cells if mark in cell] for mark in ",."}
    for mark, other in ",.", ".,":
        for _, cell in marked[mark]:
            last = cell.rfind(mark) > cell.rfind(other) and cell.count(mark) == 1
            if last and not re.fullmatch(_AMBIGUOUS % re.escape(mark), cell):
                return mark
    doubtful = marked[","] or (marked["."] if delimiter == ";" else [])
    if doubtful:
        line, cell = doubtful[0]
        raise FileError(
            f"line {line}: {cell!r} may have decimals or thousands; pass --decimal , or --decimal ."
        )
    return "."


def read(
    text: str, options: TableOptions
) -> tuple[np.ndarray, np.ndarray | None, list[str] | None]:
    """(The numbers, the target column, the columns' names). Titles and comments are passed over."""
    numbered = list(enumerate(text.split("\n"), 1))[options.skip_rows :]
    lines = [
        (n, line) for n, line in numbered if line.strip(' \t,;|"') and not _COMMENT.match(line)
    ]
    if not lines:
        raise FileError("it holds no numbers")
    delimiter, skipped = (
        _delimiter([line for _, line in lines], options.decimal),
        options.skip_columns,
    )
    rows = [(n, _split(line, delimiter)[skipped:]) for n, line in lines]
    if delimiter == "\t" and all(cells[:1] == [""] for _, cells in rows):  # indented
        rows = [(n, cells[1:]) for n, cells in rows]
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
    if skipped is None and _row_labels(names, rows):
        skipped, rows = 1, [(n, cells[1:]) for n, cells in rows]
        names = names if names[0] else names[1:]
    # Words above a table of spaces may be a title, and their number then says nothing.
    is_header = len(names) >= len(rows[0][1]) and (bool(wanted) or delimiter != " ")
    width, origin = len(rows[0][1]), f"line {rows[0][0]}"
    if is_header:
        width, origin = len(names), "the header"
    elif options.missing:
        width = max(len(cells) for _, cells in rows)
    known = names if len(names) == width else None
    kept = _columns(known, width, options)
    for j in kept if known else []:
        if names[j] and not any(any(cells[j : j + 1]) for _, cells in rows):
            raise FileError(
                f"the column {names[j]!r} has no values; leave it out with --drop, or if that "
                "line is a title, with --skip-rows"
            )
    if options.missing:
        rows = [(n, _with_nan(cells, width)) for n, cells in rows]
    for line, cells in rows:
        if len(cells) > width or len(cells) <= max(kept, default=0):
            if not wanted and not all(map(_is_number, rows[0][1])):  # a title that holds a number
                _numbers(rows[:1], kept, options.decimal or ".", skipped)
            raise FileError(
                f"line {line} has {len(cells)} values where {origin} has {width}; "
                "is the file truncated, or a value missing?"
            )
    decimal = options.decimal or _decimal([(n, [c[j] for j in kept]) for n, c in rows], delimiter)
    values = np.array(_numbers(rows, kept, decimal, skipped))
    known = known and [known[j] for j in kept]
    if options.target is None:
        return values, None, known
    return values[:, :-1], values[:, -1], known and known[:-1]


def _with_nan(cells: list[str], width: int) -> list[str]:
    cells = cells + [""] * (width - len(cells))
    return ["nan" if cell.lower() in {"", "#n/a", *_MISSING} else cell for cell in cells]


def _numbers(rows: _Rows, kept: list[int], decimal: str, skipped: int | None) -> list[list]:
    values = [[_number(cells[j], decimal) for j in kept] for _, cells in rows]
    for (line, cells), numbers in zip(rows, values, strict=True):
        if None in numbers:
            column = kept[numbers.index(None)]
            raise FileError(
                f"line {line}, column {column + 1 + (skipped or 0)}: "
                f"{cells[column][:40]!r} is not a number; correct it, or drop titles and labels "
                "with --skip-rows or --skip-columns"
            )
    return values
