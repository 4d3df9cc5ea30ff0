"""The text files that Octave's `save` writes by default."""

import re

import numpy as np
import scipy.sparse

from sketchjax._files.common import FileError, FileMatrix, check_size, choose

_VARIABLE = re.compile(r"^# name: *(\S+)\n# type: *(.+)\n", re.MULTILINE)


def looks_like(text: str) -> bool:
    return bool(_VARIABLE.search(text[:10_000]))


def _number(word: str) -> float | complex:
    parts = [float("nan" if part == "NA" else part) for part in word.strip("()").split(",")]
    return complex(*parts) if len(parts) > 1 else parts[0]


def read(text: str, name: str | None) -> FileMatrix:
    """A dense, sparse or diagonal matrix."""
    parts = _VARIABLE.split(text)[1:]
    variables = dict(zip(parts[::3], zip(parts[1::3], parts[2::3], strict=True), strict=True))
    name = choose(variables, name)
    kind, body = variables[name]
    sizes = {key: int(size) for key, size in re.findall(r"^# (\w+): *(\d+) *$", body, re.MULTILINE)}
    nested = any(re.search("struct|cell", other) for other in parts[1::3])
    plain = kind.strip().endswith("matrix") and "permutation" not in kind
    if nested or not plain or sizes.get("ndims", 2) != 2:
        raise FileError(
            f"it is an Octave text file in which {name} is not a plain matrix; save the matrix "
            "alone with save -v7"
        )
    values = np.array([_number(word) for word in re.sub(r"#.*", "", body).split()])
    if "ndims" in sizes:  # the shape, and then the entries column by column
        return values[2:].reshape(int(values[1].real), int(values[0].real)).T
    shape = sizes["rows"], sizes["columns"]
    if "sparse" in kind:
        check_size(shape, sizes["nnz"])
        rows, cols, data = values.reshape(sizes["nnz"], 3).T
        return scipy.sparse.coo_array(
            (data, (rows.real.astype(int) - 1, cols.real.astype(int) - 1)), shape
        )
    if "diagonal" in kind:
        return scipy.sparse.diags_array(values.reshape(min(shape)), shape=shape).tocoo()
    return values.reshape(shape)
