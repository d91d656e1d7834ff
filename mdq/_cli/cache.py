"""Keep compiled programs from one run of the command line to the next."""

import os
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
from platformdirs import user_cache_path

# Some hundreds of runs on files of different shapes.
MAX_BYTES = 256 * 2**20
_FAULT = r"Error (reading|writing) persistent compilation cache(?: entry for '(.*?)')?"


def start_cache(wanted: bool) -> None:
    """Point JAX's cache at the user's cache folder, unless JAX has been given one of its own."""
    if not wanted or os.environ.get("MDQ_NO_CACHE", "") not in ("", "0"):
        jax.config.update("jax_enable_compilation_cache", False)
        return
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    with suppress(OSError):
        folder = user_cache_path("mdq", appauthor=False)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # its entries are run as code
        _replace_damaged(folder)
        size = 0
        for entry in sorted(folder.glob("*-cache"), key=os.path.getmtime, reverse=True):
            if (size := size + (own := entry.stat().st_size)) > MAX_BYTES or not own:
                entry.unlink()
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _replace_damaged(folder: Path) -> None:
    """JAX warns of an entry that it cannot read and compiles again, but never overwrites one."""
    show = warnings.showwarning

    def heed(message: Warning | str, *where: Any, **more: Any) -> None:
        if not (found := re.match(_FAULT, str(message))):
            return show(message, *where, **more)
        # That costs only time, so it is worth no message. JAX names the program, but not the entry.
        with suppress(OSError):
            for entry in folder.glob("*-cache"):
                if found[1] == "reading" and entry.name.startswith(f"{found[2]}-"):
                    entry.unlink()

    warnings.filterwarnings("always", _FAULT)
    warnings.showwarning = heed
