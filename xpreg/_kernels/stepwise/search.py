"""The portable kernel: the definition of stepwise selection, in array API calls alone.

Sweeping a symmetric matrix A on pivot k, with d = a_kk, is the rank-one update ::

    A - u u' / d,    u = row k of A, but for u_k = d - sign(d)

in every entry but a_kk, which becomes -1 / d. A choice needs only A's diagonal and the response's
row, so only those are kept up to date. The updates themselves are *deferred*: they pile up in a
`History`, from which the one row that the next sweep needs is rebuilt. A step then costs
O(p * steps) in place of O(p^2).

`choose` and `step` take turns to move a whole batch in lockstep; `step` uses up the state that it
is given. A driver owns the loop and the history's storage: `eager` in Python, and the JAX backend
in ``lax.while_loop``.

Where `Search.direct` holds, the code for a rare event (a tie, a refusal, a fault) is skipped if one
look at the whole batch rules that event out. The result is the same either way.
"""

from typing import NamedTuple

from ..._arrays import Array, device, namespace
from ..._status import COLLINEAR, FAILED, NONFINITE, NOT_COVARIANCE, STEP_LIMIT
from ..problem.cells import Cells, DirectCells
from ..problem.formulas import worthwhile
from ..problem.problems import Outcome, Problems
from ..problem.rule import FORCED, REPLAYED, STARTING, Rule
from ..problem.scaling import Standardised, Swept, conclude, flag, settle, standardise


class Search(NamedTuple):
    """What does not change during a search."""

    problems: Problems
    before: Standardised
    rule: Rule
    direct: bool  # The arrays are NumPy's: free to look at, and to assign to by index.
    floor: Array  # (): `Tolerances.floor`, since not every library's `maximum` takes a number

    @classmethod
    def of(cls, problems: Problems, rule: Rule, direct: bool = False) -> "Search":
        before = standardise(problems, rule, direct)
        xp, like = namespace(before.spread), before.spread
        floor = xp.full((), rule.tol.floor, dtype=like.dtype, device=device(like))
        return cls(problems, before, rule, direct, floor)

    def cells(self, k: Array, count: int) -> Cells:
        return (DirectCells if self.direct else Cells)(k, count, self.rule.p)


class History(NamedTuple):
    """The m sweeps so far. One that did not happen, for some problem, has a weight of zero."""

    rows: Array  # (m, B, p): u
    weights: Array  # (m, B): 1 / d
    pivots: Array  # (m, B): k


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
    untried: Array | None  # (B, p): not refused since the last drop; None before any refusal
    queue: Array | None  # (B, p) int8: the priority of a column that waits to enter, or 0
    just_added: Array  # (B,)
    n_steps: Array  # (B,)
    status: Array  # (B,)
    path_move: Array | None  # (B, max_steps)
    path_f: Array | None
    path_rss: Array | None
    # The next move. A problem that has none keeps its last pivot, whose row is known to be sound.
    moving: Array  # (B,)
    pivot: Array  # (B,)


def begin(search: Search) -> State:
    """Empty models."""
    problems, before, rule, direct, _ = search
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
    path_move, path_f = empty_path(before, rule)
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
        untried=None if direct else xp.ones_like(before.usable),
        queue=queue,
        just_added=no,
        n_steps=xp.zeros_like(before.status),
        status=before.status,
        path_move=path_move,
        path_f=path_f,
        path_rss=path_f,
        moving=~no,
        pivot=xp.zeros_like(place),
    )


def empty_path(before: Standardised, rule: Rule) -> tuple[Array | None, Array | None]:
    """The padding of a path: zeros for its moves and NaN for its numbers, if the rule traces."""
    if not rule.trace:
        return None, None
    xp = namespace(before.spread)
    shape = (before.spread.shape[0], rule.max_steps)
    return (
        xp.broadcast_to(xp.zeros_like(before.status)[:, None], shape),
        xp.broadcast_to(xp.full_like(before.spread, xp.nan)[:, None], shape),
    )


def deferred(history: History, pivot: Array) -> Array:
    """What the sweeps in `history` take away from row `pivot` of each matrix, (B, p)."""
    xp = namespace(pivot)
    m, count, p = history.rows.shape
    flat = Cells(pivot, count, p).flat
    factors = xp.take(xp.reshape(history.rows, (m, count * p)), flat, axis=1) * history.weights
    return (factors.T[:, None, :] @ xp.permute_dims(history.rows, (1, 0, 2)))[:, 0, :]


