"""Run a batch block by block, on any library whose arrays can be written to."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from ... import _tuning as tuning
from ..._arrays import Array, cast, device, empty_aligned, library, namespace, quiet
from ..._kernels.problem.inputs import Grid, dtype_of, has_rows
from ..._kernels.problem.problems import Gram, Outcome, Problems, outcome_layout
from ..._kernels.problem.rule import Rule
from ..._kernels.stepwise.second_search import needs_another, resolve
from ..._kernels.sums import weightings
from ..._kernels.sums.downdate import downdated
from ..._kernels.sums.gaps import Gaps, Which, pick
from ..._kernels.sums.moments import Sums, least_rows
from ..._kernels.sums.prepare import from_sums, prepare
from ..._kernels.sums.sources import Reading, observations
from ..._kernels.sums.wide_gaps import on_own_rows
from ..._status import UNRESOLVED
from .engines import Engine, python_loops
from .layout import Block, Layout
from .memory import check_fits, host_memory
from .workers import blas_on_one_thread, in_threads, new_stop_flag, progress_bar


def select(layout: Layout, rule: Rule, engine: Engine, progress: bool = False) -> Outcome:
    """Search every problem of the batch."""
    out = allocate(layout.size, rule, engine.like)
    designs, problems, threads = plan(layout, rule, engine)
    stop, reading = new_stop_flag(), _reading(layout, rule, engine, threads)
    with (
        progress_bar(layout.size, progress) as advance,
        blas_on_one_thread() if threads > 1 and layout.rows else nullcontext(),
    ):

        def work(block: Block) -> None:
            part = out if block.size == layout.size else out.part(block.flat)
            _Search(rule, engine, reading, stop).block(layout, block, part)
            advance(block.size)

        if threads:
            in_threads(work, layout.blocks(designs, problems), threads, stop)
        else:
            for block in layout.blocks(designs, problems):
                work(block)
    return Outcome(*(x if x is None else layout.restore(x) for x in out))


def allocate(count: int, rule: Rule, like: Array) -> Outcome:
    """An empty outcome. On NumPy, the fields of one shape and type share an allocation.

    That takes fewer page faults; and glibc keeps a few large blocks for the next call, where it
    gives many smaller ones back to the system.
    """
    xp, fields = namespace(like), outcome_layout(rule)
    out: dict[str, Array] = {}
    for core, dtype in set(fields.values()):
        names, shape = [name for name in fields if fields[name] == (core, dtype)], (count, *core)
        if xp is np:
            arrays = list(empty_aligned((len(names), *shape), dtype))
        else:
            arrays = [xp.empty(shape, dtype=getattr(xp, dtype), device=device(like)) for _ in names]
        out.update(zip(names, arrays, strict=True))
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

    threads, turn = min(engine.threads, layout.size), engine.piece
    if layout.rows:  # Each block forms its Gram matrix, or the products of its pairs, anew.
        shared = layout.responses * (layout.weightings if _weighs_together(layout, rule.p) else 1)
        turn = max(turn, min(shared, 8 * rule.p * (1 + (shared > layout.responses))))
        # Where what a block holds is large, BLAS's own threads do better with one of them.
        threads = max(1, min(threads, tuning.GRAM_BYTES // _design_bytes(layout, rule, engine)))
        if layout.designs == 1 and layout.responses < max(rule.p // 64, 2 * threads):
            threads = 1 if rule.p > tuning.WIDE_COLUMNS else threads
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
    if _weighs_together(layout, p):  # A block keeps to one X, and copies a run of rows at a time.
        rows = min(n, least_rows(p)) if is_view else n
        designs = min(layout.weightings, cells // (2 * (p + 1) ** 2 + 2 * rows))
    if n and not layout.is_wide:  # A large Gram matrix must serve enough responses to repay it.
        cells = max(cells, min(4 * p * p, tuning.GRAM_BYTES // 8))
    rows = n if layout.is_wide else min(n, least_rows(p))
    problems = cells // (2 * rows + 4 * p + 16 + (n // 16 if layout.own_gaps else 0))
    return max(designs, 1), max(problems, 1)


def _weighs_together(layout: Layout, p: int) -> bool:
    """Whether each X has enough weightings, and is large enough, for blocks of its own."""
    count = layout.weightings
    return weightings.are_many(count, p) and (
        count == layout.designs or count * layout.rows * p >= tuning.TILE_CELLS
    )


def _reads_in_place(layout: Layout, engine: Engine) -> bool:
    return layout.is_wide and engine.portable and library(engine.like) == "numpy"


def _design_bytes(layout: Layout, rule: Rule, engine: Engine) -> int:
    """The least that a block holds for its design: a Gram matrix, a centred copy, or a few rows."""
    rows = 16 if _reads_in_place(layout, engine) else layout.rows if layout.is_wide else rule.p
    return max(1, rows * rule.p * 8)


def _reading(layout: Layout, rule: Rule, engine: Engine, threads: int) -> Reading:
    """How the blocks are to read their rows; or a `MemoryError`, if not even one design fits."""
    if layout.rows and layout.size and library(engine.like) == "numpy":
        what = "a centred copy" if layout.is_wide else "the products"
        remedy = (
            'pass fewer columns, or use kernel="auto"' if layout.is_wide else "pass fewer columns"
        )
        size = _design_bytes(layout, rule, engine) * (1 if layout.is_wide else 3)
        check_fits(size, f"{what} of {rule.p:,} columns", remedy)
    room = 0
    if _reads_in_place(layout, engine):
        room = max(1, int(min(tuning.GRAM_BYTES, host_memory() / 4)) // max(threads, 1))
    return Reading(layout.is_wide, engine.tile, engine.multiply, engine.fused, engine.checks, room)


class _Search(NamedTuple):
    """The search of blocks, each into an outcome of its own that is where the `engine` is."""

    rule: Rule
    engine: Engine
    reading: Reading
    stop: np.ndarray

    def block(self, layout: Layout, block: Block, out: Outcome) -> None:
        with quiet():
            grid, rule = placed(layout.grid(block), self.engine.like, self.rule.dtype), self.rule
            gaps, compiled = None, not self.engine.portable
            if layout.own_gaps and block.shape[1] > 1:
                gaps = Gaps(observations(grid, True), block.shape, rule.intercept, compiled)
            if gaps:
                self._with_gaps(grid, gaps, out)
            else:
                self._grid(grid, block.shape, out)

    def _grid(self, grid: Grid, shape: tuple[int, int], out: Outcome) -> None:
        rule, engine, reading, stop = self
        problems, dropped = prepare(grid, shape, rule, reading)
        self._fill(problems, dropped, out)
        if rule.on_tiny_rss and not stop[0] and needs_another(out):
            loops = python_loops(engine.like, engine.memory, stop)
            out.write(slice(None), resolve(out, grid, shape, problems, rule, loops))

    def _fill(self, problems: Problems, dropped: Array, out: Outcome) -> None:
        self.engine.fill(problems, self.rule, out, self.stop)
        for target, value in ((out.n, problems.n), (out.dropped, dropped)):
            if target is not None:
                target[...] = value

    def _with_gaps(self, grid: Grid, gaps: Gaps, out: Outcome) -> None:
        """Search on shared sums. What they cannot settle starts again from its own rows."""
        rule, cells, wide = self.rule, self.engine.memory // 8, self.reading.wide
        options = {name: x for name, x in grid.items() if not has_rows(name)}
        left = np.ones(len(out.status), bool)
        for which, sums, how in _shared_sums(gaps, rule.dtype, self.reading, cells):
            if self.stop[0]:
                return
            shape = len(which), 1
            some = pick(options, gaps.shape, which, shape)
            with self._part(out, which) as part:
                self._fill(*from_sums(sums, some, shape, rule, **how), part)
            left[which] = part.status & UNRESOLVED != 0
        for which, shape in gaps.regrouped(np.flatnonzero(left), cells, wide):
            if self.stop[0]:
                return
            with self._part(out, which) as part:
                self._grid(pick(grid, gaps.shape, which, shape), shape, part)

    @contextmanager
    def _part(self, out: Outcome, which: np.ndarray) -> Iterator[Outcome]:
        """An outcome to fill for the problems `which`, in rising order, of `out`."""
        if which[-1] - which[0] == len(which) - 1:
            yield out.part(slice(which[0], which[-1] + 1))
        else:
            yield (part := allocate(len(which), self.rule, which))
            out.write(which, part)


def _shared_sums(
    gaps: Gaps, dtype: str, reading: Reading, cells: int
) -> Iterator[tuple[Which, Sums, dict[str, Any]]]:
    """Problems whose sums come from their design's, with what `from_sums` needs to know of them."""
    if not reading.wide:
        for which, sums, matrices, design in downdated(gaps, dtype, cells // 4):
            yield which, sums, {"source": Gram(matrices.reshape(-1, gaps.p)), "design": design}
    elif reading.room and (found := on_own_rows(gaps, dtype)):
        yield found[0], found[1], {"source": found[2]}


def placed(grid: Grid, like: Array, dtype: str) -> Grid:
    """The grid beside `like` and in the working type; but rows are converted tile by tile."""
    return {
        name: x
        if has_rows(name) and library(x) == library(like)
        else cast(x, like, dtype_of(name, dtype))
        for name, x in grid.items()
    }
