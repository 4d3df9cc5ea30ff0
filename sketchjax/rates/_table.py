"""Small tables as text and as HTML."""

import html
from collections.abc import Sequence

import equinox as eqx

from sketchjax._linalg import is_traced

Cells = tuple[str, list[list[str]], list[str]]  # the title, the rows and the notes


class Tabular(eqx.Module):
    def _table(self) -> Cells:
        raise NotImplementedError

    def __repr__(self) -> str:
        return eqx.tree_pformat(self) if is_traced(self) else as_text(*self._table())

    def _repr_html_(self) -> str:
        return as_html(*self._table())


def interval_text(low: float, high: float) -> str:
    return f"{low:.4g} to {high:.4g}" if low < high else ""


def as_text(title: str, rows: Sequence[Sequence[str]], notes: Sequence[str] = ()) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([title, *lines, *notes])


def as_html(title: str, rows: Sequence[Sequence[str]], notes: Sequence[str] = ()) -> str:
    def tagged(tag: str, texts: Sequence[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    body = "".join(f"<tr>{tagged('td' if i else 'th', row)}</tr>" for i, row in enumerate(rows))
    return f"<table>{tagged('caption', [title])}{body}</table>{tagged('p', notes)}"
