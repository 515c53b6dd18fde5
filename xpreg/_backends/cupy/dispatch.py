"""A batch on CuPy: by the fused kernel where that applies and has passed its check."""

import math
import threading
from functools import cache, partial
from typing import Any

import cupy
import numpy as np

from ..._arrays import Array, cast, library
from ..._kernels.problem.inputs import Arrays, Grid, dtype_of
from ..._kernels.problem.problems import Outcome, Problems
from ..._kernels.problem.rule import Rule
from ..._kernels.stepwise import cuda
from ..._status import FallbackWarning, warn
from ..._tuning import GPU_BYTES, GPU_TILE_CELLS
from .. import selector, streaming
from ..blocks import blockwise, engines
from ..blocks.layout import Layout, whole_batch
from ..request import Request, Run
from . import selfcheck

# CuPy's own pool raises OutOfMemoryError. These come from the libraries beneath it.
_EXHAUSTED = ("cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY", "CUBLAS_STATUS_ALLOC_FAILED")

_checking = threading.Lock()
_failures: dict[tuple[int, str], str | None] = {}  # The checks made so far, by device and type.
_warned: set[int] = set()


def select(arrays: Arrays, like: Array, rule: Rule, request: Request) -> Run:
    """Search on the current device, into an outcome beside `like`: on that device, or the host."""

    def solve(arrays: Arrays, progress: bool = False) -> Run:
        layout = Layout.by_values(arrays, rule.drop_missing)
        work, memory = selector.describe(layout, rule), _allowance()
        # The first choice runs the self-check, which may itself run out of memory.
        kernel = selector.choose(work, request, "cupy", partial(_obstacle, rule, request))
        if kernel.family == "compiled":
            engine = engines.Engine(cupy.empty(0), _launch, memory, GPU_TILE_CELLS)
        else:
            engine = engines.portable_engine(kernel, work, cupy.empty(0))
        engine = engine._replace(memory=memory, tile=min(engine.tile, memory // 16))
        return Run(blockwise.select(layout, rule, engine, progress), "cupy", kernel.family)

    def upload_and_solve(grid: Grid) -> Run:
        return solve({name: _upload(x, dtype_of(name, rule.dtype)) for name, x in grid.items()})

    count = math.prod(whole_batch(arrays))
    if library(like) == "cupy" or not count:
        try:
            return solve(arrays, request.progress)
        except Exception as error:
            if not (count and is_out_of_memory(error)):
                raise
    device = streaming.Device(upload_and_solve, _allowance(), is_out_of_memory)
    return streaming.select(arrays, like, rule, request, device)


def _upload(x: Array, dtype: str) -> Array:
    return cast(x, cupy.empty(0), dtype) if isinstance(x, np.ndarray) else x


def is_out_of_memory(error: Exception) -> bool:
    """Whether `error` says that the device's memory is used up. The host's does not count."""
    if isinstance(error, cupy.cuda.memory.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and any(name in str(error) for name in _EXHAUSTED)


def _allowance() -> int:
    """The bytes that any one stage may take: a share of what can be allocated now."""
    pool = cupy.get_default_memory_pool()
    free = cupy.cuda.Device().mem_info[0] + pool.free_bytes()
    if limit := pool.get_limit():
        free = min(free, limit - pool.used_bytes())
    return max(1, min(free // 4, GPU_BYTES))


def _obstacle(rule: Rule, request: Request) -> str | None:
    """Why the fused kernel cannot run on the current device. "auto" says so, once for each."""
    failure, device = fused_failure(rule.dtype), cupy.cuda.runtime.getDevice()
    if failure and request.kernel == "auto" and device not in _warned:
        _warned.add(device)
        warn(f"the portable kernel runs on GPU {device}, since {failure}", FallbackWarning)
    return failure


def fused_failure(dtype: str) -> str | None:
    """Why the fused kernel cannot be trusted on the current device, or None. It is tried once."""
    key = cupy.cuda.runtime.getDevice(), dtype
    with _checking:
        if key not in _failures:
            _failures[key] = _check(dtype)
    return _failures[key]


def _check(dtype: str) -> str | None:
    stage = "compile"
    try:
        _kernel(dtype).compile()
        stage = "run"
        wrong = selfcheck.disagreement(dtype, _engine_for)
    except Exception as error:  # NVRTC, the driver and the runtime each have their own errors.
        if is_out_of_memory(error):
            raise  # That is no verdict on the kernel.
        return f"the fused kernel fails to {stage}: {type(error).__name__}: {error}"
    return wrong and f"the fused kernel fails its self-check: {wrong}"


@cache
def _kernel(dtype: str) -> Any:
    # CuPy compiles it for each device on which it is used, and keeps the binary on disk.
    return cupy.RawKernel(cuda.source(dtype), cuda.NAME, options=("--std=c++17",))


def _launch(problems: Problems, rule: Rule, out: Outcome, stop: np.ndarray) -> None:
    cuda.solve(problems, rule, out, _kernel(rule.dtype), _plan(problems.yy.shape[0], rule))


def _plan(count: int, rule: Rule) -> cuda.Launch:
    processors = cupy.cuda.Device().attributes["MultiProcessorCount"]
    return cuda.plan(count, rule, processors=processors, memory=_allowance())


def _engine_for(launch: cuda.Launch) -> engines.Engine:
    def kernel(problems: Problems, rule: Rule, out: Outcome, stop: np.ndarray) -> None:
        cuda.solve(problems, rule, out, _kernel(rule.dtype), launch)

    return engines.Engine(cupy.empty(0), kernel, GPU_BYTES, GPU_TILE_CELLS)
