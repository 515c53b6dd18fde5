"""The sources of sums: each turns one kind of input into `Sums`, on any backend."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..._arrays import Array, device, namespace
from ..problem.inputs import Grid
from ..problem.rule import Rule
from .moments import (
    Multiply,
    Observations,
    Sums,
    about_zero,
    products,
    summarise,
    summarise_in_tiles,
)


class Reading(NamedTuple):
    """How a backend would have rows read. No result depends on it."""

    wide: bool = False  # The grid has one design, whose columns stand in for their products.
    tile: int | None = None  # The most cells to copy at a time.
    multiply: Multiply = products


class Source(NamedTuple):
    """A kind of input. Its arrays are in the table of `INPUTS`."""

    sums: Callable[[Grid, Rule, Reading], Sums]
    rows: Callable[[Grid, bool], Observations] | None = None  # For a second search, by QR.
    # A matrix from the caller has the response's products twice, and has been divided by something.
    response_column: Callable[[Grid], Array] | None = None
    divisor: Callable[[Sums, Rule], Array] = lambda sums, _: namespace(sums.n).ones_like(sums.n)


def observations(grid: Grid, drop_missing: bool) -> Observations:
    """The rows of data in a grid."""
    exclude = grid.get("exclude") if drop_missing else None
    return Observations(grid["X"], grid["y"], grid.get("weights"), grid.get("frequencies"), exclude)


def _from_rows(grid: Grid, rule: Rule, reading: Reading) -> Sums:
    data = observations(grid, rule.drop_missing)
    how = {"drop_missing": rule.drop_missing, "centre": rule.intercept}
    if reading.wide:
        return summarise(data, rule.dtype, multiply=partial(products, gram=False), **how)
    return summarise_in_tiles(data, rule.dtype, reading.tile, multiply=reading.multiply, **how)


def _from_covariance(grid: Grid, rule: Rule, reading: Reading) -> Sums:
    cov, mean, n, p = grid["cov"], grid.get("mean"), grid["n"], rule.p
    xp = namespace(cov)
    x_mean, y_mean = (None, None) if mean is None else (mean[..., :p], mean[..., p])
    status = xp.zeros((1, 1), dtype=xp.int32, device=device(cov))
    return Sums(cov, cov[..., p, :p], cov[..., p, p], x_mean, y_mean, n, n, None, status)


def _from_sums(grid: Grid, rule: Rule, reading: Reading) -> Sums:
    sums = Sums(*(grid[name] for name in Sums._fields))
    return sums if rule.intercept else about_zero(sums)


SOURCES = {
    "rows": Source(_from_rows, rows=observations),
    "cov": Source(
        _from_covariance,
        response_column=lambda grid: grid["cov"][..., :-1, -1],
        divisor=lambda sums, rule: sums.n - rule.ddof,
    ),
    "sums": Source(_from_sums),
}