def step(state: State, correction: Array | None, search: Search) -> tuple[State, Array, Array]:
    """Make the move that `choose` has set for each problem.

    `correction` is ``deferred(history, state.pivot)``, or None while there is no history. Returns
    the new state, and the row and the weight that the driver must append to the history.
    """
    xp, rule, moving = namespace(state.rss), search.rule, state.moving
    pivot = search.cells(state.pivot, moving.shape[0])
    d, v = pivot.get(state.diagonal), pivot.get(state.response)
    priority = None if state.queue is None else pivot.get(state.queue)
    dropping = moving & (d < 0)

    row = search.problems.source.row(state.design, state.pivot, rule.p) * state.scale
    row *= pivot.get(state.scale)[:, None]
    if correction is not None:
        row -= correction
    if state.usable is not None:
        row = xp.where(state.usable & moving[:, None], row, 0.0)
    row = pivot.set(row, d - xp.sign(d))

    swept, weight = moving, xp.where(moving, 1 / d, 0.0)
    status, untried = state.status, state.untried
    diagonal = row * -weight[:, None]
    diagonal *= row
    diagonal += state.diagonal
    # Clarke's test: no variance inflation factor in the model may pass 1 / tol.
    lowest = -1 / rule.tol.collinear
    if not (search.direct and xp.min(diagonal) >= lowest):
        refused = xp.any(state.selected & (diagonal < lowest), axis=-1) & moving & ~dropping
        if priority is not None:
            refused &= priority != REPLAYED
            status = flag(status, refused & (priority > 0), COLLINEAR)
        swept, weight = moving & ~refused, xp.where(refused, 0.0, weight)
        diagonal = xp.where(refused[:, None], state.diagonal + 0 * row, diagonal)  # NaNs stay.
        untried = xp.ones_like(state.selected) if untried is None else untried
        untried = pivot.set(untried, pivot.get(untried) & ~refused)
    if untried is not None:
        untried |= dropping[:, None]

    slope, response = v * weight, state.response
    response -= row * slope[:, None]
    counted = swept if priority is None else swept & (priority == 0)
    after = state._replace(
        selected=pivot.set(state.selected, pivot.get(state.selected) ^ swept),
        diagonal=pivot.set(diagonal, xp.where(swept, -weight, d)),
        response=pivot.set(response, xp.where(swept, v * xp.abs(weight), v)),
        rss=state.rss - v * slope,
        size=state.size + xp.sign(weight),
        untried=untried,
        queue=None if priority is None else pivot.set(state.queue, xp.zeros_like(priority)),
        just_added=xp.where(counted, ~dropping, state.just_added),
        n_steps=state.n_steps + xp.astype(counted, xp.int32),
        status=status,
    )
    if rule.trace:
        after = _record(state, after, xp.abs(v * slope), counted, search)
    return after, row, weight


def _record(state: State, after: State, change: Array, counted: Array, search: Search) -> State:
    """Append the move between two states to the paths of the problems for which it `counted`."""
    xp, k, rule, floor = namespace(change), state.pivot, search.rule, search.floor
    df = state.dof - xp.maximum(state.size, after.size)
    f = change * df / xp.maximum(xp.minimum(state.rss, after.rss), floor)
    move = xp.astype(xp.where(after.just_added, k + 1, -1 - k), xp.int32)
    now = xp.arange(rule.max_steps, dtype=xp.int32, device=device(k)) == state.n_steps[:, None]
    now &= counted[:, None]
    rss = xp.where(after.rss > floor, after.rss, 0.0)
    return after._replace(
        path_move=xp.where(now, move[:, None], state.path_move),
        path_f=xp.where(now, f[:, None], state.path_f),
        path_rss=xp.where(now, rss[:, None], state.path_rss),
    )


