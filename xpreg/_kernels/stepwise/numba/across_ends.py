"""The two ends of `across`: problems read into the lanes, and their models written out."""

from math import inf, nan
from typing import Any

from ...._arrays import Array
from ...numba.compiling import part
from ...numba.formulas import explains_too_much, f_ratio, is_perfect, is_unresolved
from ...numba.gather import TILE, aim, gather, gather_tile, scatter_tile, tile_at
from ...numba.simd import (
    address,
    cell,
    count_up,
    full,
    lanes,
    load,
    prefetch,
    sqrt,
    store,
    store_where,
    where,
)
from .records import INSIDE, OPEN, REFUSED, Batch, Lanes, Results, Settings


@part
def aim_at_problems(work: Lanes, array: Array) -> Any:
    """Aim `work.table` at each lane's part of an array, from the pointer that is returned."""
    aim(work.table, work.each, array.strides[0], None)
    return address(array, work.first)


@part
def per_problem(work: Lanes, array: Array) -> Any:
    """Each lane's entry in an array of one number for each problem."""
    if array.strides[0] == 0:
        return full(work.scale, array[0])
    return gather(aim_at_problems(work, array), work.table)


@part
def _read_rows(work: Lanes, vector: Any, array: Array, p: int) -> None:
    """Fill each lane of a working vector from its problem's row."""
    rows, step = aim_at_problems(work, array), lanes(vector)
    for start in range(0, p, TILE):
        j = tile_at(start, p)
        x0, x1, x2, x3 = gather_tile(rows, work.table, j, p)
        store(vector, j * step, x0)
        store(vector, (j + 1) * step, x1)
        store(vector, (j + 2) * step, x2)
        store(vector, (j + 3) * step, x3)


@part
def _read_cells(work: Lanes, vector: Any, array: Array, p: int) -> None:
    """The same for a row with gaps, or of booleans."""
    aim_at_problems(work, array)
    for j in range(p):
        store(vector, j * lanes(vector), gather(cell(array, work.first, j), work.table))


@part
def _write_rows(work: Lanes, array: Array, vector: Any, p: int) -> None:
    rows, step = aim_at_problems(work, array), lanes(vector)
    for start in range(0, p, TILE):
        j = tile_at(start, p)
        x0, x1 = load(vector, j * step), load(vector, (j + 1) * step)
        x2, x3 = load(vector, (j + 2) * step), load(vector, (j + 3) * step)
        scatter_tile(rows, work.table, j, p, (x0, x1, x2, x3))


@part
def standardise(batch: Batch, rule: Settings, work: Lanes) -> tuple[Any, Any, Any]:
    """Start from empty models. Returns which are plain, the responses' spreads, and best gains."""
    w, tol, centred, zero = work.scale, rule.tol, len(batch.x_mean) > 0, full(work.scale, 0)
    spread = sqrt(per_problem(work, batch.yy))
    y_mean = per_problem(work, batch.y_mean) if centred else zero
    n, weight = per_problem(work, batch.n), per_problem(work, batch.weight)
    divisor = per_problem(work, batch.divisor)
    rounding_of_mean = tol.constant * sqrt(weight / divisor)
    plain = (spread > rounding_of_mean * abs(y_mean)) & (spread + n + abs(weight) < inf)
    plain = plain & (n >= 1 + rule.intercept) & (divisor > 0)
    plain = plain & (per_problem(work, batch.status) == 0)
    reciprocal, top_gain = 1 / spread, zero - inf
    _read_cells(work, work.diagonal, batch.xx, rule.p)
    _read_rows(work, work.response, batch.xy, rule.p)
    if rule.untrusted_matrix:
        _read_cells(work, work.change, batch.yx, rule.p)
    if centred:
        _read_rows(work, work.centre, batch.x_mean, rule.p)
    if len(batch.exclude):
        _read_cells(work, work.role, batch.exclude, rule.p)
    for at in range(0, rule.p * lanes(w), lanes(w)):
        in_play = (load(work.role, at) if len(batch.exclude) else zero) == 0
        deviation, xy = sqrt(load(work.diagonal, at)), load(work.response, at)
        yx = load(work.change, at) if rule.untrusted_matrix else xy
        mean = load(work.centre, at) if centred else zero
        scale = where(in_play, 1 / deviation, 0)
        unit = scale * reciprocal
        gain = where(in_play, (xy * unit) * (xy * unit), -inf)
        plain = plain & (deviation > rounding_of_mean * abs(mean)) & (deviation < inf)
        plain, top_gain = plain & (abs(xy - yx) * unit < tol.asymmetry), max(top_gain, gain)
        store(work.scale, at, scale)
        store(work.centre, at, mean * scale)
        store(work.diagonal, at, where(in_play, zero + 1, 0))
        store(work.response, at, xy * unit)
        store(work.change, at, gain)
        store(work.role, at, where(in_play, zero + OPEN, REFUSED))
    return plain, spread, top_gain


