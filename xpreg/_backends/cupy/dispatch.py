"""A batch on CuPy: by the fused kernel where that applies and has passed its check."""

import math
import threading
from functools import cache, partial
from typing import Any

import cupy
import numpy as np

from ..._arrays import Array, cast, library
from ..._kernels.problem.problems import Gram, Outcome, Problems
from ..._kernels.problem.rule import Rule
from ..._kernels.stepwise import cuda
from ..._kernels.sums.prepare import EXACT, Grid
from ..._status import FallbackWarning, warn
from ..blocks import blockwise, engines, streaming
from ..blocks.layout import Arrays, whole_batch
from ..host.run import Request, Run
from . import selfcheck

_MOST = 2**30  # Bytes in a chunk, in a block's sums, and in the kernel's scratch.
_WORTH_COMPILING_ONE = 1e-3  # The seconds of a lone search from which it waits for the compiler.

# CuPy's own pool raises OutOfMemoryError. These come from the libraries beneath it.
_EXHAUSTED = ("cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY", "CUBLAS_STATUS_ALLOC_FAILED")

_checking = threading.Lock()
_failures: dict[tuple[int, str], str | None] = {}  # The checks made so far, by device and type.
_warned: set[int] = set()


def select(arrays: Arrays, like: Array, rule: Rule, request: Request) -> Run:
    """Search on the current device, into an outcome beside `like`: on that device, or the host."""

    # The first choice runs the self-check, which may itself run out of memory.
    chosen = cache(partial(_choose_kernel, arrays, rule, request))

    def solve(arrays: Arrays, progress: bool = False) -> Run:
        kernel, memory = chosen(), _allowance()
        engine = engines.portable_engine(cupy.empty(0), arrays, rule, threads=1)
        engine = engine._replace(memory=memory, tile=min(engine.tile, memory // 16))
        if kernel == "compiled":
            engine = engine._replace(kernel=partial(_fused_if_it_applies, otherwise=engine.kernel))
        return Run(blockwise.select(arrays, rule, engine, progress), "cupy", kernel)

    def upload_and_solve(grid: Grid) -> Run:
        return solve({name: _upload(x, EXACT.get(name, rule.dtype)) for name, x in grid.items()})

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
    return max(1, min(free // 4, _MOST))


def _obstacle(arrays: Arrays, rule: Rule) -> str | None:
    """Why the fused kernel does not apply, or None."""
    if rule.groups is not None:
        return "groups of columns need the portable kernel"
    if blockwise.wide(blockwise.layout_of(arrays, rule.drop_missing)):
        return "on a GPU, a design that is too wide for a Gram matrix needs the portable kernel"
    return None


def _choose_kernel(arrays: Arrays, rule: Rule, request: Request) -> str:
    if request.kernel == "portable":
        return "portable"
    if request.kernel == "compiled":
        if reason := _obstacle(arrays, rule) or fused_failure(rule.dtype):
            raise ValueError(f'kernel="compiled" cannot run: {reason}; use kernel="auto"')
        return "compiled"

    device = cupy.cuda.runtime.getDevice()
    lone = math.prod(whole_batch(arrays)) == 1
    brief = lone and engines.search_seconds(arrays, rule) < _WORTH_COMPILING_ONE
    if _obstacle(arrays, rule) or (brief and (device, rule.dtype) not in _failures):
        return "portable"
    if not (failure := fused_failure(rule.dtype)):
        return "compiled"
    if device not in _warned:
        _warned.add(device)
        warn(f"the portable kernel runs on GPU {device}, since {failure}", FallbackWarning)
    return "portable"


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


def _fused_if_it_applies(
    problems: Problems, rule: Rule, out: Outcome, stop: np.ndarray, otherwise: engines.Kernel
) -> None:
    if isinstance(problems.source, Gram):
        cuda.solve(problems, rule, out, _kernel(rule.dtype), _plan(problems.yy.shape[0], rule))
    else:  # A chunk may have too few of a design's responses to repay its Gram matrix.
        otherwise(problems, rule, out, stop)


def _plan(count: int, rule: Rule) -> cuda.Launch:
    processors = cupy.cuda.Device().attributes["MultiProcessorCount"]
    return cuda.plan(count, rule, processors=processors, memory=_allowance())


def _engine_for(launch: cuda.Launch) -> engines.Engine:
    def kernel(problems: Problems, rule: Rule, out: Outcome, stop: np.ndarray) -> None:
        cuda.solve(problems, rule, out, _kernel(rule.dtype), launch)

    return engines.Engine(cupy.empty(0), kernel, _MOST, tile=_MOST, on_host=False)
