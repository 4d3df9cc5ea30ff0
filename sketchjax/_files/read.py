"""Recognise a file by its content and hand it to the right reader."""

import contextlib
import os
import pathlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from sketchjax._files import binary, libsvm, market, tables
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


def _parse(
    content: bytes, suffixes: list[str], name: str | None, table: tables.TableOptions
) -> Any:
    if content.startswith(b"\x93NUMPY") or ".npy" in suffixes[-1:]:
        return binary.read_npy(content)
    if content.startswith(b"PK\x03\x04") or ".npz" in suffixes[-1:]:
        return binary.read_npz(content, name)
    if content.startswith(b"MATLAB") or (".mat" in suffixes[-1:] and b"\0" in content[:20]):
        return binary.read_mat(content, name)
    text = decode(content)
    if text.lstrip("% \t\n")[:12].lower() == "matrixmarket" or ".mtx" in suffixes[-2:]:
        return market.read(text)
    if libsvm.looks_like(text):
        return libsvm.read(text)[0]
    return tables.read(text, table)


def read_matrix(
    path: str | os.PathLike, name: str | None = None, table: tables.TableOptions | None = None
) -> Any:
    """A NumPy array or a SciPy sparse array, in double precision.

    `name` chooses among the arrays of a .npz or .mat file. Any failure is a `FileError`.
    """
    with _reading(path) as content:
        suffixes = [suffix.lower() for suffix in pathlib.Path(path).suffixes]
        A = _parse(content, suffixes, name, table or tables.TableOptions())
        if A.ndim != 2 or A.dtype.kind not in "biufc" or 0 in A.shape:
            raise FileError(f"it holds {A.dtype} of shape {A.shape}, not a matrix of numbers")
        if scipy.sparse.issparse(A):
            check_size(A.shape, A.nnz)
            if A.format in ("csr", "csc", "bsr"):
                A.check_format(full_check=True)
        return A.astype(np.complex128 if A.dtype.kind == "c" else np.float64)


def read_labelled(path: str | os.PathLike) -> tuple[scipy.sparse.coo_array, np.ndarray]:
    """The features and labels of a LIBSVM file."""
    with _reading(path) as content:
        return libsvm.read(decode(content))
