"""CSV and whitespace tables, as people and spreadsheets write them."""

import csv
import re
from typing import NamedTuple

import numpy as np

from sketchjax._files.common import FileError

# Either a fraction with three decimals, or a whole number with its thousands marked.
_AMBIGUOUS = r"[+-]?[1-9]\d{0,2}%s\d{3}"
_COMMENT = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]|N/?A|NV|##))")  # not a spreadsheet's error value
_MISSING = {"na", "n/a", "null", "none", "-", "?"}

_Rows = list[tuple[int, list[str]]]  # line numbers and cells


class TableOptions(NamedTuple):
    """What the user says of a table where the file itself is ambiguous."""

    skip_rows: int | None = None
    skip_columns: int = 0
    decimal: str | None = None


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


def _without_header(rows: _Rows) -> _Rows:
    """The rows after any that hold only words."""

    def is_data(cells: list[str]) -> bool:
        return any(map(_is_number, cells)) or all(
            cell.lower() in _MISSING or cell[:1] == "#" for cell in cells
        )

    rows = rows[next((i for i, (_, cells) in enumerate(rows) if is_data(cells)), len(rows)) :]
    if len(rows) > 1:
        (line, first), second = rows[0], rows[1][1]
        counting = first == [str(i) for i in range(len(first))]
        integers = all(re.fullmatch(r"[+-]?\d+", cell) for cell in second)
        if len(first) > 1 and counting and not integers:
            raise FileError(
                f"line {line} may be column numbers or data; "
                f"pass --skip-rows {line} to drop it, or --skip-rows {line - 1} to keep it"
            )
    return rows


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


def read(text: str, options: TableOptions) -> np.ndarray:
    """The table's numbers. Title, header, comment and blank lines are passed over."""
    numbered = list(enumerate(text.split("\n"), 1))[options.skip_rows :]
    lines = [
        (n, line) for n, line in numbered if line.strip(' \t,;|"') and not _COMMENT.match(line)
    ]
    if not lines:
        raise FileError("it holds no numbers")
    delimiter = _delimiter([line for _, line in lines], options.decimal)
    rows = [(n, _split(line, delimiter)[options.skip_columns :]) for n, line in lines]
    if delimiter == "\t" and all(cells[:1] == [""] for _, cells in rows):  # indented
        rows = [(n, cells[1:]) for n, cells in rows]
    rows = _without_header(rows) if options.skip_rows is None else rows
    if not rows:
        raise FileError("it holds no numbers")
    decimal = options.decimal or _decimal(rows, delimiter)
    values = [[_number(cell, decimal) for cell in cells] for _, cells in rows]
    for (line, cells), numbers in zip(rows, values, strict=True):
        if None in numbers:
            column = numbers.index(None)
            raise FileError(
                f"line {line}, column {column + 1 + options.skip_columns}: "
                f"{cells[column][:40]!r} is not a number; correct it, or drop titles and labels "
                "with --skip-rows or --skip-columns"
            )
        if len(cells) != len(rows[0][1]):
            raise FileError(
                f"line {line} has {len(cells)} values where line {rows[0][0]} has "
                f"{len(rows[0][1])}; is the file truncated, or a value missing?"
            )
    return np.array(values)