@part
def report(
    batch: Batch,
    rule: Settings,
    work: Lanes,
    out: Results,
    present: Any,
    spread: Any,
    rss: Any,
    df: Any,
    length: int,
) -> Any:
    """Write out the models, using up the working vectors. Returns which are plain to the end."""
    w, b, mse = work.scale, work.first, rss / df
    norm = shift = full(w, 0)
    plain = norm == 0
    for at in range(0, rule.p * lanes(w), lanes(w)):
        following = (rule.p * lanes(w) + at) * out.coef.itemsize  # Where the next lanes will write.
        prefetch(address(out.coef, b), following)
        prefetch(address(out.stderr, b), following)
        prefetch(address(out.f_ratio, b), following)
        diagonal, response = load(work.diagonal, at), load(work.response, at)
        inside, unit = load(work.role, at) >= INSIDE, load(work.scale, at) * spread
        outside = where(inside, 0, full(w, 1))
        beta, z = where(inside, response, 0), where(inside, load(work.centre, at), 0)
        store(work.centre, at, z)
        norm, shift = norm + beta * beta, shift + beta * z
        plain = plain & (inside | ~explains_too_much(rule, diagonal, response, rss))
        defined = inside | ((diagonal > rule.tol.collinear) & (df >= 2))
        f = f_ratio(rule, diagonal, response, outside, (rss, df), max)
        store(work.role, at, 1 - outside)
        store(work.response, at, beta * unit)
        store(work.diagonal, at, sqrt(where(inside, -diagonal, 0) * mse) * unit)
        store(work.change, at, where(defined, f, nan))
    _write_rows(work, out.selected, work.role, rule.p)
    _write_rows(work, out.coef, work.response, rule.p)
    _write_rows(work, out.stderr, work.diagonal, rule.p)
    _write_rows(work, out.f_ratio, work.change, rule.p)

    divisor = per_problem(work, batch.divisor)
    intercept = leverage = full(w, 0)
    if rule.intercept:
        leverage = divisor / per_problem(work, batch.weight)
        if len(batch.x_mean):
            intercept = per_problem(work, batch.y_mean) - shift * spread
            leverage = leverage + _leverage(batch, rule, work, length)
    store_where(present, address(out.intercept, b), 0, intercept)
    store_where(present, address(out.intercept_stderr, b), 0, sqrt(mse) * sqrt(leverage) * spread)
    store_where(present, address(out.rss, b), 0, rss * spread * spread * divisor)
    store_where(present, address(out.r2, b), 0, 1 - rss)
    store_where(present, address(out.df, b), 0, df)
    unresolved = is_unresolved(rule, rss, norm) & (rule.on_tiny_rss != 0)
    return plain & ~(is_perfect(rule, rss, norm) | unresolved)


@part
def _leverage(batch: Batch, rule: Settings, work: Lanes, length: int) -> Any:
    """z' inv(R) z over the model's columns, by putting z, the centre, through the history."""
    z, leverage = work.centre, full(work.centre, 0)
    for t in range(length):
        k, weight = load(work.pivots, t * lanes(z)), load(work.weights, t * lanes(z))
        aim(work.table, k * lanes(z) + count_up(z), batch.matrix.itemsize, None)
        z_k, u = gather(z, work.table), address(work.history, t)
        leverage, distance = leverage + z_k * z_k * weight, where(weight == 0, -1, k)
        for at in range(0, rule.p * lanes(z), lanes(z)):
            moved = load(z, at) - load(u, at) * (z_k * weight)
            store(z, at, where(distance == 0, z_k * abs(weight), moved))
            distance = distance - 1
    return leverage
