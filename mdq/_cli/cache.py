"""Keep compiled programs from one run of the command line to the next."""

import os
import warnings
from contextlib import suppress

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
    # A cache that cannot be read or written costs only time, so it is worth no message.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    with suppress(OSError):
        folder = user_cache_path("mdq", appauthor=False)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # its entries are run as code
        size = 0
        for entry in sorted(folder.glob("*-cache"), key=os.path.getmtime, reverse=True):
            if (size := size + entry.stat().st_size) > MAX_BYTES:
                entry.unlink()
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
