"""Survey the moves and choose one, as `GroupSearch` does."""

from math import inf, log, log1p, nan
from typing import Any

import numpy as np

from ...._status import INCONSISTENT, NOT_COVARIANCE
from ...numba.compiling import part
from ...numba.formulas import is_inconsistent, tie_with
from ...numba.simd import first, full, lane, lanes, largest, load, some, store, where
from ..group_formulas import SAFETY
from ..numba.records import INSIDE, OPEN, Batch, Settings
from .formulas import decide, either, keeps_the_fit, log_f_tail, might_matter, net_loss, past_a_tie
from .records import AICC, FOLLOWER, LONE, F, P, Structure, Work


@part
def list_moves(batch: Batch, rule: Settings, groups: Structure, work: Work, state: Any) -> None:
    """List the moves, but for the adds of lone columns that are plainly not the best."""
    w, tol = work.scale, rule.tol
    least = full(w, 0)
    for j in range(0, work.width, lanes(w)):
        least = min(least, where(load(work.role, j) == INSIDE, load(work.diagonal, j), 0))
    state.inflation = largest(-least)
    # A column that enters multiplies no variance inflation by more than 1 / its pivot.
    safe = max(state.inflation, 1.0) * tol.collinear / SAFETY
    most, top = SAFETY * state.rss if rule.untrusted_matrix else inf, full(w, 0)
    for j in range(0, work.width, lanes(w)):
        diagonal, response = load(work.diagonal, j), load(work.response, j)
        gain = response * response / diagonal
        gain = where((load(work.kind, j) == LONE) & (diagonal > safe) & (gain < most), gain, -1)
        store(work.gains, j, gain)
        top = max(top, gain)

    near, count = tie_with(rule, largest(top)), 0
    for j in range(0, work.width, lanes(w)):
        gain = load(work.gains, j)
        listed = (load(work.kind, j) > FOLLOWER) & ((gain < 0) | (gain >= near))
        while some(listed):
            k = j + first(listed)
            listed = listed & ~lane(w, k - j)
            move, term = work.moves[count], work.terms[groups.label[k]]
            move.group, move.inside, move.redundant = groups.label[k], term.arrival > 0, False
            move.rank, move.change = 1 if work.gains[k] >= 0 else -1, work.gains[k]
            if move.inside:
                forced = len(batch.force) > 0 and batch.force[state.problem, k]
                shrinks = rule.backward or state.size > rule.max_features
                move.open = shrinks and not forced and term.needed == 0
            else:
                move.open = rule.forward and term.missing == 0
            count += 1
    state.n_moves = count


@part
def check_signs(rule: Settings, work: Work, state: Any) -> int:
    """The flag for an untrusted matrix that the model shows to be indefinite, or 0."""
    w, lowest = work.scale, -rule.tol.indefinite
    wrong = full(w, 0) > 0
    for j in range(0, work.width, lanes(w)):
        diagonal, outside = load(work.diagonal, j), load(work.role, j) == OPEN
        wrong = wrong | (outside & (diagonal < lowest))
        if rule.lenient:
            response = load(work.response, j)
            wrong = wrong | (outside & is_inconsistent(rule, diagonal, response, state.rss))
    if rule.lenient:
        return INCONSISTENT if some(wrong) else 0
    return NOT_COVARIANCE if some(wrong) or state.rss < lowest else 0


@part
def record(rule: Settings, groups: Structure, state: Any, move: Any) -> int:
    """Fill in `move` from the last trial. Returns the status flags that it calls for."""
    move.rank = abs(state.growth)
    if move.inside:
        move.change = net_loss(state.rise, state.fall, groups.eps, either)
        if move.rank == 0:
            move.redundant = keeps_the_fit(rule, move.change, state.rise, state.rss / state.df)
        return 0
    move.change, rss, flags = state.fall, state.rss - state.fall, 0
    if move.open and might_matter(rule, state.hidden, rss, state.df - move.rank):
        flags = rule.on_refusal
    if rule.untrusted_matrix and (state.improper or rss < -rule.tol.indefinite):
        flags |= INCONSISTENT if rule.lenient else NOT_COVARIANCE
    return flags


