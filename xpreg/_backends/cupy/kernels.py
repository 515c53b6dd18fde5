"""The fused kernels as CuPy compiles them, and their launch on the current device and stream."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import cupy

from ..._kernels.problem.problems import Outcome, Problems
from ..._kernels.problem.rule import Rule
from ..._kernels.stepwise import cuda as search
from ..._kernels.sums import cuda as sums

# CuPy compiles a source once for each device on which it is used, and keeps the binary on disk.
_OPTIONS = ("--std=c++17",)


@cache
def search_kernel(dtype: str, near: bool) -> Any:
    return cupy.RawKernel(search.source(dtype, near), search.NAME, options=_OPTIONS)


@cache
def sums_kernel(name: str) -> Any:
    return cupy.RawKernel(sums.source(), name, options=_OPTIONS)


def processors() -> int:
    return _processors(cupy.cuda.runtime.getDevice())


@cache
def _processors(device: int) -> int:
    return int(cupy.cuda.Device(device).attributes["MultiProcessorCount"])


def plan_search(count: int, rule: Rule, memory: int) -> search.Launch:
    """The launch that fills the current device, by the driver's own reckoning of occupancy."""
    function = search_kernel(rule.dtype, search.is_near(rule)).kernel.ptr
    blocks_on_each = cupy.cuda.driver.occupancyMaxActiveBlocksPerMultiprocessor

    def at_once(threads: int, shared_bytes: int) -> int:
        return processors() * int(blocks_on_each(function, threads, shared_bytes))

    return search.plan(count, rule, at_once=at_once, memory=memory)


def run_search(
    problems: Problems,
    rule: Rule,
    out: Outcome,
    launch: search.Launch,
    workspace: dict[str, Any] | None = None,
    advance: Callable[[int], object] = int,
) -> None:
    """Search into `out`, in the caller's `workspace` or in one from CuPy's allocator."""
    if workspace is None:  # Freed memory goes only to later work on this stream, so it lasts.
        workspace = {name: cupy.empty(*kind) for name, kind in launch.workspace(rule).items()}
    kernel = search_kernel(rule.dtype, launch.resident > 0)
    search.solve(problems, rule, out, kernel, launch, workspace, advance)


class _ForeignStream(NamedTuple):
    handle: int

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.handle


@contextmanager
def on_stream(device: int, handle: int) -> Iterator[None]:
    """A scope in which CuPy queues its work on another library's stream."""
    with cupy.cuda.Device(device), cupy.cuda.Stream.from_external(_ForeignStream(handle)):
        yield
