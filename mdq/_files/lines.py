"""From the bytes of a text file to its lines, whatever saved it."""

import codecs
import io
from collections.abc import Callable, Iterator
from typing import NamedTuple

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
_LIKE_ASCII = ("utf-8", "cp1252")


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
        text = cells.strings_at(self.text, np.flatnonzero(kept))
        return Lines(text, self.numbers[kept], self.plain, self.ended or not kept[-1])

    def each(self) -> Iterator[tuple[int, str]]:
        return zip(self.numbers.tolist(), (line.as_py() for line in self.text), strict=True)


def read_lines(
    file: io.BufferedReader, path: str, encoding: str | None, advance: Callable[[int], object]
) -> Iterator[Lines]:
    """Decode the lines of a file, a block at a time."""
    codec = _codec(encoding) if encoding else _detect(file.peek(), _WIDE + _LIKE_ASCII)
    # The start cannot tell UTF-8 from Windows-1252, as the first accent may be in the last line.
    # Such text passes through Latin-1, which keeps each byte, and is decoded block by block.
    by_block = not encoding and codec in _LIKE_ASCII
    warned, first, size = False, 1, BLOCK
    with io.TextIOWrapper(file, "latin-1" if by_block else codec) as text:
        try:
            while block := text.read(size):
                if len(rest := text.readline(MAX_LINE)) >= MAX_LINE:
                    number = first + block.count("\n")
                    raise ValueError(f"{path}, line {number} is longer than the limit of 64 MiB")
                block = (block + rest).removesuffix("\x1a")  # the end-of-file mark of DOS
                advance(len(block))
                if by_block and not block.isascii():
                    data = block.encode("latin-1").removeprefix(codecs.BOM_UTF8)
                    _split(data, first, path)  # Binary data is named before it fails to decode.
                    # Without the line ends, chardet takes a name such as MZ or PAR1 for the mark
                    # of a binary format, and a last é for the start of a character of UTF-8.
                    codec = _detect(b"\n" + data + b"\n", _LIKE_ASCII)
                    block = data.decode(codec)
                    if codec == "cp1252" and not warned:
                        warned = True
                        _warn_not_unicode(data, first, path)
                lines = _split(block.replace("\ufeff", "").encode(), first, path)
                first += len(lines.numbers)
                wanted = BLOCK_LINES * len(block) // len(lines.numbers) if '"' in block else BLOCK
                size = min(max(wanted, BLOCK), MAX_GROWTH * BLOCK)
                check_shape(path, first - 2, 1)
                yield lines
        except UnicodeError as error:
            raise ValueError(
                f"{path} is not valid {'UTF-8 or Windows-1252' if by_block else codec} text; "
                "save it as UTF-8, or give its code page with encoding=..."
            ) from error


def _detect(data: bytes, among: tuple[str, ...]) -> str:
    """The encoding of some bytes. What chardet takes for binary is tried as UTF-8."""
    found = chardet.detect(data, include_encodings=among, max_bytes=len(data) or 1)
    return _codec(found["encoding"] or "utf-8")


def _warn_not_unicode(data: bytes, first: int, path: str) -> None:
    number = first + data.decode(errors="replace").partition("\ufffd")[0].count("\n")
    warn(
        f"{path}, line {number} is not UTF-8, and was read as Windows-1252; "
        "if names look wrong, give the code page with encoding=..."
    )


def _split(data: bytes, first: int, path: str) -> Lines:
    codes = np.frombuffer(data, np.uint8)
    controls = np.flatnonzero(codes < ord(" "))
    ends = controls[codes[controls] == ord("\n")] + 1
    if len(binary := controls[(codes[controls] < ord("\t")) | (codes[controls] > ord("\r"))]):
        number = first + np.searchsorted(ends, binary[0], "right")
        raise ValueError(f"{path}, line {number} holds binary data; save the draws as CSV")
    ended = data.endswith(b"\n")
    plain = data.isascii() and len(controls) == len(ends) and b'"' not in data and b" " not in data
    if not ended:
        data, ends = data + b"\n", np.r_[ends, len(data) + 1]
    return Lines(cells.between(data, np.r_[0, ends]), first + np.arange(len(ends)), plain, ended)


def _codec(encoding: str) -> str:
    try:
        "".encode(encoding)  # unlike a look-up, this refuses codecs that are not for text
    except LookupError:
        raise ValueError(f"encoding {encoding!r} is unknown; try utf-8 or cp1252") from None
    return codecs.lookup(encoding).name
