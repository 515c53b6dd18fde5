"""The compiled CPU kernels. Numba is imported when one of them is first bound."""

import threading
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ...._tuning import CACHE_BYTES, MOST_TURNS, TURN_COLUMNS
from ...numba import cache
from ...numba.scratch import BLOCK, aligned, lane_count, whole_vectors
from ...problem.problems import Columns, Outcome, Problems
from ...problem.rule import Rule
from .records import FOLD, STATE, TABLES, VECTORS, Batch, Results, Settings, field_layout

Search = Callable[[range], None]
"""It searches a range of the problems without the GIL, until done or until ``stop[0]`` is set.

Several threads may call it at once, on ranges that do not overlap.
"""

_READ_AS_VECTORS = {"matrix", "enter", "remove", "xy", "x_mean", "force", "start", "exclude"}


def bind(problems: Problems, rule: Rule, out: Outcome, stop: np.ndarray) -> Search:
    """Search one problem at a time, by the part "search"."""
    cache.load("search", rule.dtype)  # In the caller's thread, where Ctrl-C reaches the compiler.
    pending = np.ones(problems.yy.shape[0], bool)
    return _one_at_a_time(arguments(problems, rule, out), rule, pending, stop)


def bind_across(problems: Problems, rule: Rule, out: Outcome, stop: np.ndarray) -> Search:
    """Search a SIMD vector of problems at a time, by the part "across".

    It leaves unusual problems to the part "search", which is loaded only if there are any.
    """
    if rule.features or isinstance(problems.source, Columns):
        raise ValueError("the kernel across problems does only plain searches on a Gram matrix")
    given = arguments(problems, rule, out)
    across = cache.load("across", rule.dtype)
    pending, own = np.ones(problems.yy.shape[0], bool), threading.local()
    finish = _one_at_a_time(given, rule, pending, stop)

    def run(which: range) -> None:
        if not vars(own):
            own.scratch = _scratch_across(rule)
        across(*given, *own.scratch, which.start, which.stop, pending, stop)
        if not stop[0] and pending[which.start : which.stop].any():
            finish(which)

    return run


def _one_at_a_time(
    given: tuple[Batch, Settings, Results], rule: Rule, pending: np.ndarray, stop: np.ndarray
) -> Search:
    own = threading.local()

    def run(which: range) -> None:
        if not vars(own):
            own.scratch = _scratch(*given[:2], rule)
        search, start = cache.load("search", rule.dtype), which.start
        while start >= 0:
            start = search(*given, *own.scratch, start, which.stop, pending, stop)

    return run


def _scratch(batch: Batch, settings: Settings, rule: Rule) -> tuple[np.ndarray, ...]:
    """For each of the searches that take turns: its `Work`, and its `STATE`."""
    dtype, width = rule.dtype, whole_vectors(rule.p, rule.dtype)
    # A starting model makes the history long. A wide design must form no p x p matrix.
    folds = len(batch.start) > 0 and FOLD <= rule.p < 2 * rule.max_size
    turns = settings.distant and not folds
    searches = min(max(TURN_COLUMNS // rule.p, 1), MOST_TURNS) if turns else 1
    vectors = aligned((searches, VECTORS, width), dtype)
    vectors[:, -1] = 0
    states = np.empty(searches, STATE)
    states["problem"] = -1
    return (
        vectors,
        aligned((searches, rule.capacity, width), dtype),
        np.empty((searches, rule.capacity), dtype),
        aligned((rule.p + BLOCK if folds else 0, width), dtype),
        np.empty((searches, rule.capacity), np.int64),
        states,
    )


def _scratch_across(rule: Rule) -> tuple[np.ndarray, ...]:
    """Working vectors, the history, numbers that belong to its sweeps, and tables of offsets."""
    dtype, lanes = rule.dtype, lane_count(rule.dtype)
    width = max(rule.p, 4) * lanes  # Columns are read four at a time.
    vectors = aligned((VECTORS, width), dtype)
    vectors[:] = 0  # Arithmetic on what lies past column p could meet slow subnormal numbers.
    return (
        vectors,
        aligned((rule.capacity, width), dtype),
        aligned((3, rule.capacity * lanes), dtype),
        aligned((TABLES, 2 * lanes), dtype),
    )


def arguments(problems: Problems, rule: Rule, out: Outcome) -> tuple[Batch, Settings, Results]:
    limits = problems.thresholds
    given = {"matrix": problems.source.matrix, **limits._asdict(), **problems._asdict()}
    batch = Batch._make(
        _argument(name, given[name], rule.dtype, name not in _READ_AS_VECTORS)
        for name in Batch._fields
    )
    results = Results._make(
        _result(name, getattr(out, name), rule.dtype) for name in Results._fields
    )
    wide = isinstance(problems.source, Columns)
    distant = not wide and batch.matrix.nbytes > CACHE_BYTES
    shape = {"stride": limits.stride, "wide": wide, "distant": distant}
    settings = Settings._make(
        shape[name] if name in shape else getattr(rule, name) for name in Settings._fields
    )
    return batch, settings, results


def _argument(name: str, x: np.ndarray | None, real: str, may_have_gaps: bool) -> np.ndarray:
    axes, dtype = field_layout(name, real)
    if x is None:
        return _nothing(axes, dtype)
    gaps = x.shape[-1] > 1 and x.strides[-1] != x.itemsize and not may_have_gaps
    return np.array(x, dtype, order="C") if gaps or x.dtype != dtype or not x.flags.aligned else x


def _result(name: str, x: np.ndarray | None, real: str) -> np.ndarray:
    argument = _argument(name, x, real, False)
    if x is not None and argument is not x:
        raise TypeError(f"the outcome's {name} must be {argument.dtype}, with contiguous rows")
    return argument


@lru_cache
def _nothing(axes: int, dtype: str) -> np.ndarray:
    return np.empty((0,) * axes, dtype)