def choose(state: State, pivots: Array | None, search: Search) -> State:
    """Decide whether each problem moves again, and on which pivot.

    `pivots` (m, B) include every column that is in a model; None stands for all columns.
    """
    xp, rule, direct = namespace(state.rss), search.rule, search.direct
    tol, status, queue, (count, p) = rule.tol, state.status, state.queue, state.diagonal.shape
    # The fall in RSS if a column moves: positive for an add, and negative for a drop.
    change = xp.square(state.response)
    change /= state.diagonal

    gains, independent = change, state.diagonal > tol.collinear
    ordinary = (
        direct
        and xp.count_nonzero(independent) + int(xp.sum(state.size, dtype=xp.float64)) == count * p
    )
    if not (ordinary and state.untried is None):
        candidates = independent if state.untried is None else independent & state.untried
        gains = xp.where(candidates, change, -1.0)
    best = xp.argmax(gains, axis=-1)
    gain = search.cells(best, count).get(gains)
    if rule.checked and not (ordinary and xp.min(state.rss) >= -tol.indefinite):
        negative = xp.any((state.diagonal < -tol.indefinite) & ~state.selected, axis=-1)
        negative |= state.rss < -tol.indefinite
        status = flag(_flag_nonfinite(status, state.diagonal), negative, NOT_COVARIANCE)

    if pivots is None or pivots.shape[0] > p:
        pivots = xp.arange(p, device=device(change))[:, None]
    members = search.cells(pivots, count)
    droppable = members.get(state.selected)
    if state.free is not None:
        droppable &= members.get(state.free)
    losses = xp.where(droppable, -members.get(change), xp.inf)
    loss = xp.min(losses, axis=0)

    add, drop = _worthwhile(state, gain, loss, search)
    moving = add | drop

    # Of the columns that tie with the best, the first.
    tied = gains >= xp.where(add, gain * (1 - tol.tie) - tol.noise, xp.inf)[:, None]
    if not (direct and xp.count_nonzero(tied) == xp.count_nonzero(add)):
        best = xp.argmax(xp.astype(tied & ~state.selected, xp.int8), axis=-1)
    pivot = xp.where(add, best, state.pivot)
    if not direct or xp.count_nonzero(drop):
        tied = losses <= loss * (1 + tol.tie) + tol.noise
        pivot = xp.where(drop, xp.min(xp.where(tied, pivots, p - 1), axis=0), pivot)

    spent = moving & (state.n_steps >= rule.max_steps)
    if queue is not None:
        room = (state.dof - state.size >= 2) & (state.size < rule.max_size)
        viable = (queue == REPLAYED) | (independent & room[:, None])
        status = flag(status, xp.any((queue > 0) & ~viable, axis=-1), COLLINEAR)
        queue = queue * xp.astype(viable, xp.int8)
        head = xp.argmax(queue, axis=-1)
        waiting = search.cells(head, count).get(queue) > 0
        moving, pivot = moving | waiting, xp.where(waiting, head, pivot)
        spent &= ~waiting
    if not direct or xp.count_nonzero(spent):
        status, moving = flag(status, spent, STEP_LIMIT), moving & ~spent
        pivot = xp.where(spent, state.pivot, pivot)
    moving &= status & FAILED == 0
    return state._replace(queue=queue, status=status, moving=moving, pivot=pivot)


def _worthwhile(state: State, gain: Array, loss: Array, search: Search) -> tuple[Array, Array]:
    """Whether the best add is to be made, and whether the best drop is."""
    xp, tables = namespace(gain), search.problems.thresholds
    now = larger = state.offset
    if tables.stride:
        now = now + xp.astype(state.size, now.dtype)
        larger = now + 1
    model = state.rss, state.dof - state.size, state.size, state.just_added
    limits = tables.enter[larger], tables.remove[now]
    return worthwhile(
        search.rule, gain, loss, model, limits, lambda rss, _: xp.maximum(rss, search.floor)
    )


