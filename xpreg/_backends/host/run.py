"""The CPU: which kernel to take, and a run on NumPy arrays."""

import math
import sys
import time
from typing import NamedTuple

import numpy as np

from ..._kernels.problem.problems import Outcome
from ..._kernels.problem.rule import Rule
from .. import probe
from ..blocks import blockwise, engines
from ..blocks.layout import Arrays, Layout, whole_batch
from ..blocks.workers import usable_cores

# Loading the compiled kernel takes most of a second. These are the compiled kernel's own times
# beyond which that is repaid: within a few calls for a batch, and at once for a lone problem.
_WORTH_LOADING_BATCH = 5e-3
_WORTH_LOADING_ONE = 0.5
_WORTH_LOADING_LOOP = 1.0  # Small calls repay it too, once they have spent this long without it.

_spent_without = 0.0


class Request(NamedTuple):
    """How the caller would like the work done."""

    backend: str | None = None
    kernel: str = "auto"
    threads: int | None = None
    progress: bool = False


class Run(NamedTuple):
    """An outcome, and what really computed it."""

    outcome: Outcome
    backend: str
    kernel: str


def on_numpy(arrays: Arrays, rule: Rule, request: Request) -> Run:
    global _spent_without
    threads, start = request.threads or usable_cores(), time.thread_time()
    kernel = choose_kernel(arrays, rule, request)
    if kernel == "compiled":
        from ..._kernels.stepwise import numba as cpu

        cpu.load(rule.dtype)  # Here, where Ctrl-C reaches the compiler.
        engine = engines.compiled_engine(arrays, rule, threads)
    else:
        engine = engines.portable_engine(np.empty(0), arrays, rule, threads)
    outcome = blockwise.select(arrays, rule, engine, request.progress)
    if request.kernel == "auto":
        _spent_without += time.thread_time() - start
    return Run(outcome, "numpy", kernel)


def choose_kernel(
    arrays: Arrays,
    rule: Rule,
    request: Request,
    obstacle: str | None = None,
    repeated: bool = False,
) -> str:
    """Choose between the CPU's kernels.

    `obstacle` says why the compiled one cannot run, and `repeated` that there are many more
    problems than `arrays` show.
    """
    if rule.groups is not None:
        obstacle = "groups of columns need the portable kernel"
    if request.kernel == "compiled" and (obstacle := obstacle or probe.numba_failure()):
        raise ValueError(f'kernel="compiled" cannot run: {obstacle}; use kernel="auto"')
    if request.kernel != "auto":
        return request.kernel
    if obstacle or ("X" in arrays and rule.p > 1024 and blockwise.wide(Layout(arrays))):
        return "portable"  # The time of a wide design goes to products, at which BLAS is best.
    is_loaded = getattr(sys.modules.get("xpreg._kernels.stepwise.numba"), "is_loaded", None)
    if is_loaded is not None and is_loaded(rule.dtype):
        return "compiled"
    count = math.prod(whole_batch(arrays))
    worth = _WORTH_LOADING_BATCH if count > 1 else _WORTH_LOADING_ONE
    repeated |= _spent_without > _WORTH_LOADING_LOOP
    if repeated or count * engines.search_seconds(arrays, rule) > worth:
        return "portable" if probe.numba_failure() else "compiled"
    return "portable"
