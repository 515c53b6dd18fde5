"""The deferred sweep of `..search`, one problem at a time, in SIMD vectors across its columns."""

from math import inf, isfinite, nan
from typing import Any

import numpy as np

from ...._arrays import Array
from ...._status import (
    COLLINEAR,
    CONSTANT_RESPONSE,
    FAILED,
    NONFINITE,
    NOT_COVARIANCE,
    PERFECT_FIT,
    STEP_LIMIT,
    TOO_FEW_ROWS,
)
from ...numba.compiling import entry, part
from ...numba.formulas import explains_too_much, f_ratio, is_perfect, tie_with, worthwhile
from ...numba.products import add_products
from ...numba.scratch import BLOCK
from ...numba.simd import (
    address,
    first,
    full,
    lane,
    lanes,
    lanes_before,
    largest,
    load,
    load_where,
    peek,
    prefetch,
    some,
    sqrt,
    store,
    store_where,
    total,
    where,
)
from ...problem.rule import FORCED, REPLAYED, STARTING
from .records import Batch, Results, Settings, Work
from .signatures import search_signature

# A column's role. It is kept as a float, so that it masks vectors of floats.
OPEN, REFUSED, INSIDE, FIXED = 0.0, 1.0, 2.0, 3.0

_FOLD = 48  # Sweeps that are folded at a time.


@entry(search_signature)
def solve(
    batch: Batch,
    rule: Settings,
    out: Results,
    vectors: Array,
    history: Array,
    scalars: Array,
    pivots: Array,
    folded: Array,
    start: int,
    end: int,
    pending: Array,
    stop: Array,
) -> None:
    """Search the problems from `start` to `end` that are `pending`."""
    work = Work(
        history.shape[1],
        address(vectors, 0),
        address(vectors, 1),
        address(vectors, 2),
        address(vectors, 3),
        address(vectors, 4),
        address(vectors, 5),
        address(vectors, 6),
        address(vectors, 7),
        history,
        address(scalars, 0),
        pivots,
        folded,
    )
    for b in range(start, end):
        if peek(stop):
            return
        if not pending[b]:
            continue
        status, spread = _standardise(batch, b, rule, work)
        status, rss, df, n_steps, length = _search(batch, b, rule, work, out, status, stop)
        if status & FAILED == 0:
            status, rss = _settle(rule, work, status, rss)
        if status & FAILED:
            status, spread, rss, df, n_steps, length = status & FAILED, nan, nan, nan, 0, 0
        out.status[b], out.n_steps[b], out.df[b], out.r2[b] = status, n_steps, df, 1 - rss
        _report_columns(b, rule, work, out, status & FAILED == 0, spread, rss, df)
        _report_intercept(batch, b, rule, work, out, spread, rss / df, length)
        tss = spread * spread * batch.divisor[b]
        out.rss[b] = rss * tss
        if rule.trace:
            _report_path(b, rule, out, n_steps, tss)


@part
def _standardise(batch: Batch, b: int, rule: Settings, work: Work) -> tuple[int, float]:
    """Fill in the scales and the correlations. Returns the status, and the response's spread."""
    w, tol, centred = work.scale, rule.tol, len(batch.x_mean) > 0
    spread = np.sqrt(np.float64(batch.yy[b]))
    y_mean = batch.y_mean[b] if centred else 0.0
    blur = tol.constant * np.sqrt(batch.weight[b] / batch.divisor[b])
    responds = spread > blur * abs(y_mean)
    reciprocal = 1 / spread
    zero = full(w, 0)
    for j in range(rule.p):  # These two are strided.
        work.gains[j], work.losses[j] = batch.xx[b, j], batch.yx[b, j] if rule.checked else 0
    nonfinite = improper = constant = zero > zero
    for j in range(0, work.width, lanes(w)):
        in_play = lanes_before(w, rule.p - j)
        if len(batch.exclude):
            in_play = in_play & ~load_where(in_play, address(batch.exclude, b), j)
        xx = load_where(in_play, work.gains, j)
        xy = load_where(in_play, address(batch.xy, b), j)
        yx = load_where(in_play, work.losses, j) if rule.checked else xy
        mean = load_where(in_play, address(batch.x_mean, b), j) if centred else zero
        deviation = sqrt(xx)
        usable = deviation > blur * abs(mean)
        scale = where(usable, 1 / deviation, 0)
        unit = scale * reciprocal
        store(work.scale, j, scale)
        store(work.correlation, j, xy * unit)
        store(work.role, j, full(w, OPEN))
        nonfinite = nonfinite | ~(xx * 0 + xy * 0 + yx * 0 + mean * 0 == 0)
        improper = improper | (xx < 0)
        if responds:
            improper = improper | (abs(xy - yx) * unit > tol.asymmetry)
        constant = constant | (in_play & ~usable)

    whole = isfinite(batch.yy[b] * 0 + y_mean * 0 + batch.n[b] * 0 + batch.weight[b] * 0)
    if batch.status[b]:
        return batch.status[b], spread
    if batch.n[b] < 1 + rule.intercept or batch.divisor[b] <= 0:
        return TOO_FEW_ROWS, spread
    if some(nonfinite) or not whole:
        return NONFINITE, spread
    if some(improper) or batch.yy[b] < 0:
        return NOT_COVARIANCE, spread
    if not responds:
        return CONSTANT_RESPONSE, spread
    return COLLINEAR if some(constant) else 0, spread


