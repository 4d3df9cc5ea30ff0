"""What the readers share: limits, decompression and decoding."""

import bz2
import codecs
import gzip
import io
import lzma
import math
import pathlib
import warnings
from collections.abc import Collection
from types import ModuleType
from typing import IO, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

FileMatrix: TypeAlias = np.ndarray | scipy.sparse.sparray

MAX_SIDE = 10**8  # so that a corrupt header cannot ask for all the memory
MAX_ENTRIES = 10**9
MAX_BYTES = 8 * 2**30  # after decompression

_COMPRESSIONS: dict[bytes, ModuleType] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class FileError(ValueError):
    """A file that cannot be read or written. The message is one line."""


class FileNote(UserWarning):
    """Says how a file that could be read in two ways was read."""


def note(message: str) -> None:
    warnings.warn(message, FileNote, stacklevel=2)


def choose(names: Collection[str], wanted: str | None) -> str:
    """The array to take from a file that may hold several."""
    if wanted is None:
        wanted = next(iter(names)) if len(names) == 1 else "Problem" if "Problem" in names else "A"
    if wanted not in names:
        raise FileError(f"it holds {', '.join(names) or 'no array'}; choose one with --name")
    return wanted


def check_size(shape: tuple[int, ...], entries: int | None = None) -> None:
    """Refuse a declared size before anything is allocated for it."""
    entries = math.prod(shape) if entries is None else entries
    if min((*shape, entries)) < 0 or max(shape, default=0) > MAX_SIDE or entries > MAX_ENTRIES:
        raise FileError(
            f"it declares shape {shape} with {entries} entries; the limit is {MAX_SIDE:,} "
            f"rows or columns and {MAX_ENTRIES:,} stored entries"
        )


def opened(file: IO[bytes]) -> IO[bytes]:
    """The file's content as a stream, decompressed if its first bytes say so."""
    start = file.read(8)
    file.seek(0)
    modules = (module for magic, module in _COMPRESSIONS.items() if start.startswith(magic))
    return next((module.open(file) for module in modules), file)


def read_bytes(path: pathlib.Path) -> bytes:
    content = path.read_bytes()
    if not content.startswith(tuple(_COMPRESSIONS)):
        return content
    unpacked = io.BytesIO()
    with opened(io.BytesIO(content)) as stream:
        while chunk := stream.read(2**24):
            if unpacked.tell() > MAX_BYTES:
                raise FileError(f"it unpacks to over the limit of {MAX_BYTES >> 30} GiB")
            unpacked.write(chunk)
    return unpacked.getvalue()


def is_wide_text(content: bytes) -> bool:
    """Whether it may be UTF-16 or UTF-32, which cannot be cut at the byte of a line end."""
    return content.startswith(tuple(_MARKS)) or b"\0" in content[:2]


def decode(content: bytes) -> str:
    """Text with plain line ends, spaces and minus signs, whatever wrote it."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        if encoding:
            raise FileError(f"it is not valid {encoding} text; is it truncated?") from None
        text = content.decode("latin-1")  # numbers are ASCII, so the code page cannot matter
    if "\0" in text:
        raise FileError("it is neither text nor a .npy, .npz or .mat file")
    for odd, plain in ("\r\n", "\n"), ("\r", "\n"), ("\u2212", "-"), ("\xa0", " "), ("\ufeff", ""):
        text = text.replace(odd, plain)
    return text.rstrip("\x1a")


class Data(NamedTuple):
    matrix: FileMatrix
    target: np.ndarray | None = None  # a LIBSVM file's labels, or a table's chosen column
    names: list[str] | None = None  # of the matrix's columns
