"""The `..choice` of the next move, for `search`."""

from math import inf
from typing import Any

from ...._status import COLLINEAR, FAILED, INCONSISTENT, NONFINITE, NOT_COVARIANCE, STEP_LIMIT
from ...numba.compiling import part
from ...numba.formulas import hidden_gain, is_inconsistent, stands_clear, tie_with, worthwhile
from ...numba.simd import first, full, lanes, largest, load, some, store, where
from ...problem.rule import REPLAYED
from .records import INSIDE, OPEN, Batch, Settings, Work
from .sweeps import is_finite


@part
def choose(batch: Batch, rule: Settings, work: Work, state: Any) -> bool:
    """Put the next move in `state`. Returns whether there is one."""
    if state.status & FAILED:
        return False
    gain, loss, ordinary = _score(rule, work)
    hidden, negative = (-inf, False) if ordinary else _look_at_barred(rule, work)
    if rule.lenient:
        gain = _pass_over_inconsistent(rule, work, state)
    elif negative or state.rss < -rule.tol.indefinite or gain == inf:
        state.status = diagnose(work)
    if state.status & FAILED:
        return False
    if state.queued and _choose_from_queue(rule, work, state):
        return True

    at = batch.offset[state.problem] + state.size * rule.stride
    model = state.rss, state.df, state.size, state.just_added
    limits = batch.enter[at + rule.stride], batch.remove[at]
    if hidden > gain and worthwhile(rule, hidden, loss, model, limits, max)[0]:
        state.status |= rule.on_refusal
    add, drop = worthwhile(rule, gain, loss, model, limits, max)
    if not (add or drop):
        return False
    if state.n_steps >= rule.max_steps:
        state.status |= STEP_LIMIT
        return False
    near = tie_with(rule, -loss if drop else gain)
    state.column = _first_at_least(work, work.losses if drop else work.gains, near)
    state.drop, state.priority = drop, 0
    return True


@part
def _score(rule: Settings, work: Work) -> tuple[float, float, bool]:
    """The most that an add gains, the least that a drop loses, and whether `tol` bars nothing."""
    w = work.scale
    top_gain = top_loss = full(w, -inf)
    barred = top_gain > top_gain
    for j in range(0, work.width, lanes(w)):
        diagonal, response, role = (
            load(work.diagonal, j),
            load(work.response, j),
            load(work.role, j),
        )
        change = response * response / diagonal
        independent = diagonal > where(role < INSIDE, full(w, rule.tol.collinear), -inf)
        gain = where((role == OPEN) & independent, change, -inf)
        loss = where(role == INSIDE, change, -inf)
        store(work.gains, j, gain)
        store(work.losses, j, loss)
        top_gain, top_loss = max(top_gain, gain), max(top_loss, loss)
        barred = barred | ((load(w, j) > 0) & ~independent)
    return largest(top_gain), -largest(top_loss), not some(barred)


@part
def _look_at_barred(rule: Settings, work: Work) -> tuple[float, bool]:
    """The most that a column barred by `tol` might gain, and whether any pivot is impossible."""
    w, tol = work.scale, rule.tol
    hidden = full(w, -inf)
    sound = hidden == hidden
    for j in range(0, work.width, lanes(w)):
        diagonal, response = load(work.diagonal, j), load(work.response, j)
        outside = load(work.role, j) < INSIDE
        sound = sound & (diagonal > where(outside, full(w, -tol.indefinite), -inf))
        clear = outside & ~(diagonal > tol.collinear) & stands_clear(rule, diagonal, response)
        if some(clear):
            hidden = max(hidden, where(clear, hidden_gain(rule, diagonal, response, max), -inf))
    return largest(hidden), some(~sound)


@part
def _pass_over_inconsistent(rule: Settings, work: Work, state: Any) -> float:
    """Strike out the columns that would make the matrix indefinite. Returns the best gain left."""
    top_gain = full(work.scale, -inf)
    for j in range(0, work.width, lanes(work.scale)):
        wrong = is_passed_over(rule, work, j, state.rss)
        gain = where(wrong, -inf, load(work.gains, j))
        store(work.gains, j, gain)
        top_gain = max(top_gain, gain)
        state.status |= INCONSISTENT if some(wrong) else 0
    state.status |= 0 if is_finite(work, work.diagonal) else NONFINITE
    return largest(top_gain)


@part
def is_passed_over(rule: Settings, work: Work, j: int, rss: float) -> Any:
    """Which of the columns from j on a lenient rule keeps out."""
    outside = load(work.role, j) < INSIDE
    if not rule.lenient:
        return outside ^ outside
    return outside & is_inconsistent(rule, load(work.diagonal, j), load(work.response, j), rss)


@part
def _choose_from_queue(rule: Settings, work: Work, state: Any) -> bool:
    """Strike from the queue the columns that cannot enter, and choose the first of the rest."""
    top, room = full(work.queue, 0), state.df >= 2 and state.size < rule.max_size
    for j in range(0, work.width, lanes(work.queue)):
        queue, diagonal = load(work.queue, j), load(work.diagonal, j)
        can_enter = (diagonal > rule.tol.collinear) & ~is_passed_over(rule, work, j, state.rss)
        left_out = (queue > 0) & (queue < REPLAYED) & ~(can_enter & room)
        if some(left_out):
            clear = left_out & stands_clear(rule, diagonal, load(work.response, j))
            state.status |= COLLINEAR | (rule.on_refusal if room and some(clear) else 0)
            queue = where(left_out, 0, queue)
            store(work.queue, j, queue)
        top = max(top, queue)
    priority = largest(top)
    state.column, state.drop = _first_at_least(work, work.queue, priority), False
    state.priority, state.queued = int(priority), priority > 0
    return state.queued


@part
def _first_at_least(work: Work, scores: Any, least: float) -> int:
    k = 0
    for j in range(work.width - lanes(scores), -1, -lanes(scores)):
        hits = load(scores, j) >= least
        k = j + first(hits) if some(hits) else k
    return k


@part
def diagnose(work: Work) -> int:
    """Name the fault in a matrix. A NaN or an infinity in any row has ended up on the diagonal."""
    return NOT_COVARIANCE if is_finite(work, work.diagonal) else NONFINITE
