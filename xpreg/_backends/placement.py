"""Whether ``backend="auto"`` sends a batch from the host to a GPU.

The rates are orders of magnitude, not measurements of any one machine. So a GPU is taken only if it
promises to be well ahead, and no library is imported for work that is shorter than its start-up.
"""

import math
import sys

import numpy as np

from .. import _tuning as tuning
from .._kernels.problem.inputs import Arrays
from .._kernels.problem.problems import outcome_layout
from .._kernels.problem.rule import Rule
from .._kernels.problem.work import Work
from . import probe, selector
from .blocks.blockwise import seconds_to_sum
from .blocks.layout import Layout
from .blocks.memory import size_of
from .request import Request, usable_cores


def choose(arrays: Arrays, rule: Rule, request: Request) -> str | None:
    """The GPU backend that repays the transfer of `arrays`, or None."""
    layout = Layout.by_values(arrays, rule.drop_missing)
    work, must_fuse = selector.describe(layout, rule), request.kernel == "compiled"
    kernels = [x for x in selector.able(work, "cupy") if x.family == "compiled" or not must_fuse]
    if not kernels:
        return None
    spare = _cpu_seconds(layout, work, request) / tuning.GPU_MARGIN
    spare -= _transfer_seconds(layout, rule)
    if kernels[0].family == "portable":  # It may do far more arithmetic than the CPU's kernel.
        spare -= kernels[0].seconds(work) / tuning.GPU_CORES
    start = tuning.GPU_CALL_SECONDS if probe.is_imported("cupy") else tuning.GPU_START_SECONDS
    if spare > start and probe.cupy_failure() is None:
        from .cupy.trust import search_failure

        return None if must_fuse and search_failure(rule.dtype) else "cupy"
    # JAX compiles for every shape, and reaches a GPU only through a plugin.
    if spare < tuning.GPU_START_SECONDS or must_fuse or not probe.is_installed("jax_plugins"):
        return None
    return (
        "jax" if not probe.jax_failure() and sys.modules["jax"].default_backend() == "gpu" else None
    )


def _cpu_seconds(layout: Layout, work: Work, request: Request) -> float:
    compiles = request.kernel != "portable" and probe.is_installed("numba")
    kernels = [x for x in selector.able(work, "numpy") if compiles or x.family == "portable"]
    seconds = kernels[0].seconds(work) if kernels else math.inf
    seconds += layout.size * seconds_to_sum(layout, work.rule.p)
    return seconds / max(1, min(request.threads or usable_cores(), layout.size))


def _transfer_seconds(layout: Layout, rule: Rule) -> float:
    cells = sum(math.prod(x.shape) for x in layout.arrays.values())
    outcome = layout.size * size_of(outcome_layout(rule).values())
    return (cells * np.dtype(rule.dtype).itemsize + outcome) / tuning.GPU_LINK_BYTES_PER_SECOND
