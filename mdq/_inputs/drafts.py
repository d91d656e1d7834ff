"""Writing a file whole or not at all."""

import os
import shutil
import tempfile
from pathlib import Path

# The folders of drafts, for a process that is stopped at once to remove.
DRAFTS: set[str] = set()


def write_whole(path: str | os.PathLike, content: bytes) -> None:
    """Replace a file in one step, by a draft that was written beside it."""
    if os.path.exists(path) and not os.path.isfile(path):  # A pipe or a device must stay one.
        Path(path).write_bytes(content)
        return
    target = Path(os.path.realpath(path))
    try:
        # A folder for the draft, as a temporary file would keep its private permissions.
        with tempfile.TemporaryDirectory(prefix=".mdq-", dir=target.parent) as folder:
            DRAFTS.add(folder)
            with (draft := Path(folder, "draft")).open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        DRAFTS.remove(folder)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
