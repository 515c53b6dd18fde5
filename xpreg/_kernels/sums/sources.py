"""The sources of sums: each turns one kind of input into `Sums`, on any backend."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ..._arrays import Array, device, is_traced, namespace
from ..problem.inputs import Grid
from ..problem.rule import Rule
from . import weightings
from .in_place import InPlace, read_in_place
from .moments import (
    Fused,
    Multiply,
    Observations,
    Sums,
    about_zero,
    products,
    summarise,
    summarise_in_tiles,
)
from .scores import covariances, from_scores


class Reading(NamedTuple):
    """How a backend would have rows read. No result depends on it."""

    wide: bool = False  # The grid has one design, whose columns stand in for their products.
    tile: int | None = None  # The most cells to copy at a time.
    multiply: Multiply = products
    fused: Fused | None = None
    checks: bool = True  # False if the thresholds are valid, and the kernel looks for underflow.
    room: int = 0  # If given, a wide design is NumPy's, and is read in place within so many bytes.
    switch: weightings.Switch | None = None  # How to branch on a value under a trace.


class Source(NamedTuple):
    """A kind of input. Its arrays are in the table of `INPUTS`."""

    sums: Callable[[Grid, Rule, Reading], Sums]
    rows: Callable[[Grid, bool], Observations] | None = None  # For a second search, by QR.
    in_place: Callable[[Grid, Rule, Reading], tuple[InPlace, Sums]] | None = None
    # A matrix from the caller has the response's products twice, and has been divided by something.
    response_column: Callable[[Grid], Array] | None = None
    divisor: Callable[[Sums, Rule], Array] = lambda sums, _: namespace(sums.n).ones_like(sums.n)


def observations(grid: Grid, drop_missing: bool) -> Observations:
    """The rows of data in a grid."""
    exclude = grid.get("exclude") if drop_missing else None
    return Observations(grid["X"], grid["y"], grid.get("weights"), grid.get("frequencies"), exclude)


def sum_rows(
    data: Observations, dtype: str, reading: Reading, *, drop_missing: bool, centre: bool = True
) -> Sums:
    """The sums of rows of data, in the quickest way that `reading` allows."""
    how: dict[str, Any] = {"drop_missing": drop_missing, "centre": centre}
    if reading.wide:
        return summarise(data, dtype, multiply=partial(products, gram=False), **how)
    if reading.fused and (sums := reading.fused(data, dtype, drop_missing, centre)):
        return sums
    multiply, can_branch = reading.multiply, reading.switch or not any(map(is_traced, data))
    if together := bool(can_branch) and weightings.repays(data, drop_missing):
        multiply = partial(
            weightings.weighted_products,
            exclude=data.exclude,
            afresh=multiply,
            switch=reading.switch,
        )
    return summarise_in_tiles(
        data, dtype, reading.tile, together=together, multiply=multiply, **how
    )


def _from_rows(grid: Grid, rule: Rule, reading: Reading) -> Sums:
    data = observations(grid, rule.drop_missing)
    return sum_rows(
        data, rule.dtype, reading, drop_missing=rule.drop_missing, centre=rule.intercept
    )


def _in_place(grid: Grid, rule: Rule, reading: Reading) -> tuple[InPlace, Sums]:
    data, drop = observations(grid, rule.drop_missing), rule.drop_missing
    return read_in_place(data, rule.dtype, reading.room, drop_missing=drop, centre=rule.intercept)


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
    "rows": Source(_from_rows, rows=observations, in_place=_in_place),
    "cov": Source(
        _from_covariance,
        response_column=lambda grid: grid["cov"][..., :-1, -1],
        divisor=lambda sums, rule: sums.n - rule.ddof,
    ),
    "scores": Source(from_scores, response_column=covariances, divisor=lambda sums, _: sums.n - 1),
    "sums": Source(_from_sums),
    # The rows serve only the second search, so any will do that have the same sums.
    "sums_and_rows": Source(_from_sums, rows=observations),
}
