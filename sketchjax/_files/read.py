"""Recognise a file by its content and hand it to the right reader."""

import contextlib
import os
import pathlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sketchjax._files import binary, libsvm, market, octave, tables
from sketchjax._files.common import FileError, check_size, decode, read_bytes


@contextlib.contextmanager
def _reading(path: str | os.PathLike) -> Iterator[bytes]:
    try:
        yield read_bytes(pathlib.Path(path))
    except FileError as error:
        raise FileError(f"cannot read {path}: {error}") from None
    except Exception as error:  # each library has its own errors for a damaged file
        cause = getattr(error, "strerror", None) or f"it is damaged or truncated ({error})"
        raise FileError(f"cannot read {path}: {' '.join(cause.split())}") from error


class Data(NamedTuple):
    matrix: Any
    target: np.ndarray | None = None  # a LIBSVM file's labels, or a table's chosen column
    names: list[str] | None = None  # of the matrix's columns


def _parse(content: bytes, suffix: str, name: str | None, table: tables.TableOptions) -> Data:
    if content.startswith(b"\x93NUMPY") or suffix == ".npy":
        return Data(binary.read_npy(content))
    if content.startswith(b"PK\x03\x04") or suffix == ".npz":
        return Data(binary.read_npz(content, name))
    if content.startswith(b"Octave-1-"):
        raise FileError("it is in Octave's binary format; write it with save -v7")
    if content.startswith(b"MATLAB") or (suffix == ".mat" and b"\0" in content[:20]):
        return Data(binary.read_mat(content, name))
    text = decode(content)
    if text.lstrip("% \t\n")[:12].lower() == "matrixmarket" or suffix == ".mtx":
        return Data(market.read(text))
    if octave.looks_like(text):
        return Data(octave.read(text, name))
    if table.target is None and not table.drop and libsvm.looks_like(text):
        return Data(*libsvm.read(text))
    return Data(*tables.read(text, table))


def read_data(
    path: str | os.PathLike, name: str | None, table: tables.TableOptions, vector: bool = False
) -> Data:
    """As `read_matrix`, with what else the file says. With `vector`, it is a right-hand side."""
    with _reading(path) as content:
        suffixes = [suffix.lower() for suffix in pathlib.Path(path).suffixes]
        suffix = ["", *(s for s in suffixes if s not in (".gz", ".bz2", ".xz"))][-1]
        data = _parse(content, suffix, name, table)
        A = data.matrix
        if (table.target is not None or table.drop) and data.names is None:
            raise FileError("it is not a table, so its columns have no names")
        if vector and data.target is not None:
            return data
        if A.ndim not in (2, 2 - vector) or A.dtype.kind not in "biufc" or 0 in A.shape:
            raise FileError(f"it holds {A.dtype} of shape {A.shape}, not a matrix of numbers")
        if scipy.sparse.issparse(A):
            check_size(A.shape, A.nnz)
            if A.format in ("csr", "csc", "bsr"):
                A.check_format(full_check=True)
        return data._replace(matrix=A.astype(np.complex128 if A.dtype.kind == "c" else np.float64))


def read_matrix(
    path: str | os.PathLike, name: str | None = None, table: tables.TableOptions | None = None
) -> Any:
    """A NumPy array or a SciPy sparse array, in double precision.

    `name` chooses among the arrays of a .npz or .mat file. Any failure is a `FileError`.
    """
    return read_data(path, name, table or tables.TableOptions()).matrix


def read_labelled(path: str | os.PathLike) -> tuple[scipy.sparse.coo_array, np.ndarray]:
    """The features and labels of a LIBSVM file."""
    with _reading(path) as content:
        return libsvm.read(decode(content))
