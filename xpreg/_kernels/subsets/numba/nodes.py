"""The algebra of one node of the tree, on whole rows of its table.

A table's rows are brought up to date only for the response and for the columns in the node's list.
Entries for other columns mean nothing, and are masked by their rank.
"""

from math import inf, nan
from typing import Any

from ...numba.compiling import part
from ...numba.formulas import stands_clear
from ...numba.simd import address, cell, count_up, full, lanes, largest, load, some, store, where


@part
def diagonal_of(rule: Any, w: Any, level: int) -> Any:
    return cell(w.tables, level, rule.p + 1)


@part
def ranks_of(rule: Any, w: Any, level: int) -> Any:
    """Each place's position in the node's list; infinite for one that is not there."""
    return cell(w.tables, level, rule.p + 2)


@part
def weight_of(rule: Any, pivot: float, response: float) -> float:
    """1 / pivot, held within what rounding allows; 0 for a column of which nothing is left."""
    clear = stands_clear(rule, pivot, response)
    return 1 / max(abs(pivot), rule.tol.pivot_noise) if clear else 0.0


@part
def eliminate(
    rule: Any, w: Any, source: int, level: int, at: int, rows: Any, count: int, width: int
) -> None:
    """Fill a `level` from the level `source`, less what the column `at` a place explains."""
    pivot, step = cell(w.tables, source, at), lanes(address(w.keys, 0))
    weight = weight_of(rule, pivot[at], pivot[0])
    for i in range(-1, count):
        k = 0 if i < 0 else rows[i]
        old, new, slope = cell(w.tables, source, k), cell(w.tables, level, k), pivot[k] * weight
        for j in range(0, width, step):
            store(new, j, load(old, j) - load(pivot, j) * slope)
    old, new = diagonal_of(rule, w, source), diagonal_of(rule, w, level)
    for j in range(0, width, step):
        u = load(pivot, j)
        store(new, j, load(old, j) - u * (u * weight))


@part
def copy_table(rule: Any, w: Any, source: int, level: int, width: int) -> None:
    for k in range(rule.p + 2):
        old, new = cell(w.tables, source, k), cell(w.tables, level, k)
        for j in range(0, width, lanes(old)):
            store(new, j, load(old, j))


@part
def find_gains(rule: Any, w: Any, level: int, count: int, simple: bool) -> None:
    """Make the keys the fall in RSS for each of the first `count` in the parent's list, else -1.

    In a `simple` node, a column of which nothing is left is of no more use.
    """
    keys, response = address(w.keys, 0), cell(w.tables, level, 0)
    diagonal, ranks = diagonal_of(rule, w, level), ranks_of(rule, w, level - 1)
    for j in range(0, w.problem[0].width, lanes(keys)):
        d, v = load(diagonal, j), load(response, j)
        gain = v * v / max(abs(d), rule.tol.pivot_noise)
        gain = where(stands_clear(rule, d, v), gain, -1.0 if simple else 0.0)
        store(keys, j, where(load(ranks, j) < count, gain, -1.0))


@part
def sort_by_keys(rule: Any, w: Any, level: int, count: int) -> int:
    """List those of the parent's first `count` whose key is not negative. Returns how many."""
    keys, ranks = address(w.keys, 0), ranks_of(rule, w, level)
    before, own = address(w.lists, level - 1), address(w.lists, level)
    for j in range(0, w.problem[0].width, lanes(keys)):
        key, places, above = load(keys, j), count_up(keys) + j, full(keys, 0.0)
        for i in range(count):  # Of equals, the first place is the strongest.
            other = keys[before[i]]
            ahead = (key < other) | ((key == other) & (places > before[i]))
            above = where(ahead, above + 1.0, above)
        store(ranks, j, above)
    listed = 0
    for i in range(count):
        listed += keys[before[i]] >= 0
    for i in range(count):
        if keys[before[i]] >= 0:
            own[listed - 1 - int(ranks[before[i]])] = before[i]
    for j in range(0, w.problem[0].width, lanes(keys)):
        store(ranks, j, where(load(keys, j) >= 0.0, (listed - 1) - load(ranks, j), inf))
    return listed