def audit(state: State, history: History | None, search: Search) -> tuple[Array, Array | None]:
    """All that is still needed of a history: the status it leads to, and the mean's leverage.

    Its rows are read only if there are means.
    """
    xp, (problems, before, rule, direct, _) = namespace(state.rss), search
    status, leverage = state.status, None if before.centre is None else xp.zeros_like(state.rss)
    if not (direct and xp.isfinite(xp.sum(state.diagonal))):
        status = _flag_nonfinite(status, state.diagonal)
    if history is None or not (rule.checked or before.centre is not None):
        return status, leverage

    # The correlations among the pivots, (m, m, B). A sweep that did not happen has no say.
    happened = history.weights != 0
    block = problems.source.among(state.design, history.pivots)
    if before.centre is None and direct and xp.all(block == xp.permute_dims(block, (1, 0, 2))):
        return status, leverage
    cells = search.cells(history.pivots, status.shape[0])
    scale = cells.get(state.scale)
    block = xp.where(happened[:, None, :] & happened, block * scale[:, None, :] * scale, 0.0)
    if rule.checked:
        skew = block - xp.permute_dims(block, (1, 0, 2)) > rule.tol.asymmetry
        status = flag(status, xp.any(skew, axis=(0, 1)), NOT_COVARIANCE)
    if before.centre is not None:
        # In the model's columns, R - sum(u u' / d) is 2 I - inv(R). Adds count a column once and
        # drops take it away again, so the pivots net out to those columns.
        z = xp.where(state.selected, xp.take(before.centre, state.place, axis=0), 0.0)
        along = xp.where(happened, xp.vecdot(history.rows, z), 0.0)
        net = cells.get(z) * xp.sign(history.weights)
        terms = along * along * history.weights - net * xp.sum(block * net, axis=1)
        leverage = xp.sum(terms, axis=0) + 2 * xp.vecdot(z, z)
    return status, leverage


def restart(state: State, search: Search) -> State:
    """Let go of a full history, after its `audit`: queue each model to enter anew."""
    xp = namespace(state.rss)
    queue = xp.zeros_like(state.selected, dtype=xp.int8) if state.queue is None else state.queue
    return state._replace(
        selected=xp.zeros_like(state.selected),
        diagonal=xp.astype(state.scale > 0, state.rss.dtype),
        response=xp.take(_correlation(search), state.place, axis=0),
        rss=xp.ones_like(state.rss),
        size=xp.zeros_like(state.size),
        queue=xp.where(state.selected, REPLAYED, queue),
    )


def _correlation(search: Search) -> Array:
    """The correlations with the response once more, since the first step used up the first copy."""
    problems, before = search.problems, search.before
    xy = namespace(before.scale).where(before.usable, problems.xy, 0.0)
    return xy * (before.scale / before.spread[:, None])


def retire(state: State, leverage: Array | None) -> tuple[Swept, Array]:
    """What is kept of finished searches after their `audit`: the models, and `State.untried`."""
    swept = Swept(
        selected=state.selected,
        diagonal=state.diagonal,
        response=state.response,
        rss=state.rss,
        df=state.dof - state.size,
        leverage=leverage,
        n_steps=state.n_steps,
        status=state.status,
        path_move=state.path_move,
        path_f=state.path_f,
        path_rss=state.path_rss,
    )
    if state.untried is None:
        return swept, namespace(state.rss).ones_like(state.selected)
    return swept, state.untried


def finish(swept: Swept, untried: Array, search: Search) -> Outcome:
    """The outcome of searches that are back in their first order."""
    xp, (problems, before, rule, direct, _) = namespace(swept.rss), search
    tol, inside = rule.tol, swept.selected
    square = xp.square(swept.response)
    if rule.checked:  # No column may explain more than is left to explain.
        bound = swept.diagonal + tol.indefinite
        bound *= (swept.rss + tol.indefinite)[:, None]
        excess = (square > bound) & ~inside
        if not direct or xp.any(excess):
            status = flag(swept.status, xp.any(excess, axis=-1), NOT_COVARIANCE)
            swept = swept._replace(status=status)
    swept = settle(swept, rule)

    change = square / xp.abs(swept.diagonal)
    outside = xp.astype(~inside, change.dtype)
    f_ratio = swept.df[:, None] - outside
    f_ratio *= change
    outside *= change
    f_ratio /= xp.maximum(swept.rss[:, None] - outside, search.floor)
    defined = inside | (untried & (swept.diagonal > tol.collinear) & (swept.df >= 2)[:, None])
    if not (direct and xp.all(defined)):
        f_ratio = xp.where(defined, f_ratio, xp.nan)
    return conclude(problems, before, swept, f_ratio, rule, direct)


def _flag_nonfinite(status: Array, diagonal: Array) -> Array:
    """A NaN or an infinity in any row that was read has ended up on the diagonal."""
    xp = namespace(status)
    return flag(status, ~xp.all(xp.isfinite(diagonal), axis=-1), NONFINITE)
