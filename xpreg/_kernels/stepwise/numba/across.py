"""The fast path for narrow problems: a SIMD vector's lanes hold different problems.

A step of `search` on a dozen columns is one short chain of dependent instructions, and leaves the
processor mostly idle. Here 8 problems (16 in float32) take each step together. This path knows only
the ordinary course of events. A problem that meets anything else (a fault, a refusal, a perfect
fit, a limit) is not *plain*: it is left pending, and `search` does it from the start.
"""

from math import inf
from typing import Any

from ...._arrays import Array
from ...numba.compiling import entry, part
from ...numba.formulas import stands_clear, tie_with, worthwhile
from ...numba.gather import TILE, aim, aim_by, gather, gather_tile, tile_at
from ...numba.references import by_reference
from ...numba.simd import (
    address,
    cell,
    count_up,
    full,
    keep_loops_rolled,
    lanes,
    lanes_before,
    load,
    peek,
    prefetch,
    some,
    store,
    store_where,
    where,
)
from .across_ends import aim_at_problems, per_problem, report, standardise
from .records import FIXED, INSIDE, OPEN, Batch, Lanes, Results, Settings
from .signatures import across_signature


@entry(across_signature)
def solve(
    given: Batch,
    settings: Settings,
    results: Results,
    vectors: Array,
    history: Array,
    scalars: Array,
    tables: Array,
    start: int,
    end: int,
    pending: Array,
    stop: Array,
) -> None:
    """Search the problems from `start` to `end`, and clear `pending` for those that are done."""
    keep_loops_rolled()
    batch, rule, out = by_reference(given), by_reference(settings), by_reference(results)
    w = address(vectors, 0)
    for b in range(start, end, lanes(w)):
        if peek(stop):
            return
        each, present = min(count_up(w), end - b - 1), lanes_before(w, min(end - b, lanes(w)))
        work = by_reference(_lanes(b, each, vectors, history, scalars, tables))
        plain, spread, gain = standardise(batch, rule, work)
        plain, rss, df, n_steps, length = _search(batch, rule, work, plain, gain)
        plain = plain & report(batch, rule, work, out, present, spread, rss, df, length)
        store_where(present, address(out.n_steps, b), 0, n_steps)
        store_where(present, address(out.status, b), 0, full(w, 0))
        store_where(present, address(pending, b), 0, ~plain)


@part
def _lanes(
    b: int, each: Any, vectors: Array, history: Array, scalars: Array, tables: Array
) -> Lanes:
    return Lanes(
        b,
        each,
        address(vectors, 0),
        address(vectors, 1),
        address(vectors, 2),
        address(vectors, 3),
        address(vectors, 4),
        address(vectors, 5),
        history,
        address(scalars, 0),
        address(scalars, 1),
        address(scalars, 2),
        address(tables, 0),
        address(tables, 1),
        address(tables, 2),
        address(tables, 3),
        address(tables, 4),
    )


@part
def _search(
    batch: Batch, rule: Settings, work: Lanes, plain: Any, gain: Any
) -> tuple[Any, Any, Any, Any, int]:
    """Move until no lane has a move. Returns `plain`, RSS, df, steps and length of history."""
    w, tol, matrix = work.scale, rule.tol, batch.matrix
    aim_by(
        work.matrices,
        aim_at_problems(work, batch.design),
        work.table,
        matrix.shape[1] * matrix.strides[0],
    )
    dof = per_problem(work, batch.n) - (1 if rule.intercept else 0)
    size = n_steps = full(w, 0)
    rss, loss, just_added, length = size + 1, size + inf, size > 0, 0
    queued, queue = 0, 2 * rule.p if len(batch.force) + len(batch.start) else 0
    limits, ahead = (
        _limits(batch, rule, work, size),
        _next_matrices(batch, work.first + lanes(w), lanes(w)),
    )
    while length < rule.capacity:
        if queued < queue:
            k, moving, role = _next_in_queue(batch, rule, work, queued)
            pivot = load(work.diagonal, queued % rule.p * lanes(w))
            room = (dof - size >= 2) & (size < rule.max_size)
            plain = plain & (~moving | (room & (pivot > tol.collinear)))
            moving, queued = moving & plain, queued + 1  # No size may pass the thresholds' tables.
            if not some(moving):
                continue
        else:
            plain = plain & (rss > -tol.indefinite) & (gain < inf)
            model = rss, dof - size, size, just_added
            add, drop = worthwhile(rule, gain, loss, model, limits, max)
            plain = plain & (~(add | drop) | (n_steps < rule.max_steps))
            moving = (add | drop) & plain
            if not some(moving):
                break
            role = where(drop, full(w, OPEN), INSIDE)
            near = tie_with(rule, where(drop, -loss, gain))
            k = _first_at_least(rule, work, drop, near, length, ahead)
            n_steps, just_added = where(moving, n_steps + 1, n_steps), moving & add

        size = where(moving, where(role == OPEN, size - 1, size + 1), size)
        if rule.stride:
            limits = _limits(batch, rule, work, size)
        symmetric = _pivot_row(matrix, rule, work, k, length)
        change, gain, loss, ordinary = _sweep(rule, work, k, moving, role, length, ahead)
        plain = plain & (symmetric | ~moving)
        if some(plain & ~ordinary):
            plain = plain & _has_only_exact_duplicates(rule, work)
        rss, length = rss - change, length + 1
    return plain & (length < rule.capacity), rss, dof - size, n_steps, length


