"""Host memory: how much there is, what a job needs of it, and quick ways to get it."""

import math
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from ..._arrays import Array, Shape, device, is_concrete, library
from ..._tuning import MB


def host_memory() -> float:
    """The bytes that this process may yet use: the least that any limit on it allows."""
    return min(_installed_memory(), _left_by_ulimit())


@cache
def _installed_memory() -> float:
    """The memory of the machine, or of the container; infinite where the system does not say."""
    limits = [math.inf]
    if hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _cgroup_limits():
        with suppress(OSError, ValueError):  # There is no such file, or it says "max".
            limits.append(int(path.read_text()))
    return min(limit for limit in limits if limit > 0)


def _cgroup_limits(root: Path = Path("/")) -> Iterator[Path]:
    """The files that may limit this process: its control group's, and those of all above it."""
    groups = ["/"]
    with suppress(OSError):
        lines = [x.split(":", 2) for x in (root / "proc/self/cgroup").read_text().splitlines()]
        groups += [x[2] for x in lines if len(x) == 3 and x[1] in ("", "memory")]
    for group in (Path(x.lstrip("/")) for x in groups):
        for folder in (group, *group.parents):
            yield root / "sys/fs/cgroup" / folder / "memory.max"
            yield root / "sys/fs/cgroup/memory" / folder / "memory.limit_in_bytes"


def _left_by_ulimit() -> float:
    """What ``ulimit -v`` and ``ulimit -d`` leave, beyond what is taken already."""
    if sys.platform == "win32":
        return math.inf
    import resource

    taken = [0] * 6
    with suppress(OSError):
        taken = [
            int(x) * resource.getpagesize() for x in Path("/proc/self/statm").read_text().split()
        ]
    limits = (resource.getrlimit(x)[0] for x in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    pairs = zip(limits, (taken[0], taken[5]), strict=True)
    return min(math.inf if most == resource.RLIM_INFINITY else most - used for most, used in pairs)


def size_of(fields: Iterable[tuple[Shape, str]]) -> int:
    """The bytes in arrays of these shapes and types."""
    return sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in fields)


def check_fits(size: int, what: str, remedy: str) -> None:
    """Raise a `MemoryError` if `size` bytes are more than the process may use."""
    if size > 64 * MB and size > (memory := host_memory()):
        raise MemoryError(
            f"{what} would take {size / 1e9:,.1f} GB, and this process may use "
            f"{memory / 1e9:,.1f} GB; {remedy}"
        )


def check_room(like: Array, dtype: str, count: int, what: str) -> None:
    """Refuse to make `count` numbers beside `like`, if that is on the host and they do not fit."""
    if _on_host(like):
        size = count * np.dtype(dtype).itemsize
        check_fits(size, what, "take a part of the batch at a time, or fewer columns")


def _on_host(x: Array) -> bool:
    match library(x):
        case "jax":
            return is_concrete(x) and all(each.platform == "cpu" for each in x.devices())
        case "torch":
            return bool(device(x).type == "cpu")
    return library(x) not in ("cupy", "dask")
