"""The definition of stepwise selection: which column moves next, and what a move leaves behind.

A choice needs only two vectors of the matrix that has been swept on the model's columns: its
diagonal, and the response's row. `search` keeps them up to date by sweeps, and `rotation` by QR.
Either way, `choose` and a step take turns to move a whole batch in lockstep.
"""

from typing import NamedTuple

from ..._arrays import Array, device, maximum, namespace
from ..._status import COLLINEAR, FAILED, INCONSISTENT, NONFINITE, NOT_COVARIANCE, STEP_LIMIT
from ..problem import formulas
from ..problem.problems import Outcome, Problems
from ..problem.rule import FORCED, REPLAYED, STARTING, Rule
from ..problem.scaling import Path, Standardised, Swept, flag, to_original_units
from ..problem.shortcuts import Cells, surely


class Search(NamedTuple):
    """What does not change during a search."""

    problems: Problems
    before: Standardised
    rule: Rule


class State(NamedTuple):
    """The searches in progress. The batch axis leads every array, so a driver can subset it."""

    # Constants.
    place: Array  # (B,): the problem's index in its `Problems`
    design: Array  # (B,)
    offset: Array  # (B,): into the thresholds
    dof: Array  # (B,): the residual df of the empty model
    scale: Array  # (B, p)
    free: Array | None  # (B, p): not forced
    usable: Array | None  # (B, p). None promises that all are, and that each problem has a move.
    # The model.
    selected: Array  # (B, p)
    diagonal: Array  # (B, p)
    response: Array  # (B, p)
    rss: Array  # (B,)
    size: Array  # (B,) floats
    # The search.
    untried: Array  # (B, p): not refused since the last drop. None promises that all are.
    queue: Array | None  # (B, p) int8: the priority of a column that waits to enter, or 0
    just_added: Array  # (B,)
    n_steps: Array  # (B,)
    status: Array  # (B,)
    path: Path | None
    # The next move. A problem that has none keeps its last pivot, whose row is known to be sound.
    moving: Array  # (B,)
    pivot: Array  # (B,)

    def cells(self, k: Array) -> Cells:
        return Cells(k, *self.diagonal.shape)


def begin(search: Search) -> State:
    """Empty models, with the forced and the starting columns in the queue."""
    problems, before, rule = search
    xp = namespace(before.scale)
    queue = None
    if problems.start is not None or problems.force is not None:
        queue = xp.zeros_like(before.usable, dtype=xp.int8)
        if problems.start is not None:
            queue = xp.where(problems.start & before.usable, STARTING, queue)
        if problems.force is not None:
            queue = xp.where(problems.force, FORCED, queue)
    place = xp.arange(before.scale.shape[0], device=device(before.scale))
    no = xp.zeros_like(before.spread, dtype=xp.bool)
    return State(
        place=place,
        design=problems.design,
        offset=problems.thresholds.offset,
        dof=problems.n - int(rule.intercept),
        scale=before.scale,
        free=None if problems.force is None else ~problems.force,
        usable=before.usable,
        selected=xp.zeros_like(before.usable),
        diagonal=xp.astype(before.usable, before.scale.dtype),
        response=before.correlation,
        rss=xp.ones_like(before.spread),
        size=xp.zeros_like(before.spread),
        untried=xp.ones_like(before.usable),
        queue=queue,
        just_added=no,
        n_steps=xp.zeros_like(before.status),
        status=before.status,
        path=Path.empty(before, rule),
        moving=~no,
        pivot=xp.zeros_like(place),
    )


