"""Which files in a folder are the parts of its table."""

import os
import re
from pathlib import Path


def entries(folder: str) -> list[Path]:
    """Every file and subfolder, at any depth and through links, relative to the folder."""
    found, seen = [], set()
    for parent, folders, files in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(parent)) in seen:
            folders.clear()  # a link back to a folder that has been listed
        else:
            seen.add(real)
            folders.sort()
            found += [Path(parent, name).relative_to(folder) for name in folders + files]
    return found


def parts_of(folder: str) -> list[Path]:
    """The files that are not hidden, as _SUCCESS is, in the order of their numbers."""
    files = (name for name in entries(folder) if (folder / name).is_file())
    names = [n for n in files if all(part[0] not in "._" or "=" in part for part in n.parts)]
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda m: m[0].zfill(20), name.as_posix()))
