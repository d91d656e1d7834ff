"""From the bytes of a text file to its lines, whatever saved it."""

import codecs
import io
import re
from collections.abc import Callable, Iterator

from mdq._inputs.checks import warn

MAX_BYTES = 8 * 2**30
MAX_LINE = 64 * 2**20

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_SIGNATURES = {
    rb"\xff\xfe\0\0|\0\0\xfe\xff": "utf-32",
    rb"\xff\xfe|\xfe\xff": "utf-16",
    rb"\xef\xbb\xbf": "utf-8",
    rb"(?:..){0,30}?(?:[\t-~]\0){3}": "utf-16-le",
    rb"(?:..){0,30}?(?:\0[\t-~]){3}": "utf-16-be",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


def check_size(path: str, size: int) -> None:
    """Refuse a file that is past the limit."""
    if size > MAX_BYTES:
        raise ValueError(
            f"{path} holds more than the limit of {MAX_BYTES // 2**30} GiB; "
            "keep fewer rows or columns"
        )


def read_lines(
    file: io.BufferedReader, path: str, encoding: str | None, advance: Callable[[int], object]
) -> Iterator[str]:
    """Decode the lines of a file. Each ends in a line feed, unless the file ends without one."""
    start = file.peek(128)
    marked = (name for mark, name in _SIGNATURES.items() if re.match(mark, start, re.DOTALL))
    known = _codec(encoding) if encoding else next(marked, None)
    doubted = False
    with io.TextIOWrapper(file, known or "utf-8", "strict" if known else "surrogateescape") as text:
        try:
            for number, line in enumerate(iter(lambda: text.readline(MAX_LINE), ""), 1):
                advance(len(line))
                line = line.removesuffix("\x1a")  # the end-of-file mark of DOS
                if not line[:-1].isprintable() and _CONTROL.search(line):
                    raise ValueError(
                        f"{path}, line {number} holds binary data; save the draws as CSV"
                    )
                if len(line) >= MAX_LINE:
                    raise ValueError(f"{path}, line {number} is longer than the limit of 64 MiB")
                if not line.isascii() and re.search("[\udc80-\udcff]", line):
                    line = line.encode("utf-8", "surrogateescape").decode("cp1252")
                    if not doubted:
                        warn(
                            f"{path}, line {number} is not UTF-8, and was read as Windows-1252; "
                            "if names look wrong, give the code page with encoding=..."
                        )
                    doubted = True
                yield line.lstrip("\ufeff")
        except UnicodeError as error:
            raise ValueError(
                f"{path} is not valid {known or 'UTF-8 or Windows-1252'} text; "
                "save it as UTF-8, or give its code page with encoding=..."
            ) from error


def _codec(encoding: str) -> str:
    try:
        "".encode(encoding)  # unlike a look-up, this refuses codecs that are not for text
    except LookupError:
        raise ValueError(f"encoding {encoding!r} is unknown; try utf-8 or cp1252") from None
    return codecs.lookup(encoding).name
