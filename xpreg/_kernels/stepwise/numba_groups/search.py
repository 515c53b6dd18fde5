"""The search of `..groups`, one problem at a time."""

from math import inf, log, nan
from typing import Any

import numpy as np
from numba import from_dtype, types

from ...._arrays import Array
from ...._status import COLLINEAR, FAILED, STEP_LIMIT
from ...numba.compiling import array, entry, part
from ...numba.references import by_reference
from ...numba.simd import address, full, keep_loops_rolled, lanes, peek, store
from ...problem.rule import FORCED, STARTING
from ..numba.ends import finish, standardise
from ..numba.records import INSIDE, OPEN, Batch, Results, Settings
from ..numba.signatures import signature
from .choice import check_signs, choose, list_moves, record
from .matrix import accept_trial, begin_trial, fault_in_matrix, forget_sweeps, sweep_in_trial
from .opening import keep_opening, opens_alike, reopen
from .records import BIC, LEADER, LONE, MOVE, STATE, TERM, Opening, Scratch, Structure, Work
from .trials import attempt, find_dormant, foresee


def _types(dtype: str) -> tuple[Any, ...]:
    table, ranks = array(dtype, 2), array(dtype, 2, "A")
    structure = [array("int64", 1)] * 9 + [types.int64, types.float64]
    rest = [types.Array(from_dtype(np.dtype(x)), 1, "C") for x in (TERM, MOVE, float, STATE)]
    scratch = [table] * 6 + [array("int64", 2), *rest]
    own = [ranks, ranks, types.NamedTuple(structure, Structure), types.NamedTuple(scratch, Scratch)]
    kept = [*[array(dtype, 1)] * 5, array("int64", 1), rest[0], array("int64", 1)]
    *leading, _, stop = signature(dtype, [*own, types.NamedTuple(kept, Opening)])
    return (*leading, stop)


@entry(_types)
def solve(
    given: Batch,
    settings: Settings,
    results: Results,
    f_df: Array,
    path_df: Array,
    structure: Structure,
    scratch: Scratch,
    opening: Opening,
    start: int,
    end: int,
    stop: Array,
) -> None:
    """Search the problems from `start` to `end`."""
    keep_loops_rolled()
    batch, rule, out = by_reference(given), by_reference(settings), by_reference(results)
    groups, work, state = by_reference(structure), by_reference(_work(scratch)), scratch.state[0]
    kept, state.checked_design, state.opener = by_reference(opening), -1, -1
    for b in range(start, end):
        _begin(batch, b, rule, groups, work, state)
        if state.status & FAILED == 0 and len(batch.force) + len(batch.start) > 0:
            if opens_alike(batch, rule, work, state, kept):
                reopen(groups, work, state, kept)
            else:
                flags, state.status, state.opener = state.status, 0, -1
                _start(batch, rule, groups, work, state, stop)
                is_shared = b + 1 < end and batch.design[b + 1] == batch.design[b]
                if is_shared and not (state.status or rule.lenient):
                    keep_opening(batch, groups, work, state, kept)
                state.status |= flags
        if state.status & FAILED == 0:
            _search(batch, rule, groups, work, out, path_df, state, stop)
        if peek(stop):
            return
        finish(batch, rule, work, out, state)
        _report_groups(rule, groups, work, out, f_df, state)
        for t in range(out.n_steps[b], rule.max_steps if rule.trace else 0):
            path_df[b, t] = nan


@part
def _work(scratch: Scratch) -> Work:
    vectors, integers = scratch.vectors, scratch.integers
    return Work(
        width=vectors.shape[1],
        scale=address(vectors, 0),
        correlation=address(vectors, 1),
        diagonal=address(vectors, 2),
        response=address(vectors, 3),
        role=address(vectors, 4),
        trial_diagonal=address(vectors, 5),
        trial_response=address(vectors, 6),
        trial_role=address(vectors, 7),
        kind=address(vectors, 8),
        gains=address(vectors, 9),
        losses=address(vectors, 10),
        ties=address(vectors, 11),
        checked_scale=address(vectors, 12),
        history=scratch.history,
        weights=address(scratch.weights, 0),
        pivots=address(integers, 0),
        rows=scratch.rows,
        slot=address(integers, 1),
        age=address(integers, 2),
        blocks=address(scratch.blocks, 0),
        triangle=scratch.triangle,
        inside=address(integers, 3),
        terms=scratch.terms,
        moves=scratch.moves,
        tops=scratch.tops,
    )


