"""From a grid of the caller's arrays to the `Problems` that a kernel takes.

A *grid* is a dictionary of arrays, by the names in `CORE`, with two batch axes each: D designs, and
M problems on each design. An axis of length 1 broadcasts.
"""

from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ..._arrays import Array, device, namespace
from ..._status import NONFINITE
from ..problem.problems import Columns, Gram, Problems
from ..problem.rule import Rule, least_square
from ..problem.thresholds import Quantile, thresholds
from .moments import (
    Multiply,
    Observations,
    Sums,
    about_zero,
    products,
    summarise,
    summarise_in_tiles,
)

Grid: TypeAlias = dict[str, Array]

CORE = {
    **{"X": 2, "y": 1, "weights": 1, "frequencies": 1},
    **{"cov": 2, "mean": 1, "n": 0},
    **{"xx": 2, "xy": 1, "yy": 0, "x_mean": 1, "y_mean": 0, "weight": 0, "dropped": 0, "status": 0},
    **{"enter": 0, "remove": 0, "force": 1, "start": 1, "exclude": 1},
}
"""How many trailing axes of each array belong to one problem. By line: rows of data, a covariance,
`Sums` (with "n"), and the options that go with any of the three."""

EXACT = {"force": "bool", "start": "bool", "exclude": "bool", "status": "int32"}
"""The types of the arrays that are not floats."""


def is_wide(n: int, p: int, responses: int) -> bool:
    """Whether rows formed on demand are cheaper than a p x p matrix, in time or in memory."""
    return p > max(1024, 2 * n) and (p > 4096 or responses < 16)


def prepare(
    grid: Grid,
    shape: tuple[int, int],
    rule: Rule,
    *,
    wide: bool = False,
    tile: int | None = None,
    multiply: Multiply = products,
    quantile: Quantile | None = None,
) -> tuple[Problems, Array]:
    """The problems of a grid of `shape` (D, M), and the count of rows that each has lost to NaNs.

    A `wide` grid has one design. Rows of data are read in tiles of `tile` cells, or all at once.
    """
    if wide:
        tile, multiply = None, partial(products, gram=False)
    sums, yx = _sums(grid, rule, tile, multiply)
    xp, count = namespace(sums.xx), shape[0] * shape[1]

    def flat(x: Array | None) -> Array:
        if x is None:
            return None
        if count == 1:
            return x[0, ...]
        if x.shape[:2] != shape:
            x = xp.broadcast_to(x, (*shape, *x.shape[2:]))
        return xp.reshape(x, (count, *x.shape[2:]))

    def shared(x: Array | None) -> Array:
        return x[0, :] if x is not None and x.shape == (1, 1) else flat(x)

    source: Gram | Columns
    if wide:
        source = Columns(sums.xx[0, 0, ...])
        xx = xp.vecdot(source.matrix, source.matrix, axis=-2)[None, None, :]
    else:
        source = Gram(xp.reshape(sums.xx, (sums.xx.shape[0] * sums.xx.shape[2], sums.xx.shape[3])))
        xx = xp.linalg.diagonal(sums.xx)[..., : rule.p]
    yy, x_mean, y_mean = sums.yy, sums.x_mean, sums.y_mean
    if not rule.checked:
        root = xp.sqrt(sums.weight)
        size = xp.abs(x_mean) * root[..., None]
        if not rule.intercept:  # There are no means, but the response's products show a column.
            size = xp.where(sums.xy != 0, float(np.finfo(rule.dtype).tiny), size)
        xx, yy = (
            _unless_underflow(xx, size, rule),
            _unless_underflow(yy, xp.abs(y_mean) * root, rule),
        )
    problems = Problems(
        source=source,
        thresholds=thresholds(
            shared(sums.n),
            shared(grid.get("enter")),
            shared(grid.get("remove")),
            count,
            rule,
            quantile,
        ),
        design=flat(xp.arange(sums.xx.shape[0], device=device(yy))[:, None]),
        xx=flat(xx),
        xy=flat(sums.xy),
        yx=flat(yx),
        yy=flat(yy),
        x_mean=flat(x_mean) if rule.intercept else None,
        y_mean=flat(y_mean) if rule.intercept else None,
        n=flat(sums.n),
        weight=flat(sums.weight),
        divisor=flat(sums.n - rule.ddof if "cov" in grid else xp.ones_like(sums.n)),
        status=flat(_with_bad_thresholds(sums.status, grid, rule)),
        force=flat(grid.get("force")),
        start=flat(grid.get("start")),
        exclude=flat(grid.get("exclude")),
    )
    return problems, flat(sums.dropped) if rule.drop_missing else None


def _sums(
    grid: Grid, rule: Rule, tile: int | None, multiply: Multiply
) -> tuple[Sums, Array | None]:
    """A grid's sums of products, and the response's column if that is a second copy of its row."""
    if "cov" in grid:
        cov, mean, n, p = grid["cov"], grid.get("mean"), grid["n"], rule.p
        xp = namespace(cov)
        x_mean, y_mean = (None, None) if mean is None else (mean[..., :p], mean[..., p])
        status = xp.zeros((1, 1), dtype=xp.int32, device=device(cov))
        sums = Sums(cov, cov[..., p, :p], cov[..., p, p], x_mean, y_mean, n, n, None, status)
        return sums, cov[..., :p, p]
    if "xx" in grid:
        sums = Sums(*(grid[name] for name in Sums._fields))
        return sums if rule.intercept else about_zero(sums), None
    data = observations(grid, rule.drop_missing)
    read: Any = summarise if tile is None else partial(summarise_in_tiles, tile=tile)
    how = {"drop_missing": rule.drop_missing, "centre": rule.intercept, "multiply": multiply}
    return read(data, rule.dtype, **how), None


def observations(grid: Grid, drop_missing: bool) -> Observations:
    """The rows of data in a grid."""
    exclude = grid.get("exclude") if drop_missing else None
    return Observations(grid["X"], grid["y"], grid.get("weights"), grid.get("frequencies"), exclude)


def _with_bad_thresholds(status: Array, grid: Grid, rule: Rule) -> Array:
    """Fail a problem whose thresholds are no F ratios or probabilities; only lazy ones get here."""
    if rule.greedy:
        return status
    xp, enter, remove = namespace(status), grid["enter"], grid["remove"]
    valid = xp.minimum(enter, remove) >= 0
    if rule.criterion == "p":
        valid &= xp.maximum(enter, remove) <= 1
    return xp.where(valid | (status != 0), status, NONFINITE)


def _unless_underflow(squares: Array, size: Array, rule: Rule) -> Array:
    """`squares`, with NaN where a column is so small that underflow could pass for constancy.

    `size` is the norm of the column's mean.
    """
    xp = namespace(squares)
    least = least_square(rule.dtype)
    lost = (squares < least) & (size < least**0.5 / rule.tol.constant) & (squares + size > 0)
    return xp.where(lost, xp.nan, squares)