@part
def _limits(batch: Batch, rule: Settings, work: Lanes, size: Any) -> tuple[Any, Any]:
    """The thresholds for entry and for removal, at each lane's size."""
    step = batch.enter.itemsize
    aim_by(work.table, aim_at_problems(work, batch.offset), work.table, step)
    aim(work.table, size, rule.stride * step, work.table)
    return gather(address(batch.enter, rule.stride), work.table), gather(
        address(batch.remove, 0), work.table
    )


@part
def _next_in_queue(batch: Batch, rule: Settings, work: Lanes, turn: int) -> tuple[Any, Any, Any]:
    """Each column has a turn as a forced one, then as a starting one. Returns k, who, and role."""
    w, j, forced = work.scale, turn % rule.p, turn < rule.p
    mask, at, wanted = batch.force if forced else batch.start, j * lanes(w), full(w, 0) > 0
    if len(mask):
        aim_at_problems(work, mask)
        wanted = gather(cell(mask, work.first, j), work.table) > 0
    if not forced:
        wanted = wanted & (load(work.role, at) == OPEN)
    return full(w, j), wanted, full(w, FIXED if forced else INSIDE)


@part
def _first_at_least(
    rule: Settings, work: Lanes, drop: Any, least: Any, length: int, ahead: tuple[Any, int]
) -> Any:
    """The first column that may move the chosen way with a fall in RSS of at least `least`."""
    w = work.scale
    k, now, column = full(w, 0), where(drop, full(w, INSIDE), OPEN), full(w, rule.p)
    for j in range(rule.p):
        _look_ahead(ahead, 2 * length * rule.p + j)
        at, column = (rule.p - 1 - j) * lanes(w), column - 1
        k = where((load(work.role, at) == now) & (load(work.change, at) >= least), column, k)
    return k


@part
def _pivot_row(matrix: Array, rule: Settings, work: Lanes, k: Any, length: int) -> Any:
    """Rebuild row k at the end of the history. Returns whether it agrees with earlier pivots'."""
    w, row, cells = work.scale, address(work.history, length), address(matrix, 0)
    step, symmetric = lanes(w), k == k
    aim(work.pivot_row, k, matrix.strides[0], work.matrices)
    aim(work.pivot_column, k, matrix.itemsize, work.matrices)
    aim(work.pivot_cell, k * step + count_up(w), matrix.itemsize, None)
    for t in range(length):
        u_k = gather(address(work.history, t), work.pivot_cell)
        store(work.factors, t * step, u_k * load(work.weights, t * step))
    own = gather(work.scale, work.pivot_cell)
    for start in range(0, rule.p, TILE):
        j = tile_at(start, rule.p)
        x0, x1, x2, x3 = gather_tile(cells, work.pivot_row, j, rule.p)
        a0, a1, a2, a3 = j * step, (j + 1) * step, (j + 2) * step, (j + 3) * step
        x0, x1 = x0 * load(w, a0) * own, x1 * load(w, a1) * own
        x2, x3 = x2 * load(w, a2) * own, x3 * load(w, a3) * own
        for t in range(length):
            factor, u = load(work.factors, t * step), address(work.history, t)
            x0, x1 = x0 - factor * load(u, a0), x1 - factor * load(u, a1)
            x2, x3 = x2 - factor * load(u, a2), x3 - factor * load(u, a3)
        store(row, a0, x0)
        store(row, a1, x1)
        store(row, a2, x2)
        store(row, a3, x3)
    for t in range(length if rule.untrusted_matrix else 0):
        aim(work.table, load(work.pivots, t * step), matrix.itemsize, work.pivot_row)
        given = gather(cells, work.table)
        aim(work.table, load(work.pivots, t * step), matrix.strides[0], work.pivot_column)
        gap = abs(given - gather(cells, work.table))
        # Relative to the entry itself, this is stricter than the rule.
        symmetric = symmetric & (rule.tol.asymmetry / 2 * abs(given) >= gap)
    return symmetric


