"""A batch on CuPy: by the fused kernels where they apply and have passed their checks."""

import math
from collections.abc import Callable
from functools import partial

import cupy
import numpy as np

from ..._arrays import Array, cast, library, without_tf32
from ..._kernels.problem.inputs import Arrays, Grid, dtype_of, has_rows
from ..._kernels.problem.problems import Outcome, Problems
from ..._kernels.problem.rule import Rule
from ..._kernels.sums import cuda as fused_sums
from ..._kernels.sums.moments import Observations, Sums
from ..._tuning import GPU_TILE_CELLS
from .. import selector, streaming
from ..blocks import blockwise, engines, summing
from ..blocks.layout import Layout, whole_batch
from ..blocks.workers import progress_bar
from ..request import Request, Run
from . import kernels, trust
from .memory import allowance, is_out_of_memory


def select(arrays: Arrays, like: Array, rule: Rule, request: Request) -> Run:
    """Search on the current device, into an outcome beside `like`: on that device, or the host."""

    def upload_and_search(grid: Grid) -> Run:
        there = {name: _upload(name, x, rule.dtype) for name, x in grid.items()}
        return _search(there, rule, request._replace(progress=False))

    count = math.prod(whole_batch(arrays))
    if library(like) == "cupy" or not count:
        try:
            return _search(arrays, rule, request)
        except Exception as error:
            if not (count and is_out_of_memory(error)):
                raise
    device = streaming.Device(upload_and_search, allowance(), is_out_of_memory)
    return streaming.select(arrays, like, rule, request, device)


def summarise(arrays: Arrays, dtype: str, drop_missing: bool) -> Sums:
    """The means and sums of products of a batch, on the current device."""
    like, memory = cupy.empty(0), allowance()
    with without_tf32():
        return summing.summarise(arrays, like, dtype, drop_missing, memory, _tile(memory), _sums)


def _search(arrays: Arrays, rule: Rule, request: Request) -> Run:
    layout = Layout.by_values(arrays, rule.drop_missing)
    work, like, memory = selector.describe(layout, rule), cupy.empty(0), allowance()
    # The first choice runs the self-check, which may itself run out of memory.
    kernel = selector.choose(work, request, "cupy", partial(trust.obstacle, rule, request.kernel))
    with without_tf32():
        if kernel.family == "portable":
            fused = None if request.kernel == "portable" else _sums
            engine = engines.portable_engine(kernel, work, like)
            engine = engine._replace(memory=memory, tile=_tile(memory), fused=fused)
            return Run(blockwise.select(layout, rule, engine, request.progress), "cupy", "portable")
        with progress_bar(layout.size, request.progress) as advance:
            fill = partial(_fill, advance)
            engine = engines.Engine(like, fill, memory, _tile(memory), fused=_sums, checks=False)
            return Run(blockwise.select(layout, rule, engine), "cupy", "compiled")


def _fill(
    advance: Callable[[int], object], problems: Problems, rule: Rule, out: Outcome, stop: np.ndarray
) -> None:
    launch = kernels.plan_search(len(problems.yy), rule, allowance())
    kernels.run_search(problems, rule, out, launch, advance=advance)


def _sums(data: Observations, dtype: str, drop_missing: bool, centre: bool) -> Sums | None:
    plan = fused_sums.plan(data, drop_missing, centre, kernels.processors())
    if plan is None or not trust.sums_are_sound():
        return None
    tile = GPU_TILE_CELLS if plan.is_narrow else _tile(allowance())
    return fused_sums.summarise(data, plan, dtype, kernels.sums_kernel, tile)


def _tile(memory: int) -> int:
    return min(GPU_TILE_CELLS, memory // 16)


def _upload(name: str, x: Array, dtype: str) -> Array:
    """`x` on the device. Rows of a narrower type, such as genotypes, cross the bus as they are."""
    if not isinstance(x, np.ndarray):
        return x
    narrower = has_rows(name) and x.itemsize < np.dtype(dtype).itemsize
    return cast(x, cupy.empty(0), x.dtype.name if narrower else dtype_of(name, dtype))
