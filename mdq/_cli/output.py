"""Write results whole or not at all, and messages as single lines."""

import os
import re
import sys
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from mdq._files.folders import entries
from mdq._inputs.drafts import write_whole

# The reader's messages name its options as Python spells them.
_OPTIONS = {
    "columns=[...]": "--columns",
    "encoding=...": "--encoding",
    'decimal=","': "--decimal ,",
    'decimal="."': "--decimal .",
    "header=True": "--header",
    "header=False": "--no-header",
    "warmup=True": "--warmup",
    "ordered=False": "--unordered",
    "unique=True": "--unique",
    'constraint="simplex"': "--constraint simplex",
}


def say(*messages: str) -> None:
    """Print each message as one line on standard error."""
    for message in messages:
        for python, shell in _OPTIONS.items():
            message = message.replace(python, shell)
        message = re.sub(r";[^;]*=mdq\.[^;]*$", "", message)  # advice that only Python can follow
        # Text from a file must not break the line, nor send codes to the terminal.
        print("".join(c if c.isprintable() else " " for c in message), file=sys.stderr)


def check_destination(path: str | None, inputs: Sequence[str]) -> None:
    """Refuse, before any work is done, an output that harms an input or cannot be made."""
    if path is None:
        return
    target = Path(os.path.realpath(path))
    if target.is_dir() or path.endswith(("/", os.sep)):
        raise ValueError(f"the output {path!r} is a folder; give a file's name")
    for folder in filter(os.path.isdir, inputs):
        if _is_within(path, folder):
            raise ValueError(
                f"the output {path} is in the input folder {folder}, whose files are read as one "
                "table; write it elsewhere"
            )
    if os.path.exists(path):
        sources = ("/dev/stdin" if other == "-" else other for other in inputs)
        if any(os.path.isfile(other) and os.path.samefile(path, other) for other in sources):
            raise ValueError(f"the output {path} is also an input; choose another name")
        if not os.access(path, os.W_OK):
            raise ValueError(f"the output {path} is read-only; choose another name")
    elif not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise ValueError(f"cannot write {path}: its folder is missing or read-only")


def _is_within(path: str, folder: str) -> bool:
    """Whether a path is in a folder, or is or lies in something to which that folder links."""
    members = [Path(folder), *(folder / name for name in entries(folder))]
    target = Path(os.path.realpath(path))
    places = {target, *target.parents}
    return any(Path(os.path.realpath(member)) in places for member in members)


def write(path: str | None, content: bytes) -> None:
    """Write to standard output, or replace a file in one step."""
    if path is None:
        sys.stdout.flush()
        sys.stdout.buffer.write(content)
        sys.stdout.buffer.flush()
    else:
        write_whole(path, content)


def write_table(
    path: str | None,
    header: Sequence[str] | None,
    rows: Iterable[Sequence[str | float]],
    texts: Collection[str] = (),
) -> None:
    """Write rows in the format that the path's suffix names; standard output gets CSV.

    The columns named in `texts` stay text, even if they look like numbers.
    """
    from mdq._files.write import encode  # it needs NumPy, which --help does without

    write(path, encode(path, header, rows, texts))