@part
def _begin(batch: Batch, b: int, rule: Settings, groups: Structure, work: Work, state: Any) -> None:
    """Check problem b, and set up its empty model."""
    state.problem, state.n = b, batch.n[b]
    state.status, state.spread = standardise(batch, b, rule, work)
    if rule.untrusted_matrix and state.status & FAILED == 0:
        state.status |= fault_in_matrix(batch, rule, work, state)
    state.df = state.n - rule.intercept
    state.charge = log(state.n) if groups.criterion == BIC else 2.0
    state.size = state.n_steps = state.n_inside = state.n_moves = state.n_arrivals = 0
    state.n_members = 0
    state.just_added = state.any_dormant = state.for_good = False
    forget_sweeps(rule, work, state)
    for g in range(len(work.terms)):
        term = work.terms[g]
        term.arrival, term.needed, term.missing = 0, 0, groups.parts_at[g + 1] - groups.parts_at[g]
        _set_kind(groups, work, g)


@part
def _set_kind(groups: Structure, work: Work, g: int) -> None:
    term, alone = work.terms[g], groups.members_at[g + 1] - groups.members_at[g] == 1
    free = term.arrival == 0 and term.missing == 0
    work.kind[groups.first[g]] = LONE if alone and free else LEADER


@part
def _start(
    batch: Batch, rule: Settings, groups: Structure, work: Work, state: Any, stop: Array
) -> None:
    """Add the forced groups and then the starting ones, and flag any column left out."""
    terms = work.terms
    for g in range(len(terms)):
        terms[g].priority = _priority(batch, state.problem, groups.first[g])
    for priority in range(FORCED, STARTING - 1, -1):
        g, waiting = 0 * priority, False  # A plain 0 would compile its callees twice.
        while g < len(terms) and not peek(stop):
            ready = terms[g].priority == priority
            for i in range(groups.parts_at[g], groups.parts_at[g + 1] if ready else 0):
                if terms[groups.parts[i]].priority > 0:
                    ready, waiting = False, True
            if ready:
                terms[g].priority = 0
                room = state.df >= 2
                if terms[g].missing == 0 and _move(batch, rule, groups, work, state, g):
                    state.status |= rule.on_refusal if room and state.hidden >= 0 else 0
            g, waiting = (0, False) if ready and waiting else (g + 1, waiting)

    for k in range(rule.p):
        wanted = _priority(batch, state.problem, k)
        if work.role[k] == OPEN and (wanted == FORCED or (wanted and work.scale[k] > 0)):
            state.status |= COLLINEAR


@part
def _priority(batch: Batch, b: int, k: int) -> int:
    if len(batch.force) > 0 and batch.force[b, k]:
        return FORCED
    return STARTING if len(batch.start) > 0 and batch.start[b, k] else 0


@part
def _search(
    batch: Batch,
    rule: Settings,
    groups: Structure,
    work: Work,
    out: Results,
    path_df: Array,
    state: Any,
    stop: Array,
) -> None:
    """Move until no move is left, and leave the test of every listed group in `Work.moves`."""
    b, floor, done = state.problem, rule.tol.floor, False
    while not peek(stop):
        if not done:
            if state.length > rule.capacity:
                _restart(batch, rule, work, state)
            state.status |= rule.on_refusal if find_dormant(batch, rule, groups, work, state) else 0
            state.status |= check_signs(rule, work, state) if rule.untrusted_matrix else 0
            list_moves(batch, rule, groups, work, state)
        for i in range(state.n_moves):
            move = work.moves[i]
            # A move that cannot be made waits for the end, unless it might show a fault.
            if move.rank < 0 and (move.open or done or (rule.untrusted_matrix and not move.inside)):
                if not foresee(batch, rule, groups, work, state, move.group):
                    attempt(batch, rule, groups, work, state, move.group)
                state.status |= record(rule, groups, state, move)
        if done or state.status & FAILED:
            return
        chosen = choose(batch, rule, groups, work, state)
        if chosen < 0 or state.n_steps >= rule.max_steps:
            state.status |= STEP_LIMIT if chosen >= 0 else 0
            done = True
            continue

        move, t, rss, df = work.moves[chosen], state.n_steps, state.rss, state.df
        _move(batch, rule, groups, work, state, move.group)
        if rule.trace:
            column = groups.first[move.group] + 1
            mse = max(min(rss, state.rss), floor) / min(df, state.df)
            out.path_move[b, t], path_df[b, t] = -column if move.inside else column, move.rank
            out.path_f[b, t] = move.change / move.rank / mse if move.rank else nan
            out.path_rss[b, t] = state.rss if state.rss > floor else 0.0
        state.n_steps += 1
        state.just_added = not move.inside if move.rank else state.just_added


