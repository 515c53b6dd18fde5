"""The fast path for narrow problems: a SIMD vector's lanes hold different problems.

A step of `search` on a dozen columns is one short chain of dependent instructions, and leaves the
processor mostly idle. Here 8 problems (16 in float32) take each step together. This path knows only
the ordinary course of events. A problem that meets anything else (a fault, a refusal, a perfect
fit, a limit) is left pending, and `search` does it from the start.
"""

from math import inf, nan
from typing import Any

from ...._arrays import Array
from ...numba.compiling import entry, part
from ...numba.formulas import explains_too_much, f_ratio, is_perfect, tie_with, worthwhile
from ...numba.simd import (
    address,
    count_up,
    full,
    keep_loops_rolled,
    lane,
    lanes,
    load,
    peek,
    pick,
    pick_two,
    place,
    place_two,
    prefetch,
    some,
    sqrt,
    store,
    where,
)
from .records import Batch, Lanes, Results, Settings
from .signatures import across_signature

# A column's role.
OUTSIDE, INSIDE, FIXED = 0.0, 1.0, 2.0


@entry(across_signature)
def solve(
    batch: Batch,
    rule: Settings,
    out: Results,
    vectors: Array,
    history: Array,
    scalars: Array,
    start: int,
    end: int,
    pending: Array,
    stop: Array,
) -> None:
    """Search the problems from `start` to `end`, and clear `pending` for those that are done."""
    keep_loops_rolled()
    w = address(vectors, 0)
    for b in range(start, end, lanes(w)):
        if peek(stop):
            return
        each = where(count_up(w) < end - b, count_up(w), end - b - 1)
        work = Lanes(
            history.shape[1],
            each,
            w,
            address(vectors, 1),
            address(vectors, 2),
            address(vectors, 3),
            address(vectors, 4),
            address(vectors, 5),
            history,
            address(scalars, 0),
            address(scalars, 1),
            address(scalars, 2),
        )
        plain, spread = _standardise(batch, b, rule, work)
        plain, rss, df, n_steps, length = _search(batch, b, rule, work, plain)
        plain = plain & _report(batch, b, rule, work, out, spread, rss, df, length)
        place(out.n_steps, b, each, 0, n_steps)
        place(out.status, b, each, 0, full(work.scale, 0))
        place(pending, b, each, 0, where(plain, 0, full(work.scale, 1)))


@part
def _read_rows(vector: Any, array: Array, top: int, rows: Any, p: int) -> None:
    """Fill each lane of a working vector from its own row, ``array[top + rows]``."""
    keep_loops_rolled()
    for j in range(0, p - 1, 2):
        x, y = pick_two(array, top, rows, j)
        store(vector, j * lanes(vector), x)
        store(vector, (j + 1) * lanes(vector), y)
    if p % 2:
        store(vector, (p - 1) * lanes(vector), pick(array, top, rows, p - 1))


@part
def _write_rows(array: Array, top: int, each: Any, vector: Any, p: int) -> None:
    """Write the lanes of a working vector to the rows from `top` on."""
    keep_loops_rolled()
    step = lanes(vector)
    for j in range(0, p - 1, 2):
        place_two(array, top, each, j, load(vector, j * step), load(vector, (j + 1) * step))
    if p % 2:
        place(array, top, each, p - 1, load(vector, (p - 1) * step))


