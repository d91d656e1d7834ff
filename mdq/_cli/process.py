"""What the command line sets up in a process of its own: signals, output and the cache."""

import os
import shutil
import signal
import socket
import sys
import threading
import warnings
from contextlib import suppress
from os import _exit as exit_at_once
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

from mdq._inputs.drafts import DRAFTS

# Some dozens of runs on files of different shapes. JAX looks at every entry whenever it adds one.
CACHE_BYTES = 64 * 2**20
_stopping = threading.RLock()
_STOP_SIGNALS = [s for s in signal.Signals if s.name in ("SIGINT", "SIGTERM", "SIGHUP")]


def buffer_output() -> None:
    """Make a short write to standard output an error. Under PYTHONUNBUFFERED it goes unnoticed."""
    if (old := sys.stdout) is None:
        raise ValueError("standard output is closed; redirect it to a file or to /dev/null")
    sys.stdout = open(old.fileno(), "w", encoding=old.encoding, errors=old.errors, closefd=False)  # noqa: SIM115


def discard_output() -> None:
    """Drop what could not be written, or Python would try again at exit, and complain."""
    if sys.stdout is not None:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def stop_on_signals() -> None:
    """From now on Ctrl-C, SIGTERM and SIGHUP remove any draft and end the process.

    A signal that the parent process has asked to ignore, as nohup does, stays ignored.
    KeyboardInterrupt would not do: imports and the collector swallow it; compiled code defers it.
    """
    if threading.current_thread() is not threading.main_thread():
        return
    for number in _STOP_SIGNALS:
        if signal.getsignal(number) in (signal.default_int_handler, signal.SIG_DFL):
            signal.signal(number, _stop)
    # Python runs that handler only in the main thread, so another listens while that one computes.
    heard, told = socket.socketpair()
    told.setblocking(False)
    signal.set_wakeup_fd(told.detach())
    threading.Thread(target=_listen, args=[heard], daemon=True).start()


def _listen(heard: socket.socket) -> None:
    while number := heard.recv(1):
        if signal.getsignal(number[0]) is _stop:
            _stop(number[0])


def _stop(number: int, *_: object) -> None:
    with _stopping:
        for folder in list(DRAFTS):
            shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            os.write(2, b"mdq: interrupted\n")
        exit_at_once(128 + number)


def start_cache(wanted: bool) -> None:
    """Point JAX's cache at the user's cache folder, unless JAX has been given one of its own."""
    import jax  # --help does without it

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
        jax.config.update("jax_compilation_cache_max_size", CACHE_BYTES)  # this needs filelock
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