@part
def _sweep(
    rule: Settings,
    work: Lanes,
    k: Any,
    moving: Any,
    role: Any,
    length: int,
    ahead: tuple[Any, int],
) -> tuple[Any, Any, Any, Any]:
    """Sweep the `moving` lanes on k, and score the next moves.

    Returns the fall in RSS, the most that an add would gain, the least that a drop would lose,
    and whether no column is barred by `tol` or fails Clarke's test.
    """
    w, tol, row = work.scale, rule.tol, address(work.history, length)
    d, v = gather(work.diagonal, work.pivot_cell), gather(work.response, work.pivot_cell)
    weight, distance = where(moving, 1 / d, 0), where(moving, k, -1)
    slope, u_k = v * weight, where(d > 0, d - 1, d + 1)
    top_gain = top_loss = full(w, -inf)
    ordinary = top_gain == top_gain
    for j in range(rule.p):
        _look_ahead(ahead, (2 * length + 1) * rule.p + j)
        at, at_k, distance = j * lanes(w), distance == 0, distance - 1
        u, now = load(row, at), where(at_k, role, load(work.role, at))
        diagonal = where(at_k, -weight, load(work.diagonal, at) - u * u * weight)
        response = where(at_k, v * abs(weight), load(work.response, at) - u * slope)
        inside = now == INSIDE
        change = where(inside | (diagonal > tol.collinear), response * response / diagonal, -inf)
        store(row, at, where(at_k, u_k, u))
        store(work.diagonal, at, diagonal)
        store(work.response, at, response)
        store(work.role, at, now)
        store(work.change, at, change)
        top_gain, top_loss = max(top_gain, change), where(inside, max(top_loss, change), top_loss)
        ordinary = ordinary & (
            diagonal > where(now == OPEN, full(w, tol.collinear), -1 / tol.collinear)
        )
    store(work.weights, length * lanes(w), weight)
    store(work.pivots, length * lanes(w), k)
    return v * slope, top_gain, -top_loss, ordinary


@part
def _has_only_exact_duplicates(rule: Settings, work: Lanes) -> Any:
    """Whether the matrix passes Clarke's test, and no barred column is worth a remark."""
    w, tol = work.scale, rule.tol
    plain = full(w, 0) == 0
    for at in range(0, rule.p * lanes(w), lanes(w)):
        diagonal, outside = load(work.diagonal, at), load(work.role, at) == OPEN
        clear = stands_clear(rule, diagonal, load(work.response, at)) & (rule.on_refusal != 0)
        least = where(clear, full(w, tol.collinear), -tol.indefinite)
        plain = plain & (diagonal > where(outside, least, -1 / tol.collinear))
    return plain


@part
def _next_matrices(batch: Batch, b: int, count: int) -> tuple[Any, int]:
    """Where the matrices of `count` problems from b on start, and their bytes."""
    q = batch.matrix.shape[1]
    if b + count > len(batch.design):
        return address(batch.matrix, 0), 0
    size = (batch.design[b + count - 1] - batch.design[b - 1]) * q * q * batch.matrix.itemsize
    return address(batch.matrix, batch.design[b] * q), size


@part
def _look_ahead(ahead: tuple[Any, int], turn: int) -> None:
    """Fetch two lines of the next matrices. Many at once would stall the search."""
    start, size = ahead
    offset = min(turn * 128, size)
    prefetch(start, offset)
    prefetch(start, offset + 64)
