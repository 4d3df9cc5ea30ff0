"""Recognise a file by its content and hand it to the right reader."""

import contextlib
import os
import pathlib
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from sketchjax._files import binary, libsvm, market, octave, tables
from sketchjax._files.common import Data, FileError, FileMatrix, check_size, decode, read_bytes


@contextlib.contextmanager
def naming(path: str | os.PathLike) -> Iterator[None]:
    """Any failure in here becomes a `FileError` that names the file."""
    try:
        yield
    except FileError as error:
        raise FileError(f"cannot read {path}: {error}") from None
    except Exception as error:  # each library has its own errors for a damaged file
        cause = getattr(error, "strerror", None) or f"it is damaged or truncated ({error})"
        raise FileError(f"cannot read {path}: {' '.join(cause.split())}") from error


def format_of(content: bytes, path: pathlib.Path, table: tables.TableOptions) -> str:
    suffixes = [suffix.lower() for suffix in path.suffixes]
    suffix = ["", *(s for s in suffixes if s not in (".gz", ".bz2", ".xz"))][-1]
    if content.startswith(binary.NPY) or suffix == ".npy":
        return "npy"
    if content.startswith(b"PK\x03\x04") or suffix == ".npz":
        return "npz"
    if content.startswith(b"Octave-1-"):
        raise FileError("it is in Octave's binary format; write it with save -v7")
    if content.startswith(b"MATLAB") or (suffix == ".mat" and b"\0" in content[:20]):
        return "mat"
    text = decode(content)
    if text.lstrip("% \t\n")[:12].lower() == "matrixmarket" or suffix == ".mtx":
        return "market"
    if octave.looks_like(text):
        return "octave"
    plain = table.target is None and not table.drop
    return "libsvm" if plain and libsvm.looks_like(text) else "table"


def _parse(path: pathlib.Path, name: str | None, table: tables.TableOptions) -> Data:
    content = read_bytes(path)
    readers = {
        "npy": lambda: Data(binary.read_npy(content)),
        "npz": lambda: Data(binary.read_npz(content, name)),
        "mat": lambda: Data(binary.read_mat(content, name)),
        "market": lambda: Data(market.read(decode(content))),
        "octave": lambda: Data(octave.read(decode(content), name)),
        "libsvm": lambda: Data(*libsvm.read(decode(content))),
        "table": lambda: tables.read(decode(content), table),
    }
    return readers[format_of(content, path, table)]()


def in_double(A: FileMatrix) -> FileMatrix:
    return A.astype(np.complex128 if A.dtype.kind == "c" else np.float64)


def read_data(
    path: str | os.PathLike, name: str | None, table: tables.TableOptions, vector: bool = False
) -> Data:
    """As `read_matrix`, with what else the file says. With `vector`, it is a right-hand side."""
    with naming(path):
        data = _parse(pathlib.Path(path), name, table)
        A = data.matrix
        if (table.target is not None or table.drop) and data.names is None:
            raise FileError("it is not a table, so its columns have no names")
        if vector and data.target is not None:
            return data
        if A.ndim not in (2, 2 - vector) or A.dtype.kind not in "biufc" or 0 in A.shape:
            raise FileError(f"it holds {A.dtype} of shape {A.shape}, not a matrix of numbers")
        if not isinstance(A, np.ndarray):
            check_size(A.shape, A.nnz)
            if A.format in ("csr", "csc", "bsr"):
                A.check_format(full_check=True)
        return data._replace(matrix=in_double(A))


def read_matrix(
    path: str | os.PathLike, name: str | None = None, table: tables.TableOptions | None = None
) -> FileMatrix:
    """A NumPy array or a SciPy sparse array, in double precision.

    `name` chooses among the arrays of a .npz or .mat file. Any failure is a `FileError`.
    """
    return read_data(path, name, table or tables.TableOptions()).matrix


def read_labelled(path: str | os.PathLike) -> tuple[scipy.sparse.coo_array, np.ndarray]:
    """The features and labels of a LIBSVM file."""
    with naming(path):
        return libsvm.read(decode(read_bytes(pathlib.Path(path))))
