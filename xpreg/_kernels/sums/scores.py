"""Sums from summary statistics: one matrix of correlations for any number of traits."""

from ..._arrays import Array, device, namespace
from ..problem.inputs import Grid
from ..problem.rule import Rule
from .moments import Sums


def from_scores(grid: Grid, rule: Rule, reading: object) -> Sums:
    """The sums of a response of variance 1, whose correlations with the columns are "xy"."""
    corr, n = grid["xx"], grid["n"]
    xp, on = namespace(corr), device(corr)
    yy = xp.ones((1, 1), dtype=corr.dtype, device=on)
    status = xp.zeros((1, 1), dtype=xp.int32, device=on)
    return Sums(corr, covariances(grid), yy, None, None, n, n, None, status)


def covariances(grid: Grid) -> Array:
    """The response's products, on the scale of the matrix, whose diagonal need not be 1."""
    xp = namespace(grid["xx"])
    return grid["xy"] * xp.sqrt(xp.abs(xp.linalg.diagonal(grid["xx"])))
