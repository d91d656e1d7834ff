"""Making runs, one after another or in an executor, and handing each on as soon as it ends."""

import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

from jaxtyping import PyTree

from mdq._study.outcomes import Failure

Rows = Mapping[int, PyTree]
Finish = Callable[[int, Any], None]  # It gets a row, and what f returned there or a Failure.


def _run_here(f: Callable, points: Rows, finish: Finish) -> None:
    for row, point in points.items():
        try:
            value = f(point)
        except (Exception, SystemExit) as error:
            value = Failure.of(error)
        finish(row, value)


def _run_in(executor: Executor, f: Callable, points: Rows, finish: Finish) -> Rows:
    """Make the runs, and return those that were lost when a pool of processes broke."""
    futures, lost, ended = [], {}, SimpleQueue()

    def fail(row: int, error: BaseException) -> None:
        if isinstance(error, KeyboardInterrupt):
            raise error
        if isinstance(error, BrokenProcessPool) and isinstance(executor, ProcessPoolExecutor):
            lost[row] = points[row]
        else:
            finish(row, Failure.of(error))

    def arrive(row: int, future: Future) -> None:
        """In the executor's own thread, and so before that can reuse what f returned."""
        try:
            if future.cancelled():
                pass
            elif (error := future.exception()) is None:
                finish(row, future.result())
            else:
                fail(row, error)
            ended.put(None)
        except BaseException as fatal:
            ended.put(fatal)

    try:
        for row, point in points.items():
            try:
                futures.append(executor.submit(f, point))
                futures[-1].add_done_callback(partial(arrive, row))
            except RuntimeError as error:  # The pool is broken, or was shut down.
                fail(row, error)
        waiting = len(futures)
        while waiting:
            with suppress(Empty):  # Waking now and then lets Ctrl-C through on every system.
                if fatal := ended.get(timeout=0.2):
                    raise fatal
                waiting -= 1
    finally:
        for future in futures:
            future.cancel()
    return dict(sorted(lost.items()))


def _run_apart(broken: Any, f: Callable, points: Rows, finish: Finish) -> None:
    """Make runs as a broken pool would have, but with a pool for each process.

    One that dies then fails its own run alone. A pool's settings have no public names.
    """
    settings = 1, broken._mp_context, broken._initializer, broken._initargs
    new_pool = partial(
        ProcessPoolExecutor, *settings, max_tasks_per_child=broken._max_tasks_per_child
    )
    idle, threads = [], ThreadPoolExecutor(broken._max_workers)

    def run(point: PyTree) -> Any:
        try:
            pool = idle.pop()
        except IndexError:
            pool = new_pool()
        future = pool.submit(f, point)
        if not isinstance(future.exception(), BrokenProcessPool):
            idle.append(pool)
        return future.result()

    try:
        _run_in(threads, run, points, finish)
    finally:
        for executor in (threads, *idle):
            executor.shutdown(wait=False)


@contextmanager
def _sharing_the_gpu() -> Iterator[None]:
    """Processes that start now take GPU memory as they need it, and not three quarters at once."""
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    with ExitStack() as undo:
        if name not in os.environ:
            os.environ[name] = "false"
            undo.callback(os.environ.pop, name, None)
        yield


def make_runs(f: Callable, points: Rows, executor: Executor | None, finish: Finish) -> None:
    """Call f on each point. finish may be called from other threads, and several at once."""
    with _sharing_the_gpu():
        if executor is None:
            _run_here(f, points, finish)
        elif lost := _run_in(executor, f, points, finish):
            _run_apart(executor, f, lost, finish)
