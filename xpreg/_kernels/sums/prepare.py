"""From a grid of the caller's arrays to the `Problems` that a kernel takes."""

from typing import Any

import numpy as np

from ..._arrays import Array, device, namespace
from ..._status import NONFINITE
from ..problem.inputs import Grid
from ..problem.problems import Columns, Gram, Problems
from ..problem.rule import Rule, least_square
from ..problem.shortcuts import can_look, surely
from ..problem.thresholds import Quantile, thresholds
from .moments import Sums
from .sources import SOURCES, Reading


def prepare(
    grid: Grid,
    shape: tuple[int, int],
    rule: Rule,
    reading: Reading = Reading(),  # noqa: B008
    quantile: Quantile | None = None,
) -> tuple[Problems, Array]:
    """The problems of a grid of `shape` (D, M), and how many rows each has lost to NaNs."""
    kind = SOURCES[rule.source]
    if reading.wide and reading.room and kind.in_place:
        in_place, sums = kind.in_place(grid, rule, reading)
        return from_sums(sums, grid, shape, rule, quantile, source=in_place)
    sums, columns = kind.sums(grid, rule, reading), None
    if reading.wide:
        columns = Columns(sums.xx[0, 0, ...])
        squares = namespace(sums.xx).vecdot(columns.matrix, columns.matrix, axis=-2)
        sums = sums._replace(xx=squares[None, None, :])
    return from_sums(sums, grid, shape, rule, quantile, source=columns, checks=reading.checks)


def from_sums(
    sums: Sums,
    grid: Grid,
    shape: tuple[int, int],
    rule: Rule,
    quantile: Quantile | None = None,
    *,
    source: Any = None,
    design: Array | None = None,
    checks: bool = True,
) -> tuple[Problems, Array]:
    """`prepare`, once the grid has been summed.

    With a row `source`, ``sums.xx`` is only the diagonal. Where designs share matrices, `design`
    (D,) says which is whose.
    """
    kind, xp, count = SOURCES[rule.source], namespace(sums.xx), shape[0] * shape[1]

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

    xx, looks = sums.xx, checks and not rule.untrusted_matrix  # For columns that underflow.
    if source is None:
        source = Gram(xp.reshape(xx, (xx.shape[0] * xx.shape[2], xx.shape[3])))
        xx = grid["squares"] if "squares" in grid else xp.linalg.diagonal(xx)[..., : rule.p]
        if looks and can_look(xx):  # Each look at a strided diagonal reads the matrices again.
            xx = np.ascontiguousarray(xx)
    if design is None:
        design = xp.arange(xx.shape[0], device=device(xx))
    elif xx.shape[0] > 1:
        xx = xx[design]
    yy, x_mean, y_mean = sums.yy, sums.x_mean, sums.y_mean
    if looks and not surely(xx, lambda: _none_is_tiny(xx, yy, rule)):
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
        design=flat(design[:, None]),
        xx=flat(xx),
        xy=flat(sums.xy),
        yx=None if kind.response_column is None else flat(kind.response_column(grid)),
        yy=flat(yy),
        x_mean=flat(x_mean) if rule.intercept else None,
        y_mean=flat(y_mean) if rule.intercept else None,
        n=flat(sums.n),
        weight=flat(sums.weight),
        divisor=flat(kind.divisor(sums, rule)),
        status=flat(_with_bad_thresholds(sums.status, grid, rule) if checks else sums.status),
        force=flat(grid.get("force")),
        start=flat(grid.get("start")),
        exclude=flat(grid.get("exclude")),
    )
    return problems, flat(sums.dropped) if rule.drop_missing else None


def _with_bad_thresholds(status: Array, grid: Grid, rule: Rule) -> Array:
    """Fail a problem whose thresholds are no F ratios or probabilities; only lazy ones get here."""
    if rule.greedy:
        return status
    xp, enter, remove = namespace(status), grid["enter"], grid["remove"]
    valid = xp.minimum(enter, remove) >= 0
    if rule.criterion == "p":
        valid &= xp.maximum(enter, remove) <= 1
    return xp.where(valid | (status != 0), status, NONFINITE)


def _none_is_tiny(xx: np.ndarray, yy: np.ndarray, rule: Rule) -> bool:
    return all(x.min(initial=np.inf) >= least_square(rule.dtype) for x in (xx, yy))


def _unless_underflow(squares: Array, size: Array, rule: Rule) -> Array:
    """`squares`, with NaN where a column is so small that underflow could pass for constancy.

    `size` is the norm of the column's mean.
    """
    xp = namespace(squares)
    least = least_square(rule.dtype)
    lost = (squares < least) & (size < least**0.5 / rule.tol.constant) & (squares + size > 0)
    return xp.where(lost, xp.nan, squares)
