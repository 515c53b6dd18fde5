"""How the caller would like the work done, and how it was done."""

import os
from typing import NamedTuple

from .._kernels.problem.problems import Outcome
from .._tuning import MAX_THREADS


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Request(NamedTuple):
    """The options that have no bearing on the result."""

    backend: str | None = None
    kernel: str = "auto"
    threads: int | None = None
    progress: bool = False
    by_name: str | None = None  # The kernel to take if it can do the work. Tests name one.
    thrifty: bool = False  # Whether "auto" chose `kernel`, so that compiling must repay itself.
    calls: int = 1  # How many batches like this one there are to search.

    @property
    def n_threads(self) -> int:
        cores = usable_cores()
        return min(self.threads or cores, max(cores, MAX_THREADS))

    def settled(self, kernel: str) -> "Request":
        """The request for parts of a batch, or for later ones, once `kernel` has been chosen."""
        return self._replace(kernel=kernel, thrifty=self.thrifty or self.kernel == "auto")


class Run(NamedTuple):
    """An outcome, and what really computed it."""

    outcome: Outcome
    backend: str
    kernel: str
