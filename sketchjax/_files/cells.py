"""The cells of a table: how lines are split, and how people write numbers."""

import csv
import re

from sketchjax._files.common import FileError

# Either a fraction with three decimals, or a whole number with its thousands marked.
_AMBIGUOUS = r"[+-]?[1-9]\d{0,2}%s\d{3}"
MISSING = {"na", "n/a", "null", "none", "-", "?"}

Rows = list[tuple[int, list[str]]]  # line numbers and cells
_SAMPLE = 20  # lines that decide the delimiter: the last ones, which lie past any heading


def number(cell: str, decimal: str) -> float | complex | None:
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


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def split(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    cells = [cell.strip() for cell in next(reader)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def delimiter_of(lines: list[str], decimal: str | None) -> str:
    """The first delimiter that turns most of a sample of lines into numbers."""

    def score(delimiter: str) -> float:
        cells = [cell for line in lines[-_SAMPLE:] for cell in split(line, delimiter) if cell]
        return sum(map(is_number, cells)) / max(len(cells), 1)

    allowed = ";\t| " if decimal == "," else ";\t|, "
    return max([mark for mark in allowed if mark in ", " or mark in lines[-1]], key=score)


def decimal_mark(rows: Rows, delimiter: str) -> str | None:
    """None if no cell shows it."""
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
    return "." if marked["."] else None


def with_nan(cells: list[str], width: int) -> list[str]:
    cells = cells + [""] * (width - len(cells))
    return ["nan" if cell.lower() in {"", "#n/a", *MISSING} else cell for cell in cells]
