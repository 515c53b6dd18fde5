"""Run a batch block by block, on any library whose arrays can be written to."""

import math
from contextlib import nullcontext

import numpy as np

from ... import _tuning as tuning
from ..._arrays import Array, cast, device, library, namespace, quiet
from ..._kernels.problem.inputs import Grid, dtype_of, has_rows
from ..._kernels.problem.problems import Outcome, outcome_layout
from ..._kernels.problem.rule import Rule
from ..._kernels.stepwise.second_search import needs_another, resolve
from ..._kernels.sums.moments import least_rows
from ..._kernels.sums.prepare import prepare
from ..._kernels.sums.sources import Reading
from .engines import Engine, python_loops
from .layout import Block, Layout
from .memory import empty_on_huge_pages
from .workers import blas_on_one_thread, in_threads, new_stop_flag, progress_bar


def select(layout: Layout, rule: Rule, engine: Engine, progress: bool = False) -> Outcome:
    """Search every problem of the batch."""
    out = allocate(layout.size, rule, engine.like)
    designs, problems, threads = plan(layout, rule, engine)
    stop = new_stop_flag()
    with (
        progress_bar(layout.size, progress) as advance,
        blas_on_one_thread() if threads > 1 and layout.rows else nullcontext(),
    ):

        def work(block: Block) -> None:
            part = out if block.size == layout.size else out.part(block.flat)
            search_block(layout, block, rule, engine, part, stop)
            advance(block.size)

        if threads:
            in_threads(work, layout.blocks(designs, problems), threads, stop)
        else:
            for block in layout.blocks(designs, problems):
                work(block)
    return Outcome(*(x if x is None else layout.restore(x) for x in out))


def allocate(count: int, rule: Rule, like: Array) -> Outcome:
    xp, on, fields = namespace(like), device(like), outcome_layout(rule)
    out = {}
    if xp is np:  # The numbers of which a problem has one share their pages.
        names = [name for name, field in fields.items() if field == ((), rule.dtype)]
        out = dict(zip(names, empty_on_huge_pages((len(names), count), rule.dtype), strict=True))
    for name, (core, dtype) in fields.items():
        if name not in out:
            shape = (count, *core)
            out[name] = (
                empty_on_huge_pages(shape, dtype)
                if xp is np
                else xp.empty(shape, dtype=getattr(xp, dtype), device=on)
            )
    return Outcome(**out)


def plan(layout: Layout, rule: Rule, engine: Engine) -> tuple[int, int, int]:
    """The most designs and problems in a block, and the threads to start (0: use the caller's)."""
    designs, problems = block_limits(layout, rule.p, engine.like, rule.dtype, engine.memory)
    if layout.is_wide:
        designs = 1
    if (engine.threads or engine.spreads) and layout.is_in_place(rule.dtype):
        designs = problems
    if engine.spreads:  # Then blocks matter only to the progress bar.
        turn = engine.spreads * math.ceil(tuning.INTERRUPT_SECONDS / engine.seconds)
        return designs, min(problems, turn), 0
    seconds = engine.seconds + seconds_to_sum(layout, rule.p)
    if not engine.threads or seconds * layout.size < tuning.MIN_THREADED_SECONDS:
        return designs, problems, 0

    # A wide design's one centred copy is large, and BLAS has threads of its own for its rows.
    threads, turn = 1 if layout.is_wide else min(engine.threads, layout.size), engine.piece
    if layout.rows:  # Each block forms its Gram matrix anew.
        turn = max(turn, min(layout.responses, 8 * rule.p))
    if engine.piece > 1:
        cells = rule.p * (layout.size + layout.designs * layout.rows // 16)
        threads = max(1, min(threads, cells // tuning.PORTABLE_THREAD_CELLS))
    else:
        turn = max(turn, int(tuning.BLOCK_SECONDS / seconds))
    turns = threads * math.ceil(layout.size / (threads * min(problems, turn)))
    return designs, math.ceil(layout.size / turns), threads


def seconds_to_sum(layout: Layout, p: int) -> float:
    """A rough time for one problem's share of the products, on one core."""
    shared = (p + tuning.STEP_OVERHEAD_COLUMNS) / max(layout.responses, 1)
    passes = 4 * min(layout.rows, p) if layout.is_wide else 1 + shared
    return tuning.PRODUCT_SECONDS * layout.rows * p * passes


def block_limits(layout: Layout, p: int, like: Array, dtype: str, memory: int) -> tuple[int, int]:
    """The most designs, and the most problems, whose copies and sums fit in `memory`."""
    cells, n = memory // np.dtype(dtype).itemsize, layout.rows
    # With one batch axis, a block of X on NumPy is a view, and only its weights are copied.
    is_view = len(layout.batch) == 1 and library(like) == "numpy"
    designs = cells // ((p + 1) ** 2 + n * (2 if is_view else p + 1))
    problems = cells // (2 * min(n, least_rows(p)) + 4 * p + 16)
    return max(designs, 1), max(problems, 1)


def search_block(
    layout: Layout, block: Block, rule: Rule, engine: Engine, out: Outcome, stop: np.ndarray
) -> None:
    """Search the problems of `block`, into an outcome of their own that is where `engine` is."""
    with quiet():
        grid = placed(layout.grid(block), engine.like, rule.dtype)
        reading = Reading(layout.is_wide, engine.tile, engine.multiply)
        problems, dropped = prepare(grid, block.shape, rule, reading)
        engine.fill(problems, rule, out, stop)
        if rule.on_tiny_rss and not stop[0] and needs_another(out):
            loops = python_loops(engine.like, engine.memory, stop)
            out.write(slice(None), resolve(out, grid, block.shape, problems, rule, loops))
    for target, value in ((out.n, problems.n), (out.dropped, dropped)):
        if target is not None:
            target[...] = value


def placed(grid: Grid, like: Array, dtype: str) -> Grid:
    """The grid beside `like` and in the working type; but rows are converted tile by tile."""
    return {
        name: x
        if has_rows(name) and library(x) == library(like)
        else cast(x, like, dtype_of(name, dtype))
        for name, x in grid.items()
    }
