"""Small tables as text and as HTML."""

import html
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx

from sketchjax._linalg import is_traced


class Cells(NamedTuple):
    title: str
    rows: list[list[str]]  # the header first
    notes: list[str]


class Tabular(eqx.Module):
    def _table(self) -> Cells:
        raise NotImplementedError

    def __repr__(self) -> str:
        if is_traced(self):
            return eqx.tree_pformat(self)
        title, rows, notes = self._table()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join([title, *(justified(row, widths) for row in rows), *notes])

    def _repr_html_(self) -> str:
        def tagged(tag: str, texts: Sequence[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        title, rows, notes = self._table()
        lines = (f"<tr>{tagged('td' if i else 'th', row)}</tr>" for i, row in enumerate(rows))
        return f"<table>{tagged('caption', [title])}{''.join(lines)}</table>{tagged('p', notes)}"


def justified(row: Sequence[str], widths: Sequence[int]) -> str:
    return "  ".join(map(str.ljust, row, widths)).rstrip()


def interval_text(low: float, high: float) -> str:
    return f"{low:.4g} to {high:.4g}" if low < high else ""
