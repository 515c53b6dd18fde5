"""Host memory: how much there is, what a job needs of it, and quick ways to get it."""

import math
import os
from collections.abc import Iterable
from functools import cache

import numpy as np

from ..._arrays import Shape, empty_aligned
from ..._kernels.problem.rule import Rule
from ..._kernels.stepwise.groups import workspace

_HUGE_PAGE = 2**21
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def host_memory() -> float:
    """The bytes of memory that this process may use; infinite where the system does not say."""
    limits = [math.inf]
    if hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CGROUP_LIMITS:
        try:
            with open(path) as file:
                limits.append(int(file.read()))
        except (OSError, ValueError):  # There is no such file, or it says "max".
            continue
    return min(limit for limit in limits if limit > 0)


def size_of(fields: Iterable[tuple[Shape, str]]) -> int:
    """The bytes in arrays of these shapes and types."""
    return sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in fields)


def groups_bytes(rule: Rule) -> int:
    """The working memory of one search among groups, or a `MemoryError` if there is too little."""
    size = workspace(rule) * np.dtype(rule.dtype).itemsize
    check_fits(
        size,
        f"with groups, a search of {rule.p:,} columns holds several p x p matrices, which",
        "pass fewer columns, or leave groups out",
    )
    return size


def empty_on_huge_pages(shape: Shape, dtype: str) -> np.ndarray:
    """An empty array. A large one lies wholly on the huge pages that NumPy asks Linux for.

    Otherwise its two ends take hundreds of page faults, which cost as much as many searches.
    """
    if math.prod(shape) * np.dtype(dtype).itemsize < 2 * _HUGE_PAGE:
        return np.empty(shape, dtype)
    return empty_aligned(shape, dtype, _HUGE_PAGE)


def check_fits(size: int, what: str, remedy: str) -> None:
    """Raise a `MemoryError` if `size` bytes are more than the host has."""
    if size > 2**26 and size > host_memory():
        raise MemoryError(
            f"{what} would take {size / 1e9:,.1f} GB, and this machine has "
            f"{host_memory() / 1e9:,.1f} GB; {remedy}"
        )
