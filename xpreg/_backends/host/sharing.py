"""Threads and a progress bar for the parts of one long search."""

import threading
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..._kernels.problem.work import Kernel
from ..blocks.workers import in_threads, progress_bar
from ..request import Request


def with_threads(kernel: Kernel, request: Request) -> Kernel:
    """The kernel, whose entry can `Share` a search among the request's threads if it `divides`."""
    if not kernel.divides:
        return kernel
    turn = threading.Lock()  # Each long search has all the threads, so they come one at a time.

    def share(parts: Sequence[Callable[[], None]], stop: np.ndarray) -> None:
        with turn, progress_bar(len(parts), request.progress, "parts") as advance:

            def do(part: Callable[[], None]) -> None:
                part()
                advance(0 if stop[0] else 1)

            in_threads(do, parts, min(request.n_threads, len(parts)), stop)

    return kernel._replace(entry=partial(kernel.entry, share=share))
