"""LIBSVM files: a label and then index:value pairs on each line."""

import re

import numpy as np
import scipy.sparse

from sketchjax._files.common import FileError, check_size

# What C's strtod takes, as LIBSVM's own reader does.
_NUMBER = r"[+-]?(?:[\d.]+(?:e[+-]?\d+)?|0x[\da-f.]+(?:p[+-]?\d+)?|inf(?:inity)?|nan(?:\(\w*\))?)"


def _number(word: str) -> float:
    if "x" in word or "X" in word:
        return float.fromhex(word)
    return float(word.partition("(")[0] if "nan(" in word.lower() else word.replace("_", "?"))


def looks_like(text: str) -> bool:
    """Whether a line near the start is a label followed by index:value pairs alone."""
    line = rf"^[ \t]*{_NUMBER}(?:[ \t]+(?:\+?\d+|qid):[ \t]*[^\s:]+)+[ \t]*(?:#.*)?$"
    return bool(re.search(line, text[:1_000_000], re.MULTILINE | re.IGNORECASE))


def read(text: str) -> tuple[scipy.sparse.coo_array, np.ndarray]:
    """(features, labels). Indices count from 1, or from 0 if a 0 occurs."""
    labels: list[float] = []
    rows: list[int] = []
    cols: list[int] = []
    values: list[float] = []
    for number, line in enumerate(re.sub(r":[ \t]+", ":", text).split("\n"), 1):
        words = [word for word in line.partition("#")[0].split() if not word.startswith("qid:")]
        if not words:
            continue
        try:
            pairs = {int(i): _number(value) for i, value in (word.split(":") for word in words[1:])}
            labels.append(_number(words[0]))
        except ValueError:
            raise FileError(
                f"line {number}, {line[:60]!r}, is not a label and index:value pairs; "
                "is the file truncated?"
            ) from None
        if len(pairs) < len(words) - 1 or min(pairs, default=0) < 0:
            raise FileError(f"line {number} has a negative or repeated index")
        rows += [len(labels) - 1] * len(pairs)
        cols += pairs
        values += pairs.values()
    if not cols:
        raise FileError("it holds no index:value pair")
    first = min(min(cols), 1)
    shape = len(labels), max(cols) + 1 - first
    check_size(shape, len(values))
    features = scipy.sparse.coo_array((values, (rows, np.array(cols) - first)), shape)
    return features, np.array(labels)
