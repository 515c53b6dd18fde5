"""From a grid of the caller's arrays to the `Problems` that a kernel takes."""

import numpy as np

from ..._arrays import Array, device, namespace
from ..._status import NONFINITE
from ..._tuning import ALWAYS_WIDE_COLUMNS, WIDE_COLUMNS, WIDE_RESPONSES
from ..problem.inputs import INPUTS, Grid
from ..problem.problems import Columns, Gram, Problems
from ..problem.rule import Rule, least_square
from ..problem.thresholds import Quantile, thresholds
from .sources import SOURCES, Reading

EXACT = {name: x.dtype for name, x in INPUTS.items() if x.dtype}


def is_wide(n: int, p: int, responses: int) -> bool:
    """Whether rows formed on demand are cheaper than a p x p matrix, in time or in memory."""
    return p > max(WIDE_COLUMNS, 2 * n) and (p > ALWAYS_WIDE_COLUMNS or responses < WIDE_RESPONSES)


def prepare(
    grid: Grid,
    shape: tuple[int, int],
    rule: Rule,
    reading: Reading = Reading(),  # noqa: B008
    quantile: Quantile | None = None,
) -> tuple[Problems, Array]:
    """The problems of a grid of `shape` (D, M), and how many rows each has lost to NaNs."""
    kind = SOURCES[rule.source]
    sums = kind.sums(grid, rule, reading)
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
    if reading.wide:
        source = Columns(sums.xx[0, 0, ...])
        xx = xp.vecdot(source.matrix, source.matrix, axis=-2)[None, None, :]
    else:
        source = Gram(xp.reshape(sums.xx, (sums.xx.shape[0] * sums.xx.shape[2], sums.xx.shape[3])))
        xx = xp.linalg.diagonal(sums.xx)[..., : rule.p]
    yy, x_mean, y_mean = sums.yy, sums.x_mean, sums.y_mean
    if not rule.untrusted_matrix:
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
        yx=None if kind.response_column is None else flat(kind.response_column(grid)),
        yy=flat(yy),
        x_mean=flat(x_mean) if rule.intercept else None,
        y_mean=flat(y_mean) if rule.intercept else None,
        n=flat(sums.n),
        weight=flat(sums.weight),
        divisor=flat(kind.divisor(sums, rule)),
        status=flat(_with_bad_thresholds(sums.status, grid, rule)),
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


def _unless_underflow(squares: Array, size: Array, rule: Rule) -> Array:
    """`squares`, with NaN where a column is so small that underflow could pass for constancy.

    `size` is the norm of the column's mean.
    """
    xp = namespace(squares)
    least = least_square(rule.dtype)
    lost = (squares < least) & (size < least**0.5 / rule.tol.constant) & (squares + size > 0)
    return xp.where(lost, xp.nan, squares)
