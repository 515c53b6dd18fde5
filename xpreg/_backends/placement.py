"""Whether ``backend="auto"`` sends a batch from the host to a GPU.

The rates are orders of magnitude, not measurements of any one machine. So a GPU is taken only if it
promises to be well ahead, and no library is imported for work that is shorter than its start-up.
"""

import math
import sys

import numpy as np

from .._kernels.problem.problems import outcome_layout
from .._kernels.problem.rule import Rule
from . import probe
from .blocks import blockwise, engines
from .blocks.layout import Arrays, Layout
from .blocks.memory import size_of
from .blocks.workers import usable_cores
from .host.run import Request

_LINK = 8e9  # Bytes a second between pageable host memory and a GPU.
_PRODUCT = 1e-10  # Seconds for a core to add one product to a Gram matrix.
_PORTABLE = 10  # How many times slower the CPU's portable kernel is than its compiled one.
_MARGIN = 2
_CALL = 0.01  # Seconds for any call on a GPU.
_START = 3.0  # Seconds to import a library, open the device and compile.


def choose(arrays: Arrays, rule: Rule, request: Request) -> str | None:
    """The GPU backend that repays the transfer of `arrays`, or None."""
    layout = blockwise.layout_of(arrays, rule.drop_missing)
    spare = _cpu_seconds(layout, rule, request) / _MARGIN - _transfer_seconds(layout, rule)
    must_fuse = request.kernel == "compiled"
    if must_fuse and (rule.groups is not None or blockwise.wide(layout)):
        return None
    if spare > (_CALL if sys.modules.get("cupy") else _START) and probe.cupy_failure() is None:
        from .cupy.dispatch import fused_failure

        return None if must_fuse and fused_failure(rule.dtype) else "cupy"
    # JAX compiles for every shape, and reaches a GPU only through a plugin.
    if spare < _START or must_fuse or not probe.is_installed("jax_plugins") or probe.jax_failure():
        return None
    return "jax" if sys.modules["jax"].default_backend() == "gpu" else None


def _cpu_seconds(layout: Layout, rule: Rule, request: Request) -> float:
    seconds = layout.size * engines.search_seconds(layout.arrays, rule)
    if request.kernel == "portable" or rule.groups is not None or not probe.is_installed("numba"):
        seconds *= _PORTABLE
    if "X" in layout.arrays:
        n, p = layout.arrays["X"].shape[-2:]
        # A wide design forms a row at each step of each search, and any other all p of them once.
        rows = layout.size * min(n, p) / 4 if blockwise.wide(layout) else layout.designs * p
        seconds += _PRODUCT * n * p * (rows + layout.size)
    return seconds / max(1, min(request.threads or usable_cores(), layout.size))


def _transfer_seconds(layout: Layout, rule: Rule) -> float:
    cells = sum(math.prod(x.shape) for x in layout.arrays.values())
    outcome = layout.size * size_of(outcome_layout(rule).values())
    return (cells * np.dtype(rule.dtype).itemsize + outcome) / _LINK
