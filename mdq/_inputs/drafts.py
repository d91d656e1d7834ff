"""Writing a file whole or not at all."""

import os
import re
import secrets
import shutil
from pathlib import Path

# The folders of drafts, for a process that is stopped at once to remove.
DRAFTS: set[Path] = set()


def write_whole(path: str | os.PathLike, content: bytes) -> None:
    """Replace a file in one step. A pipe, a device or an open descriptor is written in place."""
    try:
        if (stream := _stream(path)) is None:
            _replace(Path(os.path.realpath(path)), content)
        else:
            with open(stream, "ab", closefd=isinstance(stream, str)) as file:
                file.write(content)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error


def _stream(path: str | os.PathLike) -> int | str | None:
    """The descriptor or the path to write in place; or None if the path names an ordinary file."""
    if not os.path.exists(path):
        return None
    # /dev/stdout leads through /proc/self/fd/1 to the shell's file, so go one link at a time.
    link = Path(path)
    while True:
        folder = os.path.realpath(link.parent)
        if folder == os.path.realpath("/dev/fd"):
            return int(link.name)
        if re.fullmatch(r"/proc/.+/fd", folder):  # another process's
            return os.fspath(path)
        if not link.is_symlink():
            return None if link.is_file() else os.fspath(path)
        link = folder / link.readlink()


def _replace(target: Path, content: bytes) -> None:
    # The folder keeps the draft private. It is listed before it exists, so no signal can miss it.
    folder = target.with_name(f".mdq-{secrets.token_hex(8)}")
    DRAFTS.add(folder)
    try:
        folder.mkdir(mode=0o700)
        with (draft := folder / "draft").open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        DRAFTS.remove(folder)
