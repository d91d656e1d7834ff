"""From the bytes of a text file to its lines, whatever saved it."""

import codecs
import io
from collections.abc import Callable, Iterator
from typing import IO, NamedTuple

import chardet
import numpy as np

from mdq._files import cells
from mdq._files.table import check_shape
from mdq.kernels._warning import warn

MAX_LINE = 64 * 2**20
# So many characters stay in the cache while they are split, and pay for the calls that do it.
BLOCK = 2**20
# Arrow's CSV reader, which splits quoted text, pays for each column of each block. So a block
# of such text grows until it holds this many lines, or is this many times as large.
BLOCK_LINES, MAX_GROWTH = 1000, 32

# The encodings that are told apart unasked.
_WIDE = ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")
_ENCODINGS = ("ascii", "utf-8", "cp1252", *_WIDE)


class Lines(NamedTuple):
    """Some lines of a file, each with a line end.

    Attributes:
        numbers: Of the lines, from 1.
        plain: Whether they surely hold no padding and no quotation mark.
        ended: Whether the last had its end in the file.
    """

    text: cells.Strings
    numbers: np.ndarray
    plain: bool
    ended: bool

    def where(self, kept: np.ndarray) -> "Lines":
        if kept.all():
            return self
        text = self.text.filter(kept)
        return Lines(text, self.numbers[kept], self.plain, self.ended or not kept[-1])

    def each(self) -> Iterator[tuple[int, str]]:
        return zip(self.numbers.tolist(), (line.as_py() for line in self.text), strict=True)


def read_lines(
    file: IO[bytes], path: str, encoding: str | None, advance: Callable[[int], object]
) -> Iterator[Lines]:
    """Decode the lines of a file, a block at a time."""
    first, size = 1, BLOCK
    with _as_text(file, encoding) as text:
        try:
            while block := text.read(size):
                if len(rest := text.readline(MAX_LINE)) >= MAX_LINE:
                    number = first + block.count("\n")
                    raise ValueError(f"{path}, line {number} is longer than the limit of 64 MiB")
                block = (block + rest).removesuffix("\x1a")  # the end-of-file mark of DOS
                advance(len(block))
                lines = _split(block.replace("\ufeff", "").encode(), first, path)
                first += len(lines.numbers)
                wanted = BLOCK_LINES * len(block) // len(lines.numbers) if '"' in block else BLOCK
                size = min(max(wanted, BLOCK), MAX_GROWTH * BLOCK)
                check_shape(path, first - 2, 1)
                yield lines
        except UnicodeError as error:
            raise ValueError(
                f"{path} is not valid {encoding or 'UTF-8 or Windows-1252'} text; "
                "save it as UTF-8, or give its code page with encoding=..."
            ) from error
        if not encoding and text.encoding == "cp1252":
            file.seek(0)
            _warn_not_unicode(file.read(), path)


def _as_text(file: IO[bytes], encoding: str | None) -> io.TextIOWrapper:
    """The file in the given encoding, or else in the one that all its bytes show."""
    if not encoding:
        data = file.read()
        found = chardet.detect(
            data, include_encodings=_ENCODINGS, max_bytes=len(data) or 1, compat_names=False
        )
        encoding = found["encoding"] or "cp1252"  # Binary data is then refused with its line.
        file.seek(len(codecs.BOM_UTF8) if data.startswith(codecs.BOM_UTF8) else 0)
    try:
        return io.TextIOWrapper(file, encoding)
    except LookupError:
        raise ValueError(f"encoding {encoding!r} is unknown; try utf-8 or cp1252") from None


def _warn_not_unicode(data: bytes, path: str) -> None:
    try:
        data.decode()
    except UnicodeDecodeError as error:
        number = 1 + max(data.count(end, 0, error.start) for end in b"\n\r")
        warn(
            f"{path}, line {number} is not UTF-8, so the file was read as Windows-1252; "
            "if names look wrong, give the code page with encoding=..."
        )


def _split(data: bytes, first: int, path: str) -> Lines:
    codes = np.frombuffer(data, np.uint8)
    controls = np.flatnonzero(codes < ord(" "))
    ends = controls[codes[controls] == ord("\n")] + 1
    if len(binary := controls[(codes[controls] < ord("\t")) | (codes[controls] > ord("\r"))]):
        number = first + np.searchsorted(ends, binary[0], "right")
        raise ValueError(
            f"{path}, line {number} holds binary data, or is not valid utf-16; "
            "save the table as CSV, in UTF-8"
        )
    ended = data.endswith(b"\n")
    plain = data.isascii() and len(controls) == len(ends) and b'"' not in data and b" " not in data
    if not ended:
        data, ends = data + b"\n", np.r_[ends, len(data) + 1]
    return Lines(cells.between(data, np.r_[0, ends]), first + np.arange(len(ends)), plain, ended)
