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
    _ZIP: ("zip", zipfile.ZipFile),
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
    with open_file(path) as given:
        path = path or "standard input"
        file = _unpacked(given, path)
        if fault := _recognise(file, _REFUSED):
            raise ValueError(f"{path} {fault}")
        if reader := _recognise(file, _READERS):
            return reader(file, path)
        size = file.seek(0, os.SEEK_END)
        file.seek(0)
        with progress(size, "reading") as bar:
            return TextTable(read_lines(file, path, code, bar.update), path, header, mark, ragged)


def open_file(path: str | None) -> IO[bytes]:
    """A file within the limit on size, which can be read from any place. None is standard input."""
    if path is None:
        if sys.stdin is None:
            raise ValueError("standard input is closed; name a file")
        source = getattr(sys.stdin, "buffer", None) or io.BytesIO(sys.stdin.read().encode())
        return _in_memory(source, "standard input")
    if not os.path.isfile(path):  # a pipe or a device
        with open(path, "rb") as source:
            return _in_memory(source, path)
    check_size(path, os.path.getsize(path))
    return open(path, "rb")


def _in_memory(source: IO[bytes], path: str) -> IO[bytes]:
    """Bytes of unknown number, unless they pass the limit."""
    file = io.BytesIO()
    while block := source.read(2**20):
        file.write(block)
        check_size(path, file.tell())
    file.seek(0)
    return file


def _recognise(file: IO[bytes], kinds: dict[bytes, Any]) -> Any:
    file.seek(0)
    start = file.read(512)
    file.seek(0)
    return next((kind for mark, kind in kinds.items() if re.match(mark, start, re.DOTALL)), None)


def _unpacked(file: IO[bytes], path: str) -> IO[bytes]:
    """The content of a compressed file; any other as it is."""
    if not (packing := _recognise(file, _PACKINGS)):
        return file
    kind, unpack = packing
    try:
        content = unpack(file)
        if isinstance(content, zipfile.ZipFile):
            content = _only_member(content, path)
        return file if content is None else _in_memory(content, path)
    except _DAMAGE as error:
        raise ValueError(f"{path} is damaged or cut short ({kind}: {error})") from error


def _only_member(archive: zipfile.ZipFile, path: str) -> IO[bytes] | None:
    """The one file in a zip archive, or None if the archive is NumPy's."""
    check_size(f"{path}, unpacked,", sum(member.file_size for member in archive.infolist()))
    if all(name.endswith(".npy") for name in archive.namelist()):
        return None
    names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", n)]
    if any(name.endswith(".xml") for name in names):
        raise ValueError(f"{path} is a spreadsheet; save it as CSV")
    if len(names) != 1:
        raise ValueError(f"{path} is a zip archive of {len(names)} files; unpack it first")
    return archive.open(names[0])