@part
def find_bounds(rule: Any, w: Any, level: int, count: int, reorder: bool) -> float:
    """The RSS as each of the first `count` in the list enters in turn. Returns the least pivot.

    To `reorder` them, each turn goes to the one that then gains least, which keeps the bounds high.
    """
    own, ranks, weights = (
        address(w.lists, level),
        ranks_of(rule, w, level),
        address(w.factor, rule.p + 1),
    )
    diagonal, response = address(w.factor, rule.p + 2), address(w.factor, rule.p + 3)
    step, width, least = lanes(weights), w.problem[0].width, inf
    for j in range(0, width, step):  # A column that is not waiting has a gain of NaN.
        store(diagonal, j, load(diagonal_of(rule, w, level), j))
        store(response, j, where(load(ranks, j) < count, load(cell(w.tables, level, 0), j), nan))
    rss, at = w.tables[level, 0, 0], own[0]
    for t in range(count):
        if reorder and at > 0:
            own[t], ranks[at] = at, t
        at, new = own[t], address(w.factor, t)
        _remainder(w, cell(w.tables, level, at), at, t)
        weights[t] = weight = weight_of(rule, new[at], new[0])
        slope = new[0] * weight
        rss, least = rss - new[0] * slope, min(least, new[at])
        w.bounds[level, t] = rss
        if reorder:
            weakest, places = full(new, -inf), full(new, 0.0)
            for j in range(0, width, step):
                u, here = load(new, j), count_up(new) + j
                d = load(diagonal, j) - u * (u * weight)
                v = where(here == at, nan, load(response, j) - u * slope)
                store(diagonal, j, d)
                store(response, j, v)
                loss = -(v * v) / max(abs(d), rule.tol.pivot_noise)
                places, weakest = where(loss > weakest, here, places), max(weakest, loss)
            at = int(largest(where(weakest == largest(weakest), places, 0.0)))
    return least


@part
def _remainder(w: Any, row: Any, at: int, t: int) -> None:
    """Row `t` of the factor: the `row` of the column `at` a place, less what the others explain."""
    new, weights = address(w.factor, t), address(w.factor, len(w.place) + 1)
    step, width = lanes(new), w.problem[0].width
    for j in range(0, width - step, 2 * step):  # Two sums at a time hide each other's latency.
        left, right = load(row, j), load(row, j + step)
        for s in range(t):
            old = address(w.factor, s)
            slope = old[at] * weights[s]
            left, right = left - load(old, j) * slope, right - load(old, j + step) * slope
        store(new, j, left)
        store(new, j + step, right)
    if width // step % 2:
        left = load(row, width - step)
        for s in range(t):
            old = address(w.factor, s)
            left = left - load(old, width - step) * (old[at] * weights[s])
        store(new, width - step, left)


@part
def has_partner(
    rule: Any, w: Any, level: int, at: int, ranks: Any, count: int, before: int, limit: float
) -> bool:
    """Whether the column `at` and one `before` a place, of rank below `count`, pass a limit."""
    row, response = cell(w.tables, level, at), cell(w.tables, level, 0)
    diagonal = diagonal_of(rule, w, level)
    weight = weight_of(rule, row[at], row[0])
    slope = row[0] * weight
    need, excess = response[0] - row[0] * slope - limit, full(row, -1.0)
    for j in range(0, before, lanes(row)):
        u = load(row, j)
        d, v = load(diagonal, j) - u * (u * weight), load(response, j) - u * slope
        listed = (load(ranks, j) < count) & (count_up(row) < before - j)
        excess = max(excess, where(listed, v * v - max(abs(d), rule.tol.pivot_noise) * need, -1.0))
    return weight > 0 and some(excess >= 0.0)