@part
def choose(batch: Batch, rule: Settings, groups: Structure, work: Work, state: Any) -> int:
    """The place in `Work.moves` of the move to make, or -1."""
    idle, latest = -1, 0
    for i in range(state.n_moves):  # A group with no df leaves at once; the latest first.
        move = work.moves[i]
        if move.inside and move.open and move.rank == 0:
            arrival = work.terms[move.group].arrival
            if (move.redundant or state.size > rule.max_features) and arrival > latest:
                idle, latest = i, arrival
    if idle >= 0:
        return idle

    best, worst, most, least = -1, -1, -inf, inf
    for side in range(2):
        place, score = _best(rule, groups, work, state, 1.0 - 2 * side)
        if side:
            worst, least = place, -score
        else:
            best, most = place, score
    if rule.greedy:
        stay = _penalty(rule, groups, state, state.size)
        enter = -stay
    else:
        at = batch.offset[state.problem]
        enter, stay = np.float64(batch.enter[at]), np.float64(batch.remove[at])
        if groups.criterion == P:
            enter, stay = -log(enter), -log(stay)
    model = state.size, state.just_added
    add, drop = decide(rule, (best >= 0, most), (worst >= 0, least), (enter, stay), model)
    return worst if drop else best if add else -1


@part
def _best(
    rule: Settings, groups: Structure, work: Work, state: Any, sign: float
) -> tuple[int, float]:
    """The best add (`sign` 1) or drop (-1), or -1 if there is none; and `sign` times its merit."""
    moves, tops, room = work.moves, work.tops, min(state.df - 1, rule.max_features - state.size)
    for i in range(state.n_moves):
        move = moves[i]
        able = move.open and move.rank > 0 and move.inside == (sign < 0)
        if able and sign > 0:
            able = move.rank <= room and move.change > rule.tol.noise and state.rss > rule.tol.floor
        move.score = sign * past_a_tie(rule, move.change, sign, either) if able else nan
        tops[max(move.rank, 0)] = -inf
    for i in range(state.n_moves):
        rank = max(moves[i].rank, 0)
        tops[rank] = moves[i].score if moves[i].score > tops[rank] else tops[rank]

    rank, gain, score = 0, 0.0, -inf
    for i in range(state.n_moves):  # Only the best of each rank needs its merit worked out.
        move = moves[i]
        if move.score == tops[max(move.rank, 0)]:
            tops[move.rank] = inf
            own = sign * _merit(rule, groups, state, move, abs(move.score))
            if own > score or rank == 0:
                rank, gain, score = move.rank, sign * move.change, own
    near = tie_with(rule, gain)
    for i in range(state.n_moves):
        move = moves[i]
        if move.rank == rank and move.score > -inf and sign * move.change >= near:
            return i, score
    return -1, score


@part
def _merit(rule: Settings, groups: Structure, state: Any, move: Any, change: float) -> float:
    """How much a group deserves a place, as in `GroupSearch._merit`."""
    rss = max(state.rss if move.inside else state.rss - change, rule.tol.floor)
    if rule.greedy:
        fit, sign = state.n * log1p(change / rss), -1 if move.inside else 1
        return fit - sign * _penalty(rule, groups, state, state.size + sign * move.rank)
    df = state.df if move.inside else state.df - move.rank
    f = change / move.rank * df / rss
    return f if groups.criterion == F else -log_f_tail(f, float(move.rank), df)


@part
def _penalty(rule: Settings, groups: Structure, state: Any, size: int) -> float:
    k, n = size + rule.intercept, state.n
    if groups.criterion == AICC:
        return 2 * k * n / (n - k - 1) if n - k > 1 else inf
    return k * state.charge
