"""A file as blocks of rows, so that it need not fit in memory."""

import contextlib
import io
import os
import pathlib
import warnings
from collections.abc import Callable, Iterator
from typing import IO

import numpy as np

from sketchjax._files import binary, tables
from sketchjax._files.common import Data, FileError, decode, is_wide_text, opened
from sketchjax._files.read import format_of, in_double, naming, read_data

BYTES = 2**22  # of a block; parsing a table takes some tens of times as much
ByteCounter = Callable[[int], object]  # is told how many more bytes of the file were read


def _npy_blocks(stream: IO[bytes], size: int) -> Iterator[Data]:
    shape, by_columns, dtype = binary.read_header(stream, size)
    if len(shape) not in (1, 2) or dtype.kind not in "biufc" or 0 in shape:
        raise FileError(f"it holds {dtype} of shape {shape}, not a matrix of numbers")
    (m, n), origin = (*shape, 1)[:2], stream.tell()
    height = max(BYTES // (8 * n), 1)

    def entries(start: int, count: int) -> np.ndarray:
        stream.seek(origin + start * dtype.itemsize)
        return np.frombuffer(stream.read(count * dtype.itemsize), dtype)

    for row in range(0, m, height):
        count = min(height, m - row)
        if by_columns:
            block = np.stack([entries(j * m + row, count) for j in range(n)], axis=1)
        else:
            block = entries(row * n, count * n)
        yield Data(in_double(block.reshape(count, *shape[1:])))


def _texts(stream: IO[bytes]) -> Iterator[str]:
    """Pieces that end where lines do."""
    rest = b""
    while piece := stream.read(BYTES):
        rest += piece
        end = rest.rfind(b"\n") + 1 or rest.rfind(b"\r", 0, -1) + 1
        whole, rest = rest[:end], rest[end:]
        yield from [decode(whole)] if whole else []
    yield decode(rest)


def _streamed(
    stream: IO[bytes], path: pathlib.Path, table: tables.TableOptions
) -> Iterator[Data] | None:
    head = stream.read(BYTES + 1)
    stream.seek(0)
    if len(head) <= BYTES:
        return None
    if head.startswith(binary.NPY) and table.target is None and not table.drop:
        uncompressed = isinstance(stream, io.BufferedReader)
        return _npy_blocks(stream, path.stat().st_size) if uncompressed else None
    whole_lines = head[: head.rfind(b"\n") + 1] or head
    if is_wide_text(head) or format_of(whole_lines, path, table) != "table":
        return None
    return tables.read_pieces(_texts(stream), table)


def estimated_shape(path: pathlib.Path, table: tables.TableOptions) -> tuple[int, int] | None:
    """From the first block of a file that has several and can be streamed; otherwise None."""
    if not path.is_file():  # a pipe can be read only once
        return None
    with naming(path), path.open("rb") as file, opened(file) as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the notes come when it is read
        blocks = _streamed(stream, path, table)
        if blocks is None or (block := next(blocks).matrix).ndim != 2:
            return None
        read = file.tell() if stream is not file else min(file.tell(), BYTES)
        return len(block) * path.stat().st_size // read, block.shape[1]


def read_blocks(
    path: pathlib.Path,
    name: str | None,
    table: tables.TableOptions,
    vector: bool,
    progress: ByteCounter,
) -> Iterator[Data]:
    """What `read_data` gives, in parts. Formats other than .npy and tables are first read whole."""
    with contextlib.ExitStack() as stack:
        with naming(path):
            file, done = stack.enter_context(path.open("rb")), 0
            blocks = _streamed(stack.enter_context(opened(file)), path, table)
            for block in blocks or []:
                if block.matrix.ndim == 1 and not vector:
                    raise FileError("it holds a vector, not a matrix of numbers")
                progress(max(file.tell() - done, 0))
                done = max(file.tell(), done)
                yield block
        if blocks is None:
            yield from _in_parts(read_data(path, name, table, vector))
        progress(os.fstat(file.fileno()).st_size - done)


def _in_parts(data: Data) -> Iterator[Data]:
    A, target, names = data
    if isinstance(A, np.ndarray):
        yield data
        return
    A, height = A.tocsr(), max(BYTES // (8 * A.shape[1]), 1)
    for start in range(0, A.shape[0], height):
        rows = slice(start, start + height)
        yield Data(A[rows].toarray(), None if target is None else target[rows], names)
