"""The compiled CPU kernel. Importing this package imports Numba."""

import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types

from ...._arrays import empty_aligned
from ...numba import products, simd
from ...problem.problems import Columns, Outcome, Problems
from ...problem.rule import Rule, Tolerances
from ...sums.moments import Products
from . import across, search
from .records import VECTORS, Batch, Results, Settings

_ROWS_WITH_GAPS = ("xx", "yx")
_AXES = dict.fromkeys(["matrix", "xx", "xy", "yx", "x_mean", "force", "start", "exclude"], 2)
_AXES |= dict.fromkeys(
    ["selected", "coef", "stderr", "f_ratio", "path_move", "path_f", "path_rss"], 2
)
_DTYPES = {
    **dict.fromkeys(["offset", "design"], "int64"),
    **dict.fromkeys(["status", "n_steps", "path_move"], "int32"),
    **dict.fromkeys(["force", "start", "exclude", "selected"], "bool"),
}

# Lanes across problems beat lanes across columns up to this p, in a batch of at least this size.
_NARROW, _MANY = 20, 256

_compiling = threading.Lock()
_machine_code: dict[tuple[str, Any], Any] = {}


def is_loaded(dtype: str) -> bool:
    return (dtype, search.solve) in _machine_code


def load(dtype: str, kernel: Any = search.solve) -> Any:
    """A kernel for `dtype`: one signature for all inputs, compiled or read from the cache."""
    if (dtype, kernel) not in _machine_code:
        with _compiling:
            _machine_code[dtype, kernel] = kernel.compile(_signature(dtype, kernel))
    return _machine_code[dtype, kernel]


def solve(problems: Problems, rule: Rule, out: Outcome, stop: np.ndarray) -> None:
    """Search `problems` in this thread, without the GIL, until done or until ``stop[0]`` is set."""
    bind(problems, rule, out, stop)(range(problems.yy.shape[0]))


def bind(problems: Problems, rule: Rule, out: Outcome, stop: np.ndarray) -> Callable[[range], None]:
    """A function that searches a range of the problems. Several threads may call it at once."""
    limits = problems.thresholds
    given = {"matrix": problems.source.matrix, **limits._asdict(), **problems._asdict()}
    batch = Batch(*(_argument(name, given[name], rule.dtype) for name in Batch._fields))
    results = Results(
        *(_argument(name, getattr(out, name), rule.dtype) for name in Results._fields)
    )
    shape: dict[str, Any] = {"stride": limits.stride, "wide": isinstance(problems.source, Columns)}
    settings = Settings(
        *(shape[name] if name in shape else getattr(rule, name) for name in Settings._fields)
    )

    lanes, pending = simd.BYTES // np.dtype(rule.dtype).itemsize, np.ones(len(batch.yy), bool)
    fast = load(rule.dtype, across.solve) if _suits_lanes(batch, settings) else None
    general, own = load(rule.dtype), threading.local()

    def run(which: range) -> None:
        if not vars(own):
            own.across = fast and _scratch(rule, rule.p * lanes, rule.capacity * lanes)
            width = _whole_vectors(rule.p, rule.dtype)
            # A starting model makes the history long. A wide design must form no p x p matrix.
            folds = problems.start is not None and rule.p < 2 * rule.max_size
            folded = _aligned((rule.p + products.BLOCK if folds else 0, width), rule.dtype)
            pivots = np.empty(rule.capacity, np.int64)
            own.general = *_scratch(rule, width, rule.capacity), pivots, folded
        if fast:
            fast(batch, settings, results, *own.across, which.start, which.stop, pending, stop)
        general(batch, settings, results, *own.general, which.start, which.stop, pending, stop)

    return run


def narrow_products(X: np.ndarray, y: np.ndarray, w: np.ndarray | None, centre: bool) -> Products:
    """`moments.products`, for designs of one response each."""
    dtype, (n, p) = X.dtype.name, X.shape[2:]
    if X.strides[-1] != X.itemsize or not X.flags.aligned:
        X = X.copy()
    y, w = (
        np.require(x, requirements="A") for x in (y, np.ones((1, 1, n), dtype) if w is None else w)
    )
    count = max(len(X), len(y), len(w))
    X, y, w = (np.broadcast_to(x[:, 0], (count, *x.shape[2:])) for x in (X, y, w))
    width = _whole_vectors(p + 1, dtype)
    rows, sums = (
        _aligned((n + 1, width), dtype),
        _aligned((width + products.BLOCK + 2, width), dtype),
    )
    rows[n] = 0  # A block of columns may run past the end of the last row.
    out, means = np.empty((count, 1, p + 1, p + 1), dtype), np.empty((count, 1, p + 1), dtype)
    load(dtype, products.accumulate)(X, y, w, centre, rows, sums, out[:, 0], means[:, 0])
    return out[..., :p, :p], out[..., p, :p], out[..., p, p], means[..., :p], means[..., p]


def _whole_vectors(count: int, dtype: str) -> int:
    lanes = simd.BYTES // np.dtype(dtype).itemsize
    return -(-count // lanes) * lanes


def _suits_lanes(batch: Batch, rule: Settings) -> bool:
    exact = len(batch.enter) < 2**24  # Its indices are floats.
    return rule.p <= _NARROW and len(batch.yy) >= _MANY and exact and not (rule.trace or rule.wide)


def _scratch(rule: Rule, width: int, scalars: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Working vectors, the history, and numbers that belong to its sweeps."""
    vectors = _aligned((VECTORS + rule.capacity, width), rule.dtype)
    return vectors[:VECTORS], vectors[VECTORS:], np.empty((3, scalars), rule.dtype)


def _argument(name: str, x: np.ndarray | None, dtype: str) -> np.ndarray:
    dtype = _DTYPES.get(name, dtype)
    if x is None:
        return _nothing(_AXES.get(name, 1), dtype)
    gaps = x.ndim == 2 and x.shape[1] > 1 and x.strides[1] != x.itemsize
    if x.dtype != dtype or not x.flags.aligned or (gaps and name not in _ROWS_WITH_GAPS):
        return np.array(x, dtype, order="C")
    return x


@cache
def _nothing(axes: int, dtype: str) -> np.ndarray:
    return np.empty((0,) * axes, dtype)


def _aligned(shape: tuple[int, int], dtype: str) -> np.ndarray:
    return empty_aligned(shape, dtype, simd.BYTES)


def _signature(dtype: str, kernel: Any) -> Any:
    def record(cls: Any, readonly: bool) -> Any:
        fields = [
            types.Array(
                numba.from_dtype(np.dtype(_DTYPES.get(name, dtype))),
                _AXES.get(name, 1),
                "A",
                readonly,
            )
            for name in cls._fields
        ]
        return types.NamedTuple(fields, cls)

    real = numba.from_dtype(np.dtype(dtype))
    if kernel is products.accumulate:
        data = [types.Array(real, axes, "A", readonly=True) for axes in (3, 2, 2)]
        return (*data, types.boolean, real[:, ::1], real[:, ::1], real[:, :, ::1], real[:, ::1])
    tolerances = types.NamedUniTuple(types.float64, len(Tolerances._fields), Tolerances)
    kinds = {int: types.int64, bool: types.boolean, Tolerances: tolerances}
    settings = types.NamedTuple([kinds[t] for t in Settings.__annotations__.values()], Settings)
    scratch = [real[:, ::1]] * 3 + [types.int64[::1], real[:, ::1]] * (kernel is search.solve)
    which = types.intp, types.intp, types.boolean[::1], types.uint8[::1]
    return (record(Batch, True), settings, record(Results, False), *scratch, *which)
