"""Run a batch block by block, on any library whose arrays can be written to."""

import math
from contextlib import nullcontext

import numpy as np

from ..._arrays import Array, cast, device, library, namespace, quiet
from ..._kernels.problem.problems import Outcome, outcome_layout
from ..._kernels.problem.rule import Rule
from ..._kernels.sums.moments import Multiply, Sums, least_rows, products, summarise_in_tiles
from ..._kernels.sums.prepare import EXACT, Grid, is_wide, observations, prepare
from .engines import Engine, is_viewable, search_seconds
from .layout import Arrays, Block, Layout
from .memory import empty_on_huge_pages
from .workers import blas_on_one_thread, in_threads, new_stop_flag, progress_bar

_BRIEF = 1e-3  # Seconds of work that repay starting threads.
_TURN = 2e-2  # Seconds of work in a block, against about 1 ms of Python to set it up.


def layout_of(arrays: Arrays, drop_missing: bool, repeats: bool = True) -> Layout:
    """The layout in which responses without gaps share their design, though rows may be dropped."""
    y = arrays.get("y")
    gaps = True
    if drop_missing and y is not None and math.prod(y.shape) > y.shape[-1] > 0:
        xp = namespace(y)
        gaps = xp.isdtype(y.dtype, "real floating") and bool(xp.isnan(xp.max(y)))
    return Layout(arrays, drop_missing, gaps, repeats)


def wide(layout: Layout) -> bool:
    X = layout.arrays.get("X")
    return X is not None and is_wide(X.shape[-2], X.shape[-1], layout.responses)


def select(arrays: Arrays, rule: Rule, engine: Engine, progress: bool = False) -> Outcome:
    """Search every problem of the batch."""
    layout = layout_of(arrays, rule.drop_missing, repeats=False)
    out = allocate(layout.size, rule, engine.like)
    designs, problems, threads = plan(layout, rule, engine)
    stop = new_stop_flag()
    crowded = threads > 1 and "X" in arrays
    with (
        progress_bar(layout.size, progress) as advance,
        blas_on_one_thread() if crowded else nullcontext(),
    ):

        def work(block: Block) -> None:
            part = out if block.size == layout.size else out.part(block.flat)
            solve_block(layout, block, rule, engine, part, stop)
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
    p, is_wide = rule.p, wide(layout)
    designs, problems = _block_limits(layout, p, engine.like, rule.dtype, engine.memory)
    if is_wide:
        designs = 1
    if not engine.on_host or library(engine.like) != "numpy":
        return designs, problems, 0
    if is_viewable(layout.arrays, rule):
        designs = problems

    seconds, least = search_seconds(layout.arrays, rule), engine.least
    if "X" in layout.arrays:
        n = layout.arrays["X"].shape[-2]
        seconds += (
            1e-10 * n * p * (min(n, p) * 4 if is_wide else 1 + (p + 30) / max(layout.responses, 1))
        )
        least = max(least, min(layout.responses, 8 * p))  # Each block forms its Gram matrix anew.
    if engine.spreads:  # Then blocks matter only to the progress bar.
        return designs, min(problems, engine.threads * math.ceil(0.2 / seconds)), 0
    if seconds * layout.size < _BRIEF:
        return designs, problems, 0
    # A wide design's one centred copy is large, and BLAS has threads of its own for its rows.
    threads = 1 if is_wide else min(engine.threads, layout.size)
    if engine.least > 1:  # Small arrays leave the portable kernel's threads waiting for the GIL.
        cells = layout.size * p + (layout.arrays["X"].size // 16 if "X" in layout.arrays else 0)
        threads = max(1, min(threads, cells // 2**16))
    turn = least if engine.least > 1 else max(least, int(_TURN / seconds))
    turns = threads * math.ceil(layout.size / (threads * min(problems, turn)))
    return designs, math.ceil(layout.size / turns), threads


def _block_limits(layout: Layout, p: int, like: Array, dtype: str, memory: int) -> tuple[int, int]:
    """The most designs, and the most problems, whose copies and sums fit in `memory`."""
    cells = memory // np.dtype(dtype).itemsize
    n = layout.arrays["X"].shape[-2] if "X" in layout.arrays else 0
    # With one batch axis, a block of X on NumPy is a view, and only its weights are copied.
    is_view = len(layout.batch) == 1 and library(like) == "numpy"
    designs = cells // ((p + 1) ** 2 + n * (2 if is_view else p + 1))
    problems = cells // (2 * min(n, least_rows(p)) + 4 * p + 16)
    return max(designs, 1), max(problems, 1)


def solve_block(
    layout: Layout, block: Block, rule: Rule, engine: Engine, out: Outcome, stop: np.ndarray
) -> None:
    """Search the problems of `block`, into an outcome of their own that is where `engine` is."""
    multiply: Multiply = products
    if engine.narrow_products and layout.responses == 1 and layout.designs >= 8 and rule.p < 128:
        multiply = engine.narrow_products
    with quiet():
        grid = _placed(layout.grid(block), engine.like, rule.dtype)
        problems, dropped = prepare(
            grid, block.shape, rule, wide=wide(layout), tile=engine.tile, multiply=multiply
        )
        engine.kernel(problems, rule, out, stop)
    for target, value in ((out.n, problems.n), (out.dropped, dropped)):
        if target is not None:
            target[...] = value


def _placed(grid: Grid, like: Array, dtype: str) -> Grid:
    """The grid beside `like` and in the working type; but X and y are converted tile by tile."""
    return {
        name: x
        if name in ("X", "y") and library(x) == library(like)
        else cast(x, like, EXACT.get(name, dtype))
        for name, x in grid.items()
    }


def summarise(arrays: Arrays, like: Array, dtype: str, drop_missing: bool) -> Sums:
    """The sums of every problem. What belongs to a design alone has length 1 on the other axes."""
    xp, layout, p = namespace(like), layout_of(arrays, drop_missing), arrays["X"].shape[-1]
    own = {"xy": (p,), "yy": (), "y_mean": ()}
    common = {"xx": (p, p), "x_mean": (p,), "n": (), "weight": (), "dropped": (), "status": ()}
    out = {
        name: xp.zeros(
            (layout.designs, layout.responses if name in own else 1, *core),
            dtype=getattr(xp, EXACT.get(name, dtype)),
            device=device(like),
        )
        for name, core in (own | common).items()
    }
    for block in layout.blocks(*_block_limits(layout, p, like, dtype, 2**25)):
        with quiet():
            data = observations(_placed(layout.grid(block), like, dtype), drop_missing)
            sums = summarise_in_tiles(data, dtype, 2**17, drop_missing=drop_missing)
        (d, m), (top, left) = block.shape, divmod(block.start, layout.responses)
        for name, value in sums._asdict().items():
            out[name][top : top + d, slice(left, left + m) if name in own else slice(1), ...] = (
                value
            )
    return restore_sums(layout, Sums(**out))


def restore_sums(layout: Layout, sums: Sums) -> Sums:
    """Give the caller's batch axes to the sums of a whole grid."""

    def restore(name: str, x: Array) -> Array:
        xp, per_design = namespace(x), name not in ("xy", "yy", "y_mean")
        shape = layout.designs, 1 if per_design else layout.responses
        x = xp.broadcast_to(x, (*shape, *x.shape[2:]))
        return layout.restore(xp.reshape(x, (math.prod(shape), *x.shape[2:])), per_design)

    return Sums(*map(restore, Sums._fields, sums))
