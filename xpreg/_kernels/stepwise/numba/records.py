"""The arguments of the compiled kernel. An array that does not apply is empty."""

from typing import Any, NamedTuple

from ...._arrays import Array
from ...problem.rule import Tolerances

_AXES = dict.fromkeys(["matrix", "xx", "xy", "yx", "x_mean", "force", "start", "exclude"], 2)
_AXES |= dict.fromkeys(
    ["selected", "coef", "stderr", "f_ratio", "path_move", "path_f", "path_rss"], 2
)
_DTYPES = {
    **dict.fromkeys(["offset", "design"], "int64"),
    **dict.fromkeys(["status", "n_steps", "path_move"], "int32"),
    **dict.fromkeys(["force", "start", "exclude", "selected"], "bool"),
}


def field_layout(name: str, real: str) -> tuple[int, str]:
    """The number of axes and the type of a field of `Batch` or `Results`."""
    return _AXES.get(name, 1), _DTYPES.get(name, real)


class Batch(NamedTuple):
    """`Problems`, without nesting or None. Only `xx` and `yx` may have gaps within a row."""

    matrix: Array
    enter: Array
    remove: Array
    offset: Array
    design: Array
    xx: Array
    xy: Array
    yx: Array
    yy: Array
    x_mean: Array
    y_mean: Array
    n: Array
    weight: Array
    divisor: Array
    status: Array
    force: Array
    start: Array
    exclude: Array


class Settings(NamedTuple):
    """The numbers in a `Rule`, and the shape of the thresholds and the source."""

    p: int
    max_features: int
    max_size: int
    max_steps: int
    capacity: int
    stride: int
    forward: bool
    backward: bool
    greedy: bool
    intercept: bool
    checked: bool
    trace: bool
    wide: bool
    tol: Tolerances


class Results(NamedTuple):
    """The leading fields of an `Outcome`."""

    selected: Array
    coef: Array
    stderr: Array
    f_ratio: Array
    intercept: Array
    intercept_stderr: Array
    rss: Array
    r2: Array
    df: Array
    n_steps: Array
    status: Array
    path_move: Array
    path_f: Array
    path_rss: Array


class Work(NamedTuple):
    """One thread's scratch memory. Vectors are pointers to `width` floats, zero from p on."""

    width: int  # p, rounded up to whole SIMD vectors
    scale: Any  # 1 / standard deviation, or 0 for a column that is excluded or constant
    correlation: Any
    diagonal: Any
    response: Any
    role: Any
    queue: Any
    gains: Any
    losses: Any
    history: Array  # (capacity, width): each sweep's u
    weights: Any  # (capacity,): its 1 / d
    pivots: Array  # (capacity,): its k
    folded: Array  # (p + spare, width): the sum of u u' / d over the first sweeps; or no rows


class Lanes(NamedTuple):
    """The same for `across`. Column j is one SIMD vector, with a lane for each problem."""

    width: int  # p times the lanes
    each: Any  # Each lane's problem, counted from the first. Spare lanes repeat the last.
    scale: Any
    centre: Any  # mean / standard deviation
    diagonal: Any
    response: Any
    role: Any
    change: Any  # the fall in RSS if the column moved
    history: Array  # (capacity, width)
    weights: Any  # A vector for each sweep, as are the next two.
    pivots: Any
    factors: Any


VECTORS = 8
"""The most fields of `width` floats in either kind of scratch memory."""