def choose(state: State, members: Array | None, search: Search) -> State:
    """Decide whether each problem moves again, and on which pivot.

    `members` (m, B) include every column that is in a model; None stands for all columns.
    """
    xp, rule = namespace(state.rss), search.rule
    # The fall in RSS if a column moves: positive for an add, and negative for a drop.
    change = xp.square(state.response)
    change /= state.diagonal
    independent = state.diagonal > rule.tol.collinear
    if rule.lenient:
        state, independent = _pass_over_inconsistent(state, independent, rule)
    ordinary = surely(change, lambda: _none_is_collinear(state, independent))
    if rule.untrusted_matrix and not rule.lenient:
        state = _check_signs(state, ordinary, rule)

    adds = _adds(state, change, None if ordinary and state.untried is None else independent)
    drops = _drops(state, change, members)
    add, drop = _worthwhile(state, adds.gain, drops.loss, search)
    pivot = xp.where(add, _first_to_tie(state, adds, add, rule), state.pivot)
    if not surely(drop, lambda: not xp.any(drop)):
        tied = -drops.losses >= formulas.tie_with(rule, -drops.loss)
        pivot = xp.where(drop, xp.min(xp.where(tied, drops.columns, rule.p - 1), axis=0), pivot)

    state, waiting, head = _next_in_queue(state, independent, rule)
    if rule.on_refusal and not ordinary:
        missed = _barred_column_would_enter(state, adds.gain, drops.loss, search)
        missed = missed if waiting is None else missed & ~waiting
        state = state._replace(status=flag(state.status, missed, rule.on_refusal))
    if waiting is None:
        state, moving, pivot = _within_step_limit(state, add | drop, pivot, rule)
    else:  # A column from the queue goes first, and takes no step.
        state, moving, pivot = _within_step_limit(state, (add | drop) & ~waiting, pivot, rule)
        moving, pivot = moving | waiting, xp.where(waiting, head, pivot)
    return state._replace(moving=moving & (state.status & FAILED == 0), pivot=pivot)


def _none_is_collinear(state: State, independent: Array) -> bool:
    xp = namespace(independent)
    in_models = int(xp.sum(state.size, dtype=xp.float64))
    return xp.count_nonzero(independent) + in_models == independent.size


def _pass_over_inconsistent(state: State, independent: Array, rule: Rule) -> tuple[State, Array]:
    xp, rss = namespace(independent), state.rss[:, None]
    wrong = formulas.is_inconsistent(rule, state.diagonal, state.response, rss) & ~state.selected
    status = flag(check_finite(state), xp.any(wrong, axis=-1), INCONSISTENT)
    return state._replace(status=status), independent & ~wrong


def _check_signs(state: State, ordinary: bool, rule: Rule) -> State:
    """Fail the problems in which a residual variance has gone negative."""
    xp, lowest = namespace(state.rss), -rule.tol.indefinite
    if ordinary and xp.min(state.rss) >= lowest:
        return state
    negative = xp.any((state.diagonal < lowest) & ~state.selected, axis=-1) | (state.rss < lowest)
    return state._replace(status=flag(check_finite(state), negative, NOT_COVARIANCE))


def check_finite(state: State) -> Array:
    """The status, given that a NaN or an infinity in any row that was read is on the diagonal."""
    xp = namespace(state.rss)
    if surely(state.rss, lambda: xp.isfinite(xp.sum(state.diagonal))):
        return state.status
    return flag(state.status, ~xp.all(xp.isfinite(state.diagonal), axis=-1), NONFINITE)


class _Adds(NamedTuple):
    gains: Array  # (B, p): negative for a column that cannot enter
    best: Array  # (B,)
    gain: Array  # (B,)


def _adds(state: State, change: Array, independent: Array | None) -> _Adds:
    """What each add gains. `independent` is None if every column outside a model can enter."""
    xp = namespace(change)
    if independent is not None:
        candidates = independent if state.untried is None else independent & state.untried
        change = xp.where(candidates, change, -1.0)
    best = xp.argmax(change, axis=-1)
    return _Adds(change, best, state.cells(best).get(change))


class _Drops(NamedTuple):
    columns: Array  # (m, B) or (m, 1)
    losses: Array  # (m, B): infinite for a column that cannot leave
    loss: Array  # (B,): the least


