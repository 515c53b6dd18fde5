"""A kernel together with the sizes and threads that suit it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ... import _tuning as tuning
from ..._arrays import Array, device, library
from ..._kernels.problem.loops import Loops
from ..._kernels.problem.problems import Outcome, Problems
from ..._kernels.problem.rule import Rule
from ..._kernels.problem.work import Kernel, Work
from ..._kernels.sums.moments import Fused, Multiply, products
from ..linalg import driver_for
from ..special import log_f_tail
from .memory import check_fits

Fill = Callable[[Problems, Rule, Outcome, np.ndarray], None]
"""It fills in the outcome, and may give up once the flag that it gets last is set."""


class Engine(NamedTuple):
    """Where and how blocks are computed."""

    like: Array  # An array of the library, and on the device, that computes.
    fill: Fill
    memory: int  # Bytes for one block's copies of its input, and for its sums of products.
    tile: int  # Cells of data to centre at a time.
    threads: int = 0  # That take blocks. With 0, the caller's own does them all.
    seconds: float = 0.0  # For one search, if there are threads or the engine `spreads`.
    piece: int = 1  # The number of problems that the kernel needs to reach its full rate.
    spreads: int = 0  # The threads that `fill` starts itself, on a block that is only a view.
    multiply: Multiply = products
    fused: Fused | None = None  # These two are as in `Reading`.
    checks: bool = True
    portable: bool = False  # Then the kernel takes any row source, and no compiled part may run.


def portable_engine(kernel: Kernel, work: Work, like: Array, threads: int = 1) -> Engine:
    """A portable kernel: in cache-sized pieces on a CPU, and in large ones on a GPU."""
    on_gpu = library(like) == "cupy" or getattr(device(like), "type", "cpu") != "cpu"
    threads = min(threads, tuning.PORTABLE_THREADS) if library(like) == "numpy" else 0
    memory, cells, tile = (
        (tuning.GPU_BYTES, tuning.GPU_PIECE_CELLS, tuning.GPU_TILE_CELLS)
        if on_gpu
        else (memory_for_each(threads), tuning.PIECE_CELLS, tuning.TILE_CELLS)
    )
    if "wide" in work.needs and library(like) == "numpy":
        # Its steps are long, so small pieces cost no calls.
        cells = min(cells, max(cells // 4, 8 * work.rule.p))
    piece = max(1, min(cells // work.rule.p, memory // workspace_bytes(kernel, work, False)))
    fill = partial(_in_pieces, kernel, piece, memory)
    return Engine(like, fill, memory, tile, threads, work.search_seconds, piece, portable=True)


def python_loops(like: Array, memory: int, stop: np.ndarray) -> Loops:
    return Loops(log_f_tail, driver_for(like).qr, memory, lambda: bool(stop[0]))


def memory_for_each(threads: int) -> int:
    return min(tuning.THREAD_BYTES, tuning.PROCESS_BYTES // max(threads, 1))


def workspace_bytes(kernel: Kernel, work: Work, fixed_shapes: bool) -> int:
    """The working memory of one search, or a `MemoryError` if there is too little."""
    rule = work.rule
    if "wide" in work.needs and not fixed_shapes:  # A history grows with the search.
        rule = replace(rule, max_size=min(rule.max_size, math.ceil(work.sweeps)))
    floats = kernel.workspace(rule, "start" in work.needs, fixed_shapes)
    size = floats * np.dtype(rule.dtype).itemsize
    check_fits(
        size,
        f"one search of {rule.p:,} columns" + (" with groups" if rule.groups else ""),
        "pass fewer columns, or " + ("leave groups out" if rule.groups else "lower max_features"),
    )
    return size


def _in_pieces(
    kernel: Kernel,
    piece: int,
    memory: int,
    problems: Problems,
    rule: Rule,
    out: Outcome,
    stop: np.ndarray,
) -> None:
    """Search a piece of the problems at a time, and fewer if they turn out to need the memory."""
    count, start, loops = problems.yy.shape[0], 0, python_loops(problems.yy, memory, stop)
    while start < count and not stop[0]:
        size = math.ceil((count - start) / math.ceil((count - start) / piece))
        which = slice(start, start + size)
        part = problems if size == count else problems.part(which)
        if (outcome := kernel.entry(part, rule, loops)) is None:
            piece = math.ceil(size / 4)
            continue
        out.write(which, outcome)
        start += size
