"""Keep compiled programs from one run of the command line to the next."""

import os
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
from platformdirs import user_cache_path

# Some hundreds of runs on files of different shapes.
MAX_BYTES = 256 * 2**20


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
        _start_afresh_on_faults(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", MAX_BYTES)  # JAX needs filelock for it
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _start_afresh_on_faults(folder: Path) -> None:
    """Empty the cache when JAX's compiler warns, which it does if it cannot read or write there.

    JAX then compiles as usual, but mends nothing. It never overwrites a damaged entry, and one
    entry without its file of access time stops every later write.
    """
    show = warnings.showwarning

    def heed(message: Warning | str, category: type[Warning], filename: str, *rest: Any) -> None:
        if not Path(filename).match("jax/_src/compiler.py"):
            return show(message, category, filename, *rest)
        with suppress(OSError):  # A fault of the cache costs only time, so it is worth no message.
            for entry in folder.glob("*-*"):
                entry.unlink(missing_ok=True)

    warnings.filterwarnings("always", module=r"jax\._src\.compiler")
    warnings.showwarning = heed
