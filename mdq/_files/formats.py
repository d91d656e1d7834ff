"""Open a file, unpack it, and hand it to the reader that its first bytes call for."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from typing import IO, Any

import pyarrow as pa

from mdq._files.arrays import read_arrays, read_netcdf
from mdq._files.arrow import PARQUET, read_feather, read_folder, read_parquet
from mdq._files.lines import read_lines
from mdq._files.table import Table, check_size
from mdq._files.text import TextTable
from mdq._runtime.progress import progress

_ZIP = rb"PK\x03\x04|PK\x05\x06"
_PACKINGS: dict[bytes, tuple[str, Callable[[Any], Any]]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh[1-9](1AY&SY|\x17rE8P)": ("bzip2", bz2.open),
    rb"\xfd7zXZ\0": ("xz", lzma.open),
    rb"\x28\xb5\x2f\xfd": ("zstd", lambda f: pa.input_stream(f, "zstd")),
}
_READERS: dict[bytes, Callable[[IO[bytes], str], Table]] = {
    rb"\x93NUMPY|" + _ZIP: read_arrays,
    PARQUET: read_parquet,
    rb"ARROW1\0": read_feather,
    rb"\x89HDF|CDF[\x01\x02]": read_netcdf,
}
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "is a spreadsheet; save it as CSV",
    rb"(RD[ABX][23]\n)?X\n\0\0\0": "is in R's own format; save it with write.csv",
    rb".{257}ustar": "is a tar archive; unpack it first",
    rb"\x80[\x02-\x05]": "is a pickle, which is never loaded; save it as CSV or .npy",
}
_DAMAGE = (EOFError, OSError, RuntimeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)


def read_file(
    path: str | None, header: bool | None, mark: str | None, code: str | None, ragged: bool = False
) -> Table:
    """Read a file, a folder, or standard input for None, with any header, mark and encoding.

    If ragged, a row of text that has too few cells ends in blanks.
    """
    if path is not None and os.path.isdir(path):
        return read_folder(path)
    with ExitStack() as stack:
        if path is None:
            path, size, file = "standard input", 0, _buffered(_standard_input(), "standard input")
        else:
            file = stack.enter_context(open(path, "rb"))
            check_size(path, size := os.fstat(file.fileno()).st_size)
            file = file if file.seekable() else _buffered(file, path)
        if _recognise(file, {_ZIP: True}):
            file = _seekable(file)
            if member := _only_member(file, path, stack):
                file, size = _buffered(member, path, "zip"), 0
        elif packing := _recognise(file, _PACKINGS):
            kind, unpack = packing
            file, size = _buffered(stack.enter_context(unpack(file)), path, kind), 0
        if fault := _recognise(file, _REFUSED):
            raise ValueError(f"{path} {fault}")
        if reader := _recognise(file, _READERS):
            return reader(_seekable(file), path)
        with progress(size or None, "reading") as bar:
            return TextTable(read_lines(file, path, code, bar.update), path, header, mark, ragged)


def _recognise(file: io.BufferedReader, kinds: dict[bytes, Any]) -> Any:
    start = file.peek(512)
    return next((kind for mark, kind in kinds.items() if re.match(mark, start, re.DOTALL)), None)


def _standard_input() -> IO[bytes]:
    if sys.stdin is None:
        raise ValueError("standard input is closed; name a file")
    return getattr(sys.stdin, "buffer", None) or io.BytesIO(sys.stdin.read().encode())


class _Stream(io.RawIOBase):
    """Bytes of unknown number. Each read is filled, so a look at the start sees enough of it."""

    def __init__(self, source: IO[bytes], path: str, packing: str) -> None:
        self.source, self.path, self.packing, self.size = source, path, packing, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            block = self.source.read(len(buffer))
        except _DAMAGE as error:
            raise ValueError(
                f"{self.path} is damaged or cut short ({self.packing}: {error})"
            ) from error
        self.size += len(block)
        check_size(self.path, self.size)
        buffer[: len(block)] = block
        return len(block)


def _buffered(source: IO[bytes], path: str, packing: str = "pipe") -> io.BufferedReader:
    return io.BufferedReader(_Stream(source, path, packing), 2**16)


def _seekable(file: io.BufferedReader) -> io.BufferedReader:
    return file if file.seekable() else io.BufferedReader(io.BytesIO(file.read()))


def _only_member(file: io.BufferedReader, path: str, stack: ExitStack) -> IO[bytes] | None:
    """The one file in a zip archive, or None if the archive is NumPy's."""
    try:
        archive = stack.enter_context(zipfile.ZipFile(file))
        check_size(f"{path}, unpacked,", sum(member.file_size for member in archive.infolist()))
        if all(name.endswith(".npy") for name in archive.namelist()):
            file.seek(0)
            return None
        names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", n)]
        if any(name.endswith(".xml") for name in names):
            raise ValueError(f"{path} is a spreadsheet; save it as CSV")
        if len(names) != 1:
            raise ValueError(f"{path} is a zip archive of {len(names)} files; unpack it first")
        return stack.enter_context(archive.open(names[0]))
    except _DAMAGE as error:
        raise ValueError(f"{path} is damaged or cut short (zip: {error})") from error