def _drops(state: State, change: Array, members: Array | None) -> _Drops:
    """What each drop loses."""
    xp, p = namespace(change), change.shape[1]
    if members is None or members.shape[0] > p:
        members = xp.arange(p, device=device(change))[:, None]
    cells = state.cells(members)
    droppable = cells.get(state.selected)
    if state.free is not None:
        droppable &= cells.get(state.free)
    losses = xp.where(droppable, -cells.get(change), xp.inf)
    return _Drops(members, losses, xp.min(losses, axis=0))


def _worthwhile(state: State, gain: Array, loss: Array, search: Search) -> tuple[Array, Array]:
    """Whether the best add is to be made, and whether the best drop is."""
    xp, tables = namespace(gain), search.problems.thresholds
    now = larger = state.offset
    if tables.stride:
        now = now + xp.astype(state.size, now.dtype)
        larger = now + 1
    model = state.rss, state.dof - state.size, state.size, state.just_added
    limits = tables.enter[larger], tables.remove[now]
    return formulas.worthwhile(search.rule, gain, loss, model, limits, maximum)


def _first_to_tie(state: State, adds: _Adds, add: Array, rule: Rule) -> Array:
    """Of the columns that tie with the best add, the first."""
    xp = namespace(add)
    # An infinite gain, which only a corrupt matrix gives, has no ties.
    least = xp.where(add & (adds.gain < xp.inf), formulas.tie_with(rule, adds.gain), xp.inf)
    tied = adds.gains >= least[:, None]
    if surely(add, lambda: xp.count_nonzero(tied) == xp.count_nonzero(add)):
        return adds.best
    return xp.argmax(xp.astype(tied & ~state.selected, xp.int8), axis=-1)


def _next_in_queue(state: State, independent: Array, rule: Rule) -> tuple[State, Array, Array]:
    """Strike off the columns that cannot enter. Returns who has one waiting, and its pivot."""
    xp = namespace(independent)
    if state.queue is None:
        return state, None, None
    room = ((state.dof - state.size >= 2) & (state.size < rule.max_size))[:, None]
    left_out = (state.queue > 0) & (state.queue != REPLAYED) & ~(independent & room)
    if not surely(room, lambda: not xp.any(left_out)):
        barred = left_out & room & formulas.stands_clear(rule, state.diagonal, state.response)
        status = flag(state.status, xp.any(left_out, axis=-1), COLLINEAR)
        status = flag(status, xp.any(barred, axis=-1), rule.on_refusal)
        state = state._replace(status=status, queue=xp.where(left_out, 0, state.queue))
    head = xp.argmax(state.queue, axis=-1)
    return state, state.cells(head).get(state.queue) > 0, head


def _barred_column_would_enter(state: State, gain: Array, loss: Array, search: Search) -> Array:
    """Whether the next move might have been the add of a column that `tol` bars."""
    xp, rule = namespace(gain), search.rule
    barred = formulas.stands_clear(rule, state.diagonal, state.response)
    barred &= (state.diagonal <= rule.tol.collinear) & ~state.selected
    if surely(gain, lambda: not xp.any(barred)):
        return xp.zeros_like(state.moving)
    hidden = formulas.hidden_gain(rule, state.diagonal, state.response, maximum)
    hidden = xp.max(xp.where(barred, hidden, -1.0), axis=-1)
    return (hidden > gain) & _worthwhile(state, hidden, loss, search)[0]


def _within_step_limit(
    state: State, moving: Array, pivot: Array, rule: Rule
) -> tuple[State, Array, Array]:
    """Call off the moves of the problems that have no step left."""
    xp = namespace(moving)
    if surely(moving, lambda: state.n_steps.max() < rule.max_steps):
        return state, moving, pivot
    spent = moving & (state.n_steps >= rule.max_steps)
    state = state._replace(status=flag(state.status, spent, STEP_LIMIT))
    return state, moving & ~spent, xp.where(spent, state.pivot, pivot)


