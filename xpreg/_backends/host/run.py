"""A batch of NumPy arrays, on the CPU's threads."""

import math

import numpy as np

from ... import _tuning as tuning
from ..._arrays import Shape, is_concrete, to_numpy
from ..._kernels.numba import cache
from ..._kernels.problem.inputs import Arrays
from ..._kernels.problem.problems import Outcome, Problems
from ..._kernels.problem.rule import Rule
from ..._kernels.problem.work import Kernel, Work
from ..._kernels.sums.narrow import narrow_products
from .. import selector
from ..blocks import blockwise
from ..blocks.engines import Engine, memory_for_each, portable_engine
from ..blocks.layout import Layout
from ..blocks.workers import in_threads, shrinking_runs
from ..request import Request, Run
from .sharing import with_threads


def on_numpy(arrays: Arrays, rule: Rule, request: Request) -> Run:
    layout = Layout.on_host(arrays, rule, request.kernel != "compiled" or request.thrifty)
    if request.thrifty and layout.is_read_in_place:
        request = request._replace(kernel="portable")  # What it settled on knew only the shapes.
    work = selector.describe(layout, rule)
    kernel = selector.choose(work, request, "numpy")
    if kernel.family == "compiled":
        engine = _compiled_engine(kernel, layout, work, request.settled("compiled"))
    else:
        engine = portable_engine(kernel, work, np.empty(0), request.n_threads)
    return Run(blockwise.select(layout, rule, engine, request.progress), "numpy", kernel.family)


def kernel_to_come(arrays: Arrays, shapes: dict[str, Shape], rule: Rule, request: Request) -> str:
    """The family that `on_numpy` will take for a settled `request`, on blocks of these `shapes`."""
    options = {name: x for name, x in arrays.items() if name in ("enter", "force", "start")}
    if not (request.thrifty and all(map(is_concrete, options.values()))):
        return request.kernel
    blocks = {name: np.broadcast_to(False, shape) for name, shape in shapes.items()}
    layout = Layout(blocks, rule.drop_missing, y_has_gaps=False)
    layout.allow_reading_in_place({name: to_numpy(x) for name, x in options.items()}, rule)
    return "portable" if layout.is_read_in_place else request.kernel


def _compiled_engine(kernel: Kernel, layout: Layout, work: Work, request: Request) -> Engine:
    """Threads take blocks of their own if those need converting or summing, or else share one."""
    kernel, threads, like = with_threads(kernel, request), request.n_threads, np.empty(0)
    size = max(work.problems, 1)
    seconds = min(kernel.seconds(work._replace(problems=size)) / size, kernel.longest(work.rule))
    cache.load(kernel.parts[0], work.rule.dtype)  # Here, where Ctrl-C reaches the compiler.

    def search(problems: Problems, rule: Rule, out: Outcome, stop: np.ndarray) -> None:
        kernel.entry(problems, rule, out, stop)(range(problems.yy.shape[0]))

    def spread(problems: Problems, rule: Rule, out: Outcome, stop: np.ndarray) -> None:
        count, least = problems.yy.shape[0], math.ceil(tuning.MIN_TASK_SECONDS / seconds)
        n_threads = max(1, min(threads, count // least))
        # This thread can search too, and still hear Ctrl-C, in runs that are surely brief. But
        # each run waits for the GIL and starts with cold caches, so there must be few of them.
        brief = count if kernel.pauses else int(tuning.INTERRUPT_SECONDS / kernel.longest(rule))
        join_in = count <= tuning.RUNS_PER_THREAD * n_threads * brief
        runs = shrinking_runs(count, n_threads, least, brief if join_in else count)
        in_threads(kernel.entry(problems, rule, out, stop), runs, n_threads, stop, join_in)

    if layout.is_in_place(work.rule.dtype):
        return Engine(like, spread, tuning.PROCESS_BYTES, tuning.TILE_CELLS, 0, seconds, 1, threads)
    engine = Engine(like, search, memory_for_each(threads), tuning.TILE_CELLS, threads, seconds)
    if (layout.responses == 1 or layout.own_gaps) and layout.size >= tuning.NARROW_LEAST_DESIGNS:
        ready = not request.thrifty or all(
            cache.is_cached("products", x) for x in {work.rule.dtype, "float64"}
        )
        if ready and work.rule.p <= tuning.NARROW_MOST_COLUMNS:
            return engine._replace(multiply=narrow_products)
    return engine
