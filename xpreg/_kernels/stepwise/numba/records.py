"""The arguments of the compiled kernel. An array that does not apply is empty."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ...._arrays import Array
from ...problem.problems import OUTCOME_FIELDS, PROBLEM_FIELDS, Field
from ...problem.rule import Tolerances

_FIELDS = PROBLEM_FIELDS | OUTCOME_FIELDS
_FIELDS |= {
    "matrix": Field("p"),
    "enter": Field(),
    "remove": Field(),
    "offset": Field(None, "int64"),
}


@cache
def field_layout(name: str, real: str) -> tuple[int, str]:
    """The number of axes and the type of a field of `Batch` or `Results`."""
    return 2 if _FIELDS[name].axis else 1, _FIELDS[name].dtype or real


class Batch(NamedTuple):
    """`Problems`, without nesting or None. Rows of `xx` and `yx` may have gaps."""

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
    on_refusal: int
    on_tiny_rss: int
    forward: bool
    backward: bool
    greedy: bool
    intercept: bool
    untrusted_matrix: bool
    lenient: bool
    trace: bool
    wide: bool
    distant: bool  # Whether the source is a stored matrix that is too large for the cache.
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
    """The scratch memory of one search. Vectors are pointers to `width` floats, zero from p on."""

    width: int  # p, rounded up to whole SIMD vectors
    scale: Any  # 1 / standard deviation, or 0 for a column that is excluded or constant
    correlation: Any
    diagonal: Any
    response: Any
    role: Any
    queue: Any
    gains: Any
    losses: Any
    zeros: Any
    history: Array  # (capacity, width): each sweep's u
    weights: Any  # (capacity,): its 1 / d
    pivots: Any  # (capacity,): its k
    folded: Array  # (p + spare, width): the sum of u u' / d over the first sweeps; or no rows


STATE = np.dtype(
    [
        ("problem", "i8"),  # Its place in the batch, or -1 for none.
        ("status", "i8"),
        ("spread", "f8"),  # The response's standard deviation.
        ("rss", "f8"),
        ("df", "f8"),
        ("size", "i8"),
        ("n_steps", "i8"),
        ("length", "i8"),  # Sweeps in the history,
        ("n_folded", "i8"),  # and the first so many of them are in `Work.folded`.
        ("column", "i8"),  # The next to move,
        ("priority", "i8"),  # its priority in the queue, or 0 if the rule chose it,
        ("drop", "?"),  # and whether it leaves the model.
        ("just_added", "?"),
        ("queued", "?"),  # Whether any columns may be in the queue.
        ("refused", "?"),  # Whether any have been refused since the last drop.
    ],
    align=True,
)
"""Where one search stands between its turns."""

# A column's role in `Work`. It is kept as a float, so that it masks vectors of floats.
OPEN, REFUSED, INSIDE, FIXED = 0.0, 1.0, 2.0, 3.0


class Lanes(NamedTuple):
    """The scratch memory of `across`. Column j is one SIMD vector, with a lane for each problem."""

    first: int  # The problem in the first lane,
    each: Any  # and each lane's, counted from there. Spare lanes repeat the last problem.
    scale: Any
    centre: Any  # mean / standard deviation
    diagonal: Any
    response: Any
    role: Any
    change: Any  # the fall in RSS if the column moved
    history: Array  # (capacity, p times the lanes)
    weights: Any  # A vector for each sweep, as are the next two.
    pivots: Any
    factors: Any
    # Tables of offsets, for `gather`, to each lane's
    matrices: Any
    pivot_cell: Any  # cell of a working vector, in the column that is swept
    pivot_row: Any  # row of the matrix for that column
    pivot_column: Any  # and column of the matrix
    table: Any  # This one is for passing use.


VECTORS = 9
"""The most fields of p floats or vectors in either kind of scratch memory."""

TABLES = 5
"""The tables in `Lanes`."""

FOLD = 48
"""Sweeps that are folded at a time."""