@part
def _move(batch: Batch, rule: Settings, groups: Structure, work: Work, state: Any, g: int) -> bool:
    """Add or drop group g, unless it adds no rank and has no use. Returns whether it had room."""
    state.for_good = True
    attempt(batch, rule, groups, work, state, g)
    state.for_good = False
    term, room = work.terms[g], min(state.df - 1, rule.max_size - state.size)
    if state.growth > room:
        return False
    if term.arrival:
        kept = 0
        for turn in range(state.n_inside):
            work.inside[kept] = work.inside[turn]
            kept += work.inside[turn] != g
        term.arrival, state.n_inside, change = 0, kept, -1
    elif state.growth > 0 or _is_kept_without_rank(batch, groups, state.problem, g):
        work.inside[state.n_inside] = g
        state.n_inside, state.n_arrivals = state.n_inside + 1, state.n_arrivals + 1
        term.arrival, change = state.n_arrivals, 1
    else:
        return True
    accept_trial(work, state)
    state.n_members += change * (groups.members_at[g + 1] - groups.members_at[g])
    _set_kind(groups, work, g)
    for i in range(groups.parts_at[g], groups.parts_at[g + 1]):
        work.terms[groups.parts[i]].needed += change
    for i in range(groups.wholes_at[g], groups.wholes_at[g + 1]):
        work.terms[groups.wholes[i]].missing -= change
        _set_kind(groups, work, groups.wholes[i])
    return True


@part
def _is_kept_without_rank(batch: Batch, groups: Structure, b: int, g: int) -> bool:
    """As `GroupSearch.kept_without_rank`. What contains an excluded group is excluded too."""
    for i in range(groups.wholes_at[g], groups.wholes_at[g + 1]):
        if len(batch.exclude) == 0 or not batch.exclude[b, groups.first[groups.wholes[i]]]:
            return True
    return False


@part
def _restart(batch: Batch, rule: Settings, work: Work, state: Any) -> None:
    """Let go of a full history, and sweep the model's columns anew."""
    state.opener = -1
    forget_sweeps(rule, work, state)
    begin_trial(work, state)
    for j in range(0, work.width, lanes(work.scale)):
        store(work.trial_role, j, full(work.scale, OPEN))
    for k in range(rule.p):
        if work.role[k] == INSIDE:
            sweep_in_trial(batch, work, state, k, inf)
    state.growth = 0
    accept_trial(work, state)


@part
def _report_groups(
    rule: Settings, groups: Structure, work: Work, out: Results, f_df: Array, state: Any
) -> None:
    """Give each column its group's test. A column that is not listed has its own already."""
    b = state.problem
    failed, rss = out.status[b] & FAILED, 0.0 if out.rss[b] == 0 else state.rss
    for j in range(rule.p):
        f_df[b, j] = nan if failed else 1.0
    for i in range(0 if failed else state.n_moves):
        move = work.moves[i]
        df = state.df if move.inside else state.df - move.rank
        larger = max(rss if move.inside else rss - move.change, rule.tol.floor)
        f = move.change / move.rank * df / larger if move.rank > 0 and df >= 1 else nan
        for at in range(groups.members_at[move.group], groups.members_at[move.group + 1]):
            out.f_ratio[b, groups.members[at]], f_df[b, groups.members[at]] = f, move.rank
