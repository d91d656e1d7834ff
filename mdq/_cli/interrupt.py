"""End the process on Ctrl-C, wherever it is.

A KeyboardInterrupt would not do: imports and the collector swallow it, and compiled code defers it.
"""

import os
import shutil
import signal
import socket
import threading
from contextlib import suppress
from os import _exit as exit_at_once

from mdq._inputs.drafts import DRAFTS

_stopping = threading.RLock()


def stop_on_interrupt() -> None:
    """From now on Ctrl-C gives status 130, unless the parent process has asked to ignore it."""
    in_charge = threading.current_thread() is threading.main_thread()
    if not in_charge or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return
    signal.signal(signal.SIGINT, _stop)
    # Python runs that handler only in the main thread, so another listens while that one computes.
    heard, told = socket.socketpair()
    told.setblocking(False)
    signal.set_wakeup_fd(told.detach())
    threading.Thread(target=_listen, args=[heard], daemon=True).start()


def _listen(heard: socket.socket) -> None:
    while number := heard.recv(1):
        if number[0] == signal.SIGINT:
            _stop()


def _stop(*_: object) -> None:
    with _stopping:
        for folder in list(DRAFTS):
            shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            os.write(2, b"mdq: interrupted\n")
        exit_at_once(130)