@part
def _standardise(batch: Batch, b: int, rule: Settings, work: Lanes) -> tuple[Any, Any]:
    """Start from empty models. Returns which problems are plain, and their responses' spreads."""
    keep_loops_rolled()
    w, tol, centred = work.scale, rule.tol, len(batch.x_mean) > 0
    each, zero = work.each, full(w, 0)
    spread = sqrt(pick(batch.yy, b, each, 0))
    y_mean = pick(batch.y_mean, b, each, 0) if centred else zero
    n, weight = pick(batch.n, b, each, 0), pick(batch.weight, b, each, 0)
    divisor = pick(batch.divisor, b, each, 0)
    blur = tol.constant * sqrt(weight / divisor)
    plain = (spread > blur * abs(y_mean)) & (spread + n + abs(weight) < inf)
    plain = plain & (n >= 1 + rule.intercept) & (divisor > 0)
    plain = plain & (pick(batch.status, b, each, 0) == 0)
    reciprocal = 1 / spread
    _read_rows(work.response, batch.xy, b, each, rule.p)
    if centred:
        _read_rows(work.centre, batch.x_mean, b, each, rule.p)
    for j in range(rule.p):
        at = j * lanes(w)
        in_play = (pick(batch.exclude, b, each, j) if len(batch.exclude) else zero) == 0
        deviation, xy = sqrt(pick(batch.xx, b, each, j)), load(work.response, at)
        yx = pick(batch.yx, b, each, j) if rule.checked else xy
        mean = load(work.centre, at) if centred else zero
        scale = where(in_play, 1 / deviation, 0)
        unit = scale * reciprocal
        plain = plain & (deviation > blur * abs(mean)) & (deviation < inf)
        plain = plain & (abs(xy - yx) * unit < tol.asymmetry)
        store(work.scale, at, scale)
        store(work.centre, at, mean * scale)
        store(work.diagonal, at, where(in_play, zero + 1, 0))
        store(work.response, at, xy * unit)
        store(work.change, at, where(in_play, (xy * unit) * (xy * unit), -inf))
        store(work.role, at, zero + OUTSIDE)
    return plain, spread


@part
def _search(
    batch: Batch, b: int, rule: Settings, work: Lanes, plain: Any
) -> tuple[Any, Any, Any, Any, int]:
    """Move until no lane has a move. Returns `plain`, RSS, df, steps and length of history."""
    w, tol, q = work.scale, rule.tol, batch.matrix.shape[1]
    store(work.factors, 0, work.each)
    for i in range(lanes(w)):  # Indices are kept as floats, relative to the first lane.
        own = b + int(work.factors[i])
        top, offset = (batch.design[own] - batch.design[b]) * q, batch.offset[own] - batch.offset[b]
        exact = max(abs(top), abs(offset)) + q * rule.stride + q < 2**24
        work.factors[i], work.factors[lanes(w) + i] = (top, offset) if exact else (0, 0)
        plain = plain & (~lane(w, i) | exact)
    top, tops, offsets = batch.design[b] * q, load(work.factors, 0), load(work.factors, lanes(w))
    dof = pick(batch.n, b, work.each, 0) - (1 if rule.intercept else 0)
    size = n_steps = full(w, 0)
    rss, just_added, length = size + 1, size > 0, 0
    queued, queue = 0, 2 * rule.p if len(batch.force) + len(batch.start) else 0
    ahead = _next_matrices(batch, b + lanes(w), lanes(w))
    while length < rule.capacity:
        if queued < queue:
            k, moving, role = _next_in_queue(batch, b, rule, work, queued)
            room = (dof - size >= 2) & (size < rule.max_size)
            plain = plain & (~moving | (room & (_at_pivot(work.diagonal, k) > tol.collinear)))
            moving, queued = moving & plain, queued + 1  # No size may pass the thresholds' tables.
            if not some(moving):
                continue
        else:
            gain, loss, sound = _score(rule, work)
            plain = plain & sound & (rss > -tol.indefinite) & (gain < inf)
            at = offsets + size * rule.stride
            enter = pick(batch.enter, batch.offset[b] + rule.stride, at, 0)
            remove = pick(batch.remove, batch.offset[b], at, 0)
            model = rss, dof - size, size, just_added
            add, drop = worthwhile(rule, gain, loss, model, (enter, remove), max)
            plain = plain & (~(add | drop) | (n_steps < rule.max_steps))
            moving = (add | drop) & plain
            if not some(moving):
                break
            role = where(drop, full(w, OUTSIDE), INSIDE)
            k = _first_at_least(rule, work, drop, tie_with(rule, where(drop, -loss, gain)))
            n_steps, just_added = where(moving, n_steps + 1, n_steps), moving & add

        symmetric = _pivot_row(batch.matrix, top, tops, rule, work, k, moving, length, ahead)
        change, uninflated = _sweep(rule, work, k, moving, role, length, ahead)
        plain = plain & (~moving | (symmetric & uninflated))
        rss, length = rss - change, length + 1
        size = where(moving, where(role == OUTSIDE, size - 1, size + 1), size)
    return plain & (length < rule.capacity), rss, dof - size, n_steps, length


