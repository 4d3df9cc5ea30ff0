"""Matrix Market files."""

import io
import re

import scipy.io

from sketchjax._files.common import FileError, FileMatrix, check_size

_REAL = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?|nan)"
_VALUES = {
    "real": [_REAL],
    "double": [_REAL],
    "integer": [r"[+-]?\d+"],
    "unsigned-integer": [r"\d+"],
    "complex": [_REAL, _REAL],
    "pattern": [],
}


def _stored(layout: str, symmetry: str, sizes: list[int]) -> int:
    m, n = sizes[:2]
    if symmetry != "general" and m != n:
        raise FileError(f"it declares a {symmetry} matrix that is {m}×{n}, not square")
    if layout == "coordinate":
        return sizes[2]
    if symmetry == "general":
        return m * n
    return n * (n - 1 if symmetry == "skew-symmetric" else n + 1) // 2


def _check_triangle(entries: list[str], symmetry: str) -> None:
    """Each entry stands for its mirror image too, so listing both would double them."""
    seen = set()
    for number, entry in enumerate(entries, 1):
        i, j, *values = entry.split()
        row, column = int(i), int(j)
        if row != column and (column, row) in seen:
            raise FileError(
                f"it is declared {symmetry} but lists both triangles, as at ({row}, {column}); "
                "keep one triangle, or change the banner to 'general'"
            )
        zeros = {"skew-symmetric": values or ["1"], "hermitian": values[1:]}.get(symmetry, [])
        if row == column and any(map(float, zeros)):
            raise FileError(f"entry {number} cannot be on the diagonal of a {symmetry} matrix")
        seen.add((row, column))


def read(text: str) -> FileMatrix:
    """The matrix. SciPy stops at the first odd character of a value, so lines are checked first."""
    banner, *rest = text.lower().strip().split("\n")
    words = banner.split()
    if len(words) != 5 or words[2] not in ("coordinate", "array") or words[3] not in _VALUES:
        raise FileError(f"its banner {banner[:80]!r} is not '%%MatrixMarket matrix FORMAT FIELD …'")
    _, kind, layout, field, symmetry = words
    lines = [line for line in map(str.strip, rest) if line and not line.startswith("%")]
    indices = [r"\d+", r"\d+"] if layout == "coordinate" else []
    if not lines or not re.fullmatch(r"\d+\s+\d+" + r"\s+\d+" * bool(indices), lines[0]):
        raise FileError("its size line is missing or malformed; is it truncated?")
    sizes = [int(word) for word in lines[0].split()]
    check_size((sizes[0], sizes[1]), sizes[2] if indices else None)
    declared = _stored(layout, symmetry, sizes)
    if len(lines) - 1 != declared:
        cause = "is it truncated?" if len(lines) - 1 < declared else "correct the size line"
        raise FileError(f"it declares {declared} entries but holds {len(lines) - 1}; {cause}")
    if field not in ("pattern", "integer"):
        lines = [line.replace("d", "e") for line in lines]  # Fortran's exponent
    entry = re.compile(r"\s+".join(indices + _VALUES[field]))
    for number, line in enumerate(lines[1:], 1):
        if not entry.fullmatch(line):
            raise FileError(f"entry {number}, {line[:60]!r}, is not a {layout} {field} entry")
    body = re.sub(r"(?<!e)\+", "", "\n".join(lines))
    clean = f"%%MatrixMarket {kind} {layout} {field} {symmetry}\n{body}\n"
    if 0 in sizes[:2]:
        raise FileError("its matrix is empty")
    if indices and symmetry != "general":
        _check_triangle(body.split("\n")[1:], symmetry)
    return scipy.io.mmread(io.BytesIO(clean.encode()), spmatrix=False)
