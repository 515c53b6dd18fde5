"""The compiled CPU kernels. Numba is imported when one of them is first bound."""

import threading
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ...numba import cache
from ...numba.scratch import BLOCK, aligned, lane_count, whole_vectors
from ...problem.problems import Columns, Outcome, Problems
from ...problem.rule import Rule
from ...sums.narrow import narrow_products as narrow_products
from .records import VECTORS, Batch, Results, Settings, field_layout

Search = Callable[[range], None]
"""It searches a range of the problems without the GIL, until done or until ``stop[0]`` is set.

Several threads may call it at once, on ranges that do not overlap.
"""

_ROWS_WITH_GAPS = ("xx", "yx")


def is_loaded(dtype: str) -> bool:
    return cache.is_loaded("search", dtype)


def load(dtype: str) -> None:
    cache.load("search", dtype)


def solve(problems: Problems, rule: Rule, out: Outcome, stop: np.ndarray) -> None:
    """Search all the `problems` in this thread."""
    bind(problems, rule, out, stop)(range(problems.yy.shape[0]))


def bind(problems: Problems, rule: Rule, out: Outcome, stop: np.ndarray) -> Search:
    """Search one problem at a time, by the part "search"."""
    cache.load("search", rule.dtype)  # In the caller's thread, where Ctrl-C reaches the compiler.
    pending = np.ones(problems.yy.shape[0], bool)
    return _one_at_a_time(_arguments(problems, rule, out), rule, pending, stop)


def bind_across(problems: Problems, rule: Rule, out: Outcome, stop: np.ndarray) -> Search:
    """Search a SIMD vector of problems at a time, by the part "across".

    It leaves unusual problems to the part "search", which is loaded only if there are any.
    """
    if rule.trace or isinstance(problems.source, Columns):
        raise ValueError("the kernel across problems keeps no path, and needs a Gram matrix")
    arguments = _arguments(problems, rule, out)
    across, lanes = cache.load("across", rule.dtype), lane_count(rule.dtype)
    pending, own = np.ones(problems.yy.shape[0], bool), threading.local()
    finish = _one_at_a_time(arguments, rule, pending, stop)

    def run(which: range) -> None:
        if not vars(own):
            own.scratch = _scratch(rule, rule.p * lanes, rule.capacity * lanes)
        across(*arguments, *own.scratch, which.start, which.stop, pending, stop)
        if not stop[0] and pending[which.start : which.stop].any():
            finish(which)

    return run


def _one_at_a_time(
    arguments: tuple[Batch, Settings, Results], rule: Rule, pending: np.ndarray, stop: np.ndarray
) -> Search:
    own = threading.local()

    def run(which: range) -> None:
        if not vars(own):
            width = whole_vectors(rule.p, rule.dtype)
            # A starting model makes the history long. A wide design must form no p x p matrix.
            folds = len(arguments[0].start) > 0 and rule.p < 2 * rule.max_size
            folded = aligned((rule.p + BLOCK if folds else 0, width), rule.dtype)
            pivots = np.empty(rule.capacity, np.int64)
            own.scratch = *_scratch(rule, width, rule.capacity), pivots, folded
        search = cache.load("search", rule.dtype)
        search(*arguments, *own.scratch, which.start, which.stop, pending, stop)

    return run


def _scratch(rule: Rule, width: int, scalars: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Working vectors, the history, and numbers that belong to its sweeps."""
    vectors = aligned((VECTORS + rule.capacity, width), rule.dtype)
    return vectors[:VECTORS], vectors[VECTORS:], np.empty((3, scalars), rule.dtype)


def _arguments(problems: Problems, rule: Rule, out: Outcome) -> tuple[Batch, Settings, Results]:
    limits = problems.thresholds
    given = {"matrix": problems.source.matrix, **limits._asdict(), **problems._asdict()}
    batch = Batch(*(_argument(name, given[name], rule.dtype) for name in Batch._fields))
    results = Results(
        *(_argument(name, getattr(out, name), rule.dtype) for name in Results._fields)
    )
    shape = {"stride": limits.stride, "wide": isinstance(problems.source, Columns)}
    settings = Settings._make(
        shape[name] if name in shape else getattr(rule, name) for name in Settings._fields
    )
    return batch, settings, results


def _argument(name: str, x: np.ndarray | None, real: str) -> np.ndarray:
    axes, dtype = field_layout(name, real)
    if x is None:
        return _nothing(axes, dtype)
    gaps = x.ndim == 2 and x.shape[1] > 1 and x.strides[1] != x.itemsize
    if x.dtype != dtype or not x.flags.aligned or (gaps and name not in _ROWS_WITH_GAPS):
        return np.array(x, dtype, order="C")
    return x


@lru_cache
def _nothing(axes: int, dtype: str) -> np.ndarray:
    return np.empty((0,) * axes, dtype)
