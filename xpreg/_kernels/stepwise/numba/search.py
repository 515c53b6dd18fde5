"""The deferred sweep of `..search`, in SIMD vectors across the columns of one problem.

A few problems take turns at their moves. Each asks for its next pivot's row as its turn ends, and
the row arrives from memory while the others move.
"""

from typing import Any

import numpy as np

from ...._arrays import Array
from ...._status import COLLINEAR, NONFINITE
from ...numba.compiling import entry, part
from ...numba.references import by_reference
from ...numba.simd import (
    address,
    cell,
    full,
    keep_loops_rolled,
    lanes,
    lanes_before,
    load,
    load_where,
    peek,
    prefetch,
    store,
    where,
)
from ...problem.rule import FORCED, REPLAYED, STARTING
from .choice import choose, diagnose
from .ends import finish, standardise
from .records import FIXED, FOLD, INSIDE, OPEN, REFUSED, Batch, Results, Settings, Work
from .signatures import search_signature
from .sweeps import fold, is_finite, is_skew, pivot_row, sweep

_ROW_BYTES = 2048  # So much of a row is asked for ahead. The processor fetches the rest unasked.
_STINT = 2**26  # Cells of history to read before a pause, which take about 20 ms.


@entry(search_signature)
def solve(
    given: Batch,
    settings: Settings,
    results: Results,
    vectors: Array,
    history: Array,
    weights: Array,
    folded: Array,
    pivots: Array,
    states: Array,
    start: int,
    end: int,
    pending: Array,
    stop: Array,
) -> int:
    """Go on with the searches in `states`, and take up the `pending` ones from `start` to `end`.

    It pauses after a stint, so that Python can hear Ctrl-C. Returns where to start again, or -1.
    """
    keep_loops_rolled()
    batch, rule, out = by_reference(given), by_reference(settings), by_reference(results)
    following, active, effort = start, 0, 0
    for turn in range(len(states)):
        active += states[turn].problem >= 0
    ahead, pace, turn = (start, 0), 0, 0
    while (active or following < end) and not peek(stop):
        if effort > _STINT:
            return following
        turn = turn + 1 if turn + 1 < len(states) else 0
        state = states[turn]
        work = by_reference(_work(vectors, history, weights, folded, pivots, turn))
        if state.problem >= 0:
            _move(batch, rule, work, out, state)
        else:
            while following < end and not pending[following]:
                following += 1
            if following == end:
                continue
            _begin(batch, following, rule, work, state)
            following, active = following + 1, active + 1
        ahead = _look_ahead(batch, rule, ahead, following, min(following + len(states), end), pace)
        effort += (state.length + 16) * work.width
        if choose(batch, rule, work, state):
            _ask_for_row(batch, rule, state)
        else:
            finish(batch, rule, work, out, state)
            state.problem, active, pace = -1, active - 1, rule.p // (state.length + 1) + 1
    return -1


@part
def _work(
    vectors: Array, history: Array, weights: Array, folded: Array, pivots: Array, turn: int
) -> Work:
    return Work(
        vectors.shape[2],
        cell(vectors, turn, 0),
        cell(vectors, turn, 1),
        cell(vectors, turn, 2),
        cell(vectors, turn, 3),
        cell(vectors, turn, 4),
        cell(vectors, turn, 5),
        cell(vectors, turn, 6),
        cell(vectors, turn, 7),
        cell(vectors, turn, 8),
        history[turn],
        address(weights, turn),
        address(pivots, turn),
        folded,
    )


@part
def _begin(batch: Batch, b: int, rule: Settings, work: Work, state: Any) -> None:
    """Take up problem b, with no columns in the model and its own ones in the queue."""
    w = work.scale
    state.status, state.spread = standardise(batch, b, rule, work)
    state.problem, state.df, state.size = b, np.float64(batch.n[b]) - rule.intercept, 0
    state.n_steps, state.just_added, state.refused = 0, False, False
    state.rss, state.length, state.n_folded = 1.0, 0, 0
    state.queued = len(batch.start) + len(batch.force) > 0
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