def clarkes_test(state: State, diagonal: Array, rule: Rule) -> tuple[State, Array | None]:
    """Refuse each add that would take a variance inflation factor in its model past 1 / tol.

    The `diagonal` is as it would be after the move. Returns which were refused, or None if none.
    """
    xp, lowest = namespace(diagonal), -1 / rule.tol.collinear
    if surely(diagonal, lambda: xp.min(diagonal) >= lowest):
        return state, None
    pivot, status = state.cells(state.pivot), state.status
    adding = state.moving & ~pivot.get(state.selected)
    refused = adding & xp.any(state.selected & (diagonal < lowest), axis=-1)
    if state.queue is not None:
        priority = pivot.get(state.queue)
        refused &= priority != REPLAYED
        status = flag(status, refused & (priority > 0), COLLINEAR)
    untried = xp.ones_like(state.selected) if state.untried is None else state.untried
    untried = pivot.set(untried, pivot.get(untried) & ~refused)
    return state._replace(untried=untried, status=flag(status, refused, rule.on_refusal)), refused


def after_move(
    state: State, moved: Array, change: Array, model: tuple[Array, Array, Array], rule: Rule
) -> State:
    """The state once the problems that `moved` have done so, and their RSS has changed that much.

    The `model` is the new diagonal, response and RSS. This uses up the state that it is given.
    """
    xp, pivot, (diagonal, response, rss) = namespace(moved), state.cells(state.pivot), model
    was_inside = pivot.get(state.selected)
    dropped = moved & was_inside
    added = moved ^ dropped
    counted, queue = moved, state.queue
    if queue is not None:  # A column from the queue takes no step.
        priority = pivot.get(queue)
        counted, queue = moved & (priority == 0), pivot.set(queue, xp.zeros_like(priority))
    size = state.size + xp.where(dropped, -1.0, xp.astype(added, rss.dtype))

    path = state.path
    if path is not None:
        df, floor = state.dof - xp.maximum(state.size, size), rule.tol.floor
        entry = Path(
            move=xp.astype(xp.where(added, state.pivot + 1, -1 - state.pivot), xp.int32),
            f=xp.abs(change) * df / maximum(xp.minimum(state.rss, rss), floor),
            rss=xp.where(rss > floor, rss, 0.0),
        )
        path = path.append(entry, state.n_steps, counted)
    return state._replace(
        selected=pivot.set(state.selected, was_inside ^ moved),
        diagonal=diagonal,
        response=response,
        rss=rss,
        size=size,
        untried=None if state.untried is None else state.untried | dropped[:, None],
        queue=queue,
        just_added=xp.where(counted, added, state.just_added),
        n_steps=state.n_steps + xp.astype(counted, xp.int32),
        path=path,
    )


def final_models(state: State, leverage: Array | None) -> tuple[Swept, Array]:
    """What is kept of finished searches: the models, and `State.untried`."""
    swept = Swept(
        selected=state.selected,
        diagonal=state.diagonal,
        response=state.response,
        rss=state.rss,
        df=state.dof - state.size,
        leverage=leverage,
        n_steps=state.n_steps,
        status=state.status,
        path=state.path,
    )
    if state.untried is None:
        return swept, namespace(state.rss).ones_like(state.selected)
    return swept, state.untried


def finish(swept: Swept, untried: Array, search: Search) -> Outcome:
    """The outcome of searches that are in their first order, and whose RSS has been judged."""
    xp, (problems, before, rule) = namespace(swept.rss), search
    outside = xp.astype(~swept.selected, swept.rss.dtype)
    model = swept.rss[:, None], swept.df[:, None]
    f_ratio = formulas.f_ratio(rule, swept.diagonal, swept.response, outside, model, maximum)
    can_enter = untried & (swept.diagonal > rule.tol.collinear) & (swept.df >= 2)[:, None]
    if rule.lenient:
        can_enter &= ~formulas.is_inconsistent(rule, swept.diagonal, swept.response, model[0])
    defined = swept.selected | can_enter
    if not surely(defined, lambda: xp.all(defined)):
        f_ratio = xp.where(defined, f_ratio, xp.nan)
    return to_original_units(problems, before, swept, f_ratio, rule)
