"""Threads for long work: they can be interrupted, and they show progress."""

import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

import numpy as np

Task = TypeVar("Task")


def new_stop_flag() -> np.ndarray:
    """A flag that compiled code can poll."""
    return np.zeros(1, np.uint8)


def in_threads(
    work: Callable[[Task], None],
    tasks: Iterable[Task],
    threads: int,
    stop: np.ndarray,
    join_in: bool = False,
) -> None:
    """Do the `tasks` on so many `threads`, and set `stop` if one fails or the user interrupts.

    The main thread is one of them only if it is to `join_in`, since it hears Ctrl-C only in Python.
    The others live for this call alone, so concurrent callers and forked children share nothing.
    """
    queue, lock = iter(tasks), threading.Lock()
    errors: list[BaseException] = []
    join_in = join_in or threading.current_thread() is not threading.main_thread()

    def drain() -> None:
        while not stop[0]:
            with lock:
                task = next(queue, None)
            if task is None:
                return
            work(task)

    def guarded() -> None:
        try:
            drain()
        except BaseException as error:
            errors.append(error)
            stop[0] = 1

    pool = [
        threading.Thread(target=guarded, name="xpreg", daemon=True)
        for _ in range(threads - join_in)
    ]
    try:
        with lock:  # A thread that is already at work could keep the next from its core.
            for thread in pool:
                thread.start()
        if join_in:
            drain()
        for thread in pool:
            while thread.is_alive():
                thread.join(0.2)  # On Windows, only a wait with a time limit hears Ctrl-C.
    except BaseException:
        stop[0] = 1
        deadline = time.monotonic() + 0.5
        for thread in filter(threading.Thread.is_alive, pool):
            thread.join(max(0.0, deadline - time.monotonic()))
        raise
    if errors:
        raise errors[0]


def one_ahead(items: Iterator[Task]) -> Generator[Task, None, None]:
    """The `items`, each of which another thread makes while the one before it is in use."""
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(1, "xpreg") as pool:
        item = next(items, None)
        while item is not None:
            following = pool.submit(next, items, None)
            yield item
            item = following.result()


def blas_on_one_thread() -> AbstractContextManager[object]:
    """A context in which BLAS starts no threads under ours, to fight them for the same cores.

    The setting is the whole process's, so only the main thread changes it.
    """
    if threading.current_thread() is not threading.main_thread():
        return nullcontext()
    return _blas().limit(limits=1)


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    # Under OpenMP the setting belongs to a thread, and would not reach the workers.
    return ThreadpoolController().select(threading_layer="pthreads")


def shrinking_runs(count: int, threads: int, least: int, most: int) -> Iterator[range]:
    """Cut ``range(count)`` into runs that get shorter, so that the threads finish together."""
    start = 0
    while start < count:
        share = count if threads == 1 else (count - start) // (2 * threads)
        size = min(max(share, least), most)
        size -= size % 16 if size > 16 else 0  # Whole SIMD vectors of problems.
        yield range(start, start := min(start + size, count))


@contextmanager
def progress_bar(
    total: int, show: bool, unit: str = "problems"
) -> Iterator[Callable[[int], object]]:
    """A function to call, from any thread, with the number of problems just finished."""
    if not show:
        yield int
        return
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("progress=True needs tqdm: install xpreg's `progress` extra") from None
    lock = threading.Lock()
    with tqdm(total=total, unit=f" {unit}", unit_scale=total >= 10_000) as bar:

        def advance(count: int) -> None:
            with lock:
                bar.update(count)

        yield advance