@part
def _move(batch: Batch, rule: Settings, work: Work, out: Results, state: Any) -> None:
    """Make the move in `state`, unless its column is refused or the history is full."""
    b, k, length = state.problem, state.column, state.length
    if length == rule.capacity:
        _restart(work, state)
        return
    if len(work.folded) and length >= max(state.n_folded + FOLD, rule.p // 4):
        fold(work, rule.p, state.n_folded, state.n_folded + FOLD)
        state.n_folded += FOLD
    work.queue[k] = 0
    inflated = pivot_row(batch, b, rule, work, k, state.n_folded, length)
    if inflated and not state.drop and state.priority != REPLAYED:
        work.role[k], state.refused = REFUSED, True
        remarks = rule.on_refusal | (COLLINEAR if state.priority else 0)
        state.status |= remarks if is_finite(work, address(work.history, length)) else NONFINITE
        return

    forced = state.priority > 0 and len(batch.force) > 0 and batch.force[b, k]
    work.role[k] = OPEN if state.drop else FIXED if forced else INSIDE
    if state.drop and state.refused:
        _forget_refusals(work, state)
    change = sweep(work, k, length)
    if rule.untrusted_matrix and is_skew(batch, b, rule, work, k, length):
        state.status = diagnose(work)
    if not state.priority:
        if rule.trace:
            _note_move(rule, out, state, change)
        state.n_steps, state.just_added = state.n_steps + 1, not state.drop
    growth = -1 if state.drop else 1
    state.size, state.df = state.size + growth, state.df - growth
    state.rss, state.length = state.rss - change, length + 1


@part
def _restart(work: Work, state: Any) -> None:
    """Let go of a full history: queue the model's columns to enter anew."""
    w = work.scale
    for j in range(0, work.width, lanes(w)):
        role = load(work.role, j)
        store(work.queue, j, where(role >= INSIDE, REPLAYED, load(work.queue, j)))
        store(work.role, j, where(role >= INSIDE, OPEN, role))
        store(work.diagonal, j, where(load(work.scale, j) > 0, full(w, 1), 0))
        store(work.response, j, load(work.correlation, j))
    state.df, state.size = state.df + state.size, 0
    state.rss, state.length, state.n_folded, state.queued = 1.0, 0, 0, True


@part
def _forget_refusals(work: Work, state: Any) -> None:
    """After a drop, the columns that were refused may try again."""
    for j in range(0, work.width, lanes(work.role)):
        role = load(work.role, j)
        store(work.role, j, where(role == REFUSED, OPEN, role))
    state.refused = False


@part
def _note_move(rule: Settings, out: Results, state: Any, change: float) -> None:
    b, step, k, rss = state.problem, state.n_steps, state.column, state.rss - change
    rss_big, df_big = (state.rss, state.df) if state.drop else (rss, state.df - 1)
    out.path_move[b, step] = -1 - k if state.drop else k + 1
    out.path_f[b, step] = abs(change) * df_big / max(rss_big, rule.tol.floor)
    out.path_rss[b, step] = rss if rss > rule.tol.floor else 0.0


@part
def _ask_for_row(batch: Batch, rule: Settings, state: Any) -> None:
    if rule.distant:
        top = batch.design[state.problem] * batch.matrix.shape[1]
        for offset in range(0, min(rule.p * batch.matrix.itemsize + 63, _ROW_BYTES), 64):
            prefetch(address(batch.matrix, top + state.column), offset)


@part
def _look_ahead(
    batch: Batch, rule: Settings, ahead: tuple[int, int], start: int, end: int, count: int
) -> tuple[int, int]:
    """Ask for `count` more cells of the diagonals and response columns of problems to come.

    Each has a cache line to itself. `ahead` is the problem and the column reached so far.
    """
    b, j = ahead if ahead[0] >= start else (start, 0)
    if b >= end or not (rule.distant and rule.untrusted_matrix):
        return b, j
    last = min(j + count, rule.p)
    for i in range(j, last):
        prefetch(cell(batch.xx, b, i), 0)
        prefetch(cell(batch.yx, b, i), 0)
    for offset in range(j * batch.xy.itemsize, last * batch.xy.itemsize + 56, 64):
        prefetch(address(batch.xy, b), offset)
    return (b, last) if last < rule.p else (b + 1, 0)
