"""Small tables as text and as HTML."""

import html
from collections.abc import Sequence


def as_text(title: str, rows: Sequence[Sequence[str]], notes: Sequence[str] = ()) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([title, *lines, *notes])


def as_html(title: str, rows: Sequence[Sequence[str]], notes: Sequence[str] = ()) -> str:
    def tagged(tag: str, texts: Sequence[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    body = "".join(f"<tr>{tagged('td' if i else 'th', row)}</tr>" for i, row in enumerate(rows))
    return f"<table>{tagged('caption', [title])}{body}</table>{tagged('p', notes)}"