@part
def _search(
    batch: Batch, b: int, rule: Settings, work: Work, out: Results, status: int, stop: Array
) -> tuple[int, float, float, int, int]:
    """Move until no move is left. Returns the status, RSS, df, steps and length of history."""
    tol, dof = rule.tol, np.float64(batch.n[b]) - rule.intercept
    rss, size, n_steps, length, just_added = 1.0, 0, 0, 0, False
    waiting = _empty_model(batch, b, rule, work)
    fetched = settled = 0
    while status & FAILED == 0 and not peek(stop):
        fetched = _look_ahead(batch, b + 1, rule, fetched, 3)
        gain, loss, fault = _score(rule, work)
        if fault or rss < -tol.indefinite or gain == inf:
            status = _diagnose(work)
            break
        df = dof - size
        fetched = _look_ahead(batch, b + 1, rule, fetched, 2)

        priority = 0
        if waiting:
            k, priority, left_out = _next_in_queue(rule, work, df >= 2 and size < rule.max_size)
            status |= COLLINEAR if left_out else 0
            waiting = priority > 0
        if waiting:
            drop = False
        else:
            at = batch.offset[b] + size * rule.stride
            limits = batch.enter[at + rule.stride], batch.remove[at]
            add, drop = worthwhile(rule, gain, loss, (rss, df, size, just_added), limits, max)
            if not (add or drop):
                break
            if n_steps >= rule.max_steps:
                status |= STEP_LIMIT
                break
            near = tie_with(rule, -loss if drop else gain)
            k = _first_at_least(work, work.losses if drop else work.gains, near)

        if length == rule.capacity:
            _restart(work)
            rss, size, length, settled, waiting = 1.0, 0, 0, 0, True
            continue
        if len(work.folded) and length >= max(settled + _FOLD, rule.p // 4):
            settled = _fold(work, rule.p, settled)
        d = np.float64(work.diagonal[k])
        if waiting:
            work.queue[k] = 0
        weight = 1 / d
        inflated, skew = _pivot_row(batch, b, rule, work, k, weight, settled, length)
        if inflated and not drop and priority != REPLAYED:
            work.role[k] = REFUSED
            status |= COLLINEAR if waiting else 0
            status |= 0 if _is_finite(work, address(work.history, length)) else NONFINITE
            continue

        fetched = _look_ahead(batch, b + 1, rule, fetched, 3)
        forced = waiting and len(batch.force) > 0 and batch.force[b, k]
        change = _sweep(work, k, d, weight, length, OPEN if drop else FIXED if forced else INSIDE)
        if skew:
            status = _diagnose(work)
        if not waiting:
            if rule.trace:
                rss_big, df_big = (rss, df) if drop else (rss - change, df - 1)
                out.path_move[b, n_steps] = -1 - k if drop else k + 1
                out.path_f[b, n_steps] = abs(change) * df_big / max(rss_big, tol.floor)
                out.path_rss[b, n_steps] = rss - change if rss - change > tol.floor else 0.0
            n_steps, just_added = n_steps + 1, not drop
        rss, size, length = rss - change, size - 1 if drop else size + 1, length + 1
    _look_ahead(batch, b + 1, rule, fetched, 0)
    return status, rss, dof - size, n_steps, length


@part
def _empty_model(batch: Batch, b: int, rule: Settings, work: Work) -> bool:
    """Start from no columns. Returns whether any may be waiting in the queue."""
    w = work.scale
    for j in range(0, work.width, lanes(w)):
        usable, queue = load(work.scale, j) > 0, full(w, 0)
        if len(batch.start):
            queue = where(load_where(usable, address(batch.start, b), j), STARTING, queue)
        if len(batch.force):
            present = lanes_before(w, rule.p - j)
            queue = where(load_where(present, address(batch.force, b), j), FORCED, queue)
        store(work.queue, j, queue)
        store(work.diagonal, j, where(usable, full(w, 1), 0))
        store(work.response, j, load(work.correlation, j))
    return len(batch.start) + len(batch.force) > 0


@part
def _restart(work: Work) -> None:
    """Let go of a full history: queue the model's columns to enter anew."""
    w = work.scale
    for j in range(0, work.width, lanes(w)):
        role = load(work.role, j)
        store(work.queue, j, where(role >= INSIDE, REPLAYED, load(work.queue, j)))
        store(work.role, j, where(role >= INSIDE, OPEN, role))
        store(work.diagonal, j, where(load(work.scale, j) > 0, full(w, 1), 0))
        store(work.response, j, load(work.correlation, j))


@part
def _next_in_queue(rule: Settings, work: Work, room: bool) -> tuple[int, int, bool]:
    """The next column to enter and its priority, and whether any had to be struck off the queue."""
    top = full(work.queue, 0)
    left_out = top > top
    for j in range(0, work.width, lanes(work.queue)):
        queue = load(work.queue, j)
        viable = (queue == REPLAYED) | (
            load(work.diagonal, j) > (rule.tol.collinear if room else inf)
        )
        left_out = left_out | ((queue > 0) & ~viable)
        queue = where(viable, queue, 0)
        store(work.queue, j, queue)
        top = max(top, queue)
    priority = largest(top)
    return _first_at_least(work, work.queue, priority), int(priority), some(left_out)


@part
def _score(rule: Settings, work: Work) -> tuple[float, float, bool]:
    """The most that an add gains, the least that a drop loses, and whether the matrix is bad."""
    w, tol = work.scale, rule.tol
    top_gain = top_loss = full(w, -inf)
    sound = top_gain == top_gain
    for j in range(0, work.width, lanes(w)):
        diagonal, response, role = (
            load(work.diagonal, j),
            load(work.response, j),
            load(work.role, j),
        )
        change = response * response / diagonal
        gain = where((role == OPEN) & (diagonal > tol.collinear), change, -inf)
        loss = where(role == INSIDE, change, -inf)
        store(work.gains, j, gain)
        store(work.losses, j, loss)
        top_gain, top_loss = max(top_gain, gain), max(top_loss, loss)
        sound = sound & (diagonal > where(role < INSIDE, full(w, -tol.indefinite), -inf))
    return largest(top_gain), -largest(top_loss), some(~sound)


@part
def _first_at_least(work: Work, scores: Any, least: float) -> int:
    k = 0
    for j in range(work.width - lanes(scores), -1, -lanes(scores)):
        hits = load(scores, j) >= least
        k = j + first(hits) if some(hits) else k
    return k


@part
def _pivot_row(
    batch: Batch,
    b: int,
    rule: Settings,
    work: Work,
    k: int,
    weight: float,
    settled: int,
    length: int,
) -> tuple[bool, bool]:
    """Rebuild row k at the end of the history.

    Returns whether it fails Clarke's test, and whether it disagrees with an earlier pivot's row.
    """
    w, tol, row = work.scale, rule.tol, address(work.history, length)
    top, own = batch.design[b] * batch.matrix.shape[1], work.scale[k]
    if rule.wide:
        given = work.gains
        _row_from_columns(batch.matrix, work, k, given)
    else:  # It is on its way from memory while the history's share is summed.
        given = address(batch.matrix, top + k)
        for offset in range(0, min(rule.p * batch.matrix.itemsize + 63, 1024), 64):
            prefetch(given, offset)
    _deferred(work, k, settled, length, row)

    inflated = full(w, 0) > 0
    for j in range(0, work.width, lanes(w)):
        scale = load(work.scale, j)
        x = load_where(scale > 0, given, j) * scale * own - load(row, j)
        store(row, j, x)
        inflation = x * x * weight - load(work.diagonal, j)
        inflated = inflated | ((load(work.role, j) >= INSIDE) & (inflation * tol.collinear > 1))
    for t in range(length if rule.checked else 0):
        i = work.pivots[t]
        if abs(given[i] - address(batch.matrix, top + i)[k]) * w[i] * own > tol.asymmetry:
            return some(inflated), True
    return some(inflated), False


@part
def _deferred(work: Work, k: int, settled: int, length: int, row: Any) -> None:
    """Put in `row` what the history takes away from row k. A pass over it adds four sweeps."""
    c, rest = work.weights, settled + (length - settled) % 4
    for j in range(0, work.width, lanes(row)):
        x = load(address(work.folded, k), j) if settled else full(row, 0)
        for t in range(settled, rest):
            u = address(work.history, t)
            x = x + u[k] * c[t] * load(u, j)
        store(row, j, x)
    for t in range(rest, length, 4):
        u0, u1 = address(work.history, t), address(work.history, t + 1)
        u2, u3 = address(work.history, t + 2), address(work.history, t + 3)
        c0, c1, c2, c3 = u0[k] * c[t], u1[k] * c[t + 1], u2[k] * c[t + 2], u3[k] * c[t + 3]
        for j in range(0, work.width, lanes(row)):
            x = load(row, j) + c0 * load(u0, j) + c1 * load(u1, j)
            store(row, j, x + c2 * load(u2, j) + c3 * load(u3, j))


@part
def _fold(work: Work, p: int, settled: int) -> int:
    """Add more sweeps to the `settled` ones in `Work.folded`. Returns how many it now holds.

    For every row at once, this runs at the speed of arithmetic; for one, at that of memory.
    """
    for i in range(0, p, BLOCK):
        if not settled:
            work.folded[i : i + BLOCK] = 0
        for j in range(0, work.width, lanes(work.scale)):
            add_products(work.history, work.weights, settled, settled + _FOLD, i, j, work.folded)
    return settled + _FOLD


@part
def _row_from_columns(columns: Array, work: Work, k: int, row: Any) -> None:
    """The products of column k with every usable column."""
    w = work.scale
    for j in range(0, work.width, lanes(w)):
        store(row, j, full(w, 0))
    for i in range(len(columns)):
        cells = address(columns, i)
        for j in range(0, work.width, lanes(w)):
            store(row, j, load(row, j) + cells[k] * load_where(load(w, j) > 0, cells, j))


@part
def _sweep(work: Work, k: int, d: float, weight: float, length: int, role: float) -> float:
    """Sweep on k, whose row ends the history, and give it `role`. Returns the fall in RSS."""
    w, row, v = work.scale, address(work.history, length), np.float64(work.response[k])
    for j in range(0, work.width, lanes(w)):
        hot, u, roles = lane(w, k - j), load(row, j), load(work.role, j)
        diagonal = load(work.diagonal, j) - u * u * weight
        response = load(work.response, j) - u * (v * weight)
        store(row, j, where(hot, d - np.copysign(1.0, d), u))
        store(work.diagonal, j, where(hot, -weight, diagonal))
        store(work.response, j, where(hot, v * abs(weight), response))
        # After a drop, the columns that were refused may try again.
        store(work.role, j, where(hot, role, where(roles < INSIDE - role, OPEN, roles)))
    work.weights[length], work.pivots[length] = weight, k
    return v * v * weight


@part
def _is_finite(work: Work, vector: Any) -> bool:
    zeros = full(vector, 0)
    for j in range(0, work.width, lanes(vector)):
        zeros = zeros + load(vector, j) * 0
    return total(zeros) == 0


@part
def _diagnose(work: Work) -> int:
    """Name the fault in a matrix. A NaN or an infinity in any row has ended up on the diagonal."""
    return NOT_COVARIANCE if _is_finite(work, work.diagonal) else NONFINITE


@part
def _look_ahead(batch: Batch, b: int, rule: Settings, start: int, count: int) -> int:
    """Fetch the next `count` entries of problem b's diagonal and response column into the cache."""
    end = min(start + count, rule.p) if count else rule.p
    if rule.checked:
        xx, yx = address(batch.xx, b), address(batch.yx, b)
        for j in range(start, end):
            prefetch(xx, j * batch.xx.strides[1])
            prefetch(yx, j * batch.yx.strides[1])
        prefetch(address(batch.xy, b), start * batch.xy.itemsize)
    return end


@part
def _settle(rule: Settings, work: Work, status: int, rss: float) -> tuple[int, float]:
    """The last check of the matrix, and the recognition of a perfect fit."""
    w = work.scale
    norm = full(w, 0)
    excess = norm > norm
    for j in range(0, work.width, lanes(w)):
        response, inside = load(work.response, j), load(work.role, j) >= INSIDE
        excess = excess | (~inside & explains_too_much(rule, load(work.diagonal, j), response, rss))
        norm = norm + where(inside, response * response, 0)
    if some(excess):
        return NOT_COVARIANCE, rss
    if is_perfect(rule, rss, total(norm)):
        return status | PERFECT_FIT, 0.0
    return status, rss


@part
def _report_columns(
    b: int, rule: Settings, work: Work, out: Results, ok: bool, spread: float, rss: float, df: float
) -> None:
    w, tol, mse = work.scale, rule.tol, rss / df
    for j in range(0, work.width, lanes(w)):
        present = lanes_before(w, rule.p - j)
        diagonal, response, role = (
            load(work.diagonal, j),
            load(work.response, j),
            load(work.role, j),
        )
        inside = role >= (INSIDE if ok else inf)
        unit = load(work.scale, j) * spread
        f = f_ratio(rule, diagonal, response, where(inside, 0, full(w, 1)), rss, df)
        defined = inside | ((role == OPEN) & (diagonal > (tol.collinear if df >= 2 else inf)))
        store_where(present, address(out.selected, b), j, inside)
        store_where(present, address(out.coef, b), j, where(inside, response, 0) * unit)
        store_where(
            present, address(out.stderr, b), j, sqrt(where(inside, -diagonal, 0) * mse) * unit
        )
        store_where(present, address(out.f_ratio, b), j, where(defined, f, nan))


@part
def _report_intercept(
    batch: Batch,
    b: int,
    rule: Settings,
    work: Work,
    out: Results,
    spread: float,
    mse: float,
    length: int,
) -> None:
    intercept = variance = 0 * spread
    if rule.intercept:
        leverage = np.float64(batch.divisor[b]) / batch.weight[b]
        if len(batch.x_mean):
            w, z = work.scale, work.gains
            for j in range(0, work.width, lanes(w)):
                inside = load(work.role, j) >= INSIDE
                store(z, j, load_where(inside, address(batch.x_mean, b), j) * load(w, j))
            intercept = batch.y_mean[b] - _dot(work, z, work.response) * spread
            leverage += _leverage(work, z, length)
        variance = mse * leverage
    out.intercept[b], out.intercept_stderr[b] = intercept, np.sqrt(variance) * spread


@part
def _leverage(work: Work, z: Any, length: int) -> float:
    """z' inv(R) z over the model's columns, by putting z through the history; it destroys z."""
    leverage = 0.0
    for t in range(length):
        k, u, weight = work.pivots[t], address(work.history, t), work.weights[t]
        z_k = np.float64(z[k])
        leverage += z_k * z_k * weight
        for j in range(0, work.width, lanes(z)):
            store(
                z,
                j,
                where(lane(z, k - j), z_k * abs(weight), load(z, j) - load(u, j) * (z_k * weight)),
            )
    return leverage


@part
def _dot(work: Work, x: Any, y: Any) -> float:
    products = full(x, 0)
    for j in range(0, work.width, lanes(x)):
        products = products + load(x, j) * load(y, j)
    return total(products)


@part
def _report_path(b: int, rule: Settings, out: Results, n_steps: int, tss: float) -> None:
    for t in range(n_steps):
        out.path_rss[b, t] *= tss
    for t in range(n_steps, rule.max_steps):
        out.path_move[b, t], out.path_f[b, t], out.path_rss[b, t] = 0, nan, nan