@part
def _next_in_queue(
    batch: Batch, b: int, rule: Settings, work: Lanes, turn: int
) -> tuple[Any, Any, Any]:
    """Each column has a turn as a forced one, then as a starting one. Returns k, who, and role."""
    w, j, forced = work.scale, turn % rule.p, turn < rule.p
    mask, at = batch.force if forced else batch.start, j * lanes(w)
    wanted = (pick(mask, b, work.each, j) if len(mask) else full(w, 0)) > 0
    if not forced:
        wanted = wanted & (load(work.role, at) == OUTSIDE) & (load(w, at) > 0)
    return full(w, j), wanted, full(w, FIXED if forced else INSIDE)


@part
def _score(rule: Settings, work: Lanes) -> tuple[Any, Any, Any]:
    """The most that an add gains, the least that a drop loses, and whether the matrix is sound."""
    keep_loops_rolled()
    w, tol = work.scale, rule.tol
    top_gain = top_loss = full(w, -inf)
    sound = top_gain == top_gain
    for at in range(0, work.width, lanes(w)):
        diagonal, change, role = load(work.diagonal, at), load(work.change, at), load(work.role, at)
        top_gain = max(top_gain, change)
        top_loss = max(top_loss, where(role == INSIDE, change, -inf))
        sound = sound & (diagonal > where(role == OUTSIDE, full(w, -tol.indefinite), -inf))
    return top_gain, -top_loss, sound


@part
def _first_at_least(rule: Settings, work: Lanes, drop: Any, least: Any) -> Any:
    """The first column that may move the chosen way with a fall in RSS of at least `least`."""
    keep_loops_rolled()
    k, now = full(work.scale, 0), where(drop, full(work.scale, INSIDE), OUTSIDE)
    for j in range(rule.p - 1, -1, -1):
        at = j * lanes(work.scale)
        k = where((load(work.role, at) == now) & (load(work.change, at) >= least), j, k)
    return k


@part
def _at_pivot(vector: Any, k: Any) -> Any:
    """Each lane's value in its own column k."""
    return pick(vector, 0, k * lanes(vector) + count_up(vector), 0)


@part
def _pivot_row(
    matrix: Array,
    top: int,
    tops: Any,
    rule: Settings,
    work: Lanes,
    k: Any,
    moving: Any,
    length: int,
    ahead: tuple[Any, int],
) -> Any:
    """Rebuild row k at the end of the history. Returns whether it agrees with earlier pivots'."""
    keep_loops_rolled()
    w, row, symmetric = work.scale, address(work.history, length), moving
    for t in range(length):
        at = t * lanes(w)
        store(work.factors, at, _at_pivot(address(work.history, t), k) * load(work.weights, at))
        if rule.checked:  # Relative to the entry itself, this is stricter than the rule.
            i = load(work.pivots, at)
            given, mirror = pick(matrix, top, tops + k, i), pick(matrix, top, tops + i, k)
            symmetric = symmetric & (rule.tol.asymmetry / 2 * abs(given) >= abs(given - mirror))
    own = _at_pivot(work.scale, k)
    _read_rows(row, matrix, top, tops + k, rule.p)
    for j in range(rule.p):
        _look_ahead(ahead, 2 * length * rule.p + j)
        at = j * lanes(w)
        x = where(moving, load(row, at), 0) * load(work.scale, at) * own
        for t in range(length):
            x = x - load(work.factors, t * lanes(w)) * load(address(work.history, t), at)
        store(row, at, x)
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
) -> tuple[Any, Any]:
    """Sweep the `moving` lanes on k. Returns the fall in RSS, and whether Clarke's test passed."""
    keep_loops_rolled()
    w, row, uninflated = work.scale, address(work.history, length), moving
    d, v = _at_pivot(work.diagonal, k), _at_pivot(work.response, k)
    weight, column = where(moving, 1 / d, 0), where(moving, k, -1)
    slope, u_k = v * weight, where(d > 0, d - 1, d + 1)
    for j in range(rule.p):
        _look_ahead(ahead, (2 * length + 1) * rule.p + j)
        at, hot, column = j * lanes(w), column == 0, column - 1
        u, now = load(row, at), where(hot, role, load(work.role, at))
        diagonal = where(hot, -weight, load(work.diagonal, at) - u * u * weight)
        response = where(hot, v * abs(weight), load(work.response, at) - u * slope)
        movable = (now == INSIDE) | (diagonal > rule.tol.collinear)
        store(row, at, where(hot, u_k, u))
        store(work.diagonal, at, diagonal)
        store(work.response, at, response)
        store(work.role, at, now)
        # The division is slow, and here the rest of the loop runs beside it.
        store(work.change, at, where(movable, response * response / diagonal, -inf))
        uninflated = uninflated & (diagonal > -1 / rule.tol.collinear)
    store(work.weights, length * lanes(w), weight)
    store(work.pivots, length * lanes(w), k)
    return v * slope, uninflated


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


@part
def _report(
    batch: Batch,
    b: int,
    rule: Settings,
    work: Lanes,
    out: Results,
    spread: Any,
    rss: Any,
    df: Any,
    length: int,
) -> Any:
    """Write out the models, using up the working vectors. Returns which are plain to the end."""
    keep_loops_rolled()
    w, each, mse = work.scale, work.each, rss / df
    norm = shift = full(w, 0)
    plain = norm == 0
    for j in range(rule.p):
        at = j * lanes(w)
        diagonal, response = load(work.diagonal, at), load(work.response, at)
        inside, unit = load(work.role, at) > OUTSIDE, load(work.scale, at) * spread
        outside = where(inside, 0, full(w, 1))
        beta, z = where(inside, response, 0), where(inside, load(work.centre, at), 0)
        store(work.centre, at, z)
        norm, shift = norm + beta * beta, shift + beta * z
        plain = plain & (inside | ~explains_too_much(rule, diagonal, response, rss))
        defined = inside | ((diagonal > rule.tol.collinear) & (df >= 2))
        f = f_ratio(rule, diagonal, response, outside, rss, df)
        store(work.role, at, 1 - outside)
        store(work.response, at, beta * unit)
        store(work.diagonal, at, sqrt(where(inside, -diagonal, 0) * mse) * unit)
        store(work.change, at, where(defined, f, nan))
    _write_rows(out.selected, b, each, work.role, rule.p)
    _write_rows(out.coef, b, each, work.response, rule.p)
    _write_rows(out.stderr, b, each, work.diagonal, rule.p)
    _write_rows(out.f_ratio, b, each, work.change, rule.p)

    divisor = pick(batch.divisor, b, each, 0)
    intercept = leverage = full(w, 0)
    if rule.intercept:
        leverage = divisor / pick(batch.weight, b, each, 0)
        if len(batch.x_mean):
            intercept = pick(batch.y_mean, b, each, 0) - shift * spread
            leverage = leverage + _leverage(rule, work, length)
    place(out.intercept, b, each, 0, intercept)
    place(out.intercept_stderr, b, each, 0, sqrt(mse) * sqrt(leverage) * spread)
    place(out.rss, b, each, 0, rss * spread * spread * divisor)
    place(out.r2, b, each, 0, 1 - rss)
    place(out.df, b, each, 0, df)
    return plain & ~is_perfect(rule, rss, norm)


@part
def _leverage(rule: Settings, work: Lanes, length: int) -> Any:
    """z' inv(R) z over the model's columns, by putting z, the centre, through the history."""
    z, leverage = work.centre, full(work.centre, 0)
    for t in range(length):
        k, weight = load(work.pivots, t * lanes(z)), load(work.weights, t * lanes(z))
        z_k, u = _at_pivot(z, k), address(work.history, t)
        leverage = leverage + z_k * z_k * weight
        for j in range(rule.p):
            at, hot = j * lanes(z), (k == j) & ~(weight == 0)
            moved = load(z, at) - load(u, at) * (z_k * weight)
            store(z, at, where(hot, z_k * abs(weight), moved))
    return leverage
