"""Stepwise selection among groups of columns, which enter and leave together.

A move's degrees of freedom are the change in rank, so it has to be tried before it can be judged.
Each step takes a `survey` of the moves of all groups, and then applies the chosen one to the
matrix: O(m p^2) for a group of m columns. Under a hierarchy, only some of the moves are open.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array, asarray_like, map_fields, maximum, namespace, take_rows
from ..._status import COLLINEAR, FAILED, INCONSISTENT, NONFINITE, NOT_COVARIANCE, STEP_LIMIT
from ..._tuning import IDLE_CELLS, IDLE_SHARE, TRACED_TRIALS
from ..problem.f_tail import log_f_tail
from ..problem.formulas import is_inconsistent, stands_clear, tie_with
from ..problem.loops import Loops
from ..problem.problems import Outcome, Problems
from ..problem.rule import FORCED, STARTING, Rule
from ..problem.scaling import (
    Path,
    Standardised,
    Swept,
    flag,
    judge_rss,
    standardise,
    to_original_units,
)
from ..problem.shortcuts import Cells, can_look, surely
from .group_formulas import decide, past_a_tie
from .grouping import Hierarchy, grouping
from .survey import Moves, Survey
from .trials import Model, SweptTrials, Trials, where_each


def workspace(rule: Rule, starts: bool, fixed_shapes: bool) -> int:
    """About how many floats the search of one problem holds at a time."""
    shapes = (band.columns.shape for band in grouping(rule.groups).bands)
    most = TRACED_TRIALS if fixed_shapes else rule.p
    return rule.p * (4 * rule.p + max(min(count, most) * (2 * w + 10) for count, w in shapes))


class State(NamedTuple):
    """The searches in progress."""

    model: Model
    moves: Moves
    moving: Array  # (B,)
    just_added: Array  # (B,)
    n_steps: Array  # (B,)
    status: Array  # (B,)
    path: Path | None


def solve(problems: Problems, rule: Rule, loops: Loops) -> Outcome:
    """Search all `problems` in lockstep, by sweeps."""
    before = standardise(problems, rule)
    trials = SweptTrials(labels(problems, rule), rule.tol.collinear, loops, rule)
    if loops.traced:
        trials.most_at_once = TRACED_TRIALS
    elif not can_look(before.scale):
        trials.patience = 0
    search = GroupSearch(problems, rule, trials)
    state = search.run(*_empty_models(problems, before, rule), before)
    return search.finish(state, judge_rss(search.final_models(state, before), rule), before)


def labels(problems: Problems, rule: Rule) -> Array:
    """Each column's group, (p,), beside the problems."""
    return asarray_like(grouping(rule.groups).label, problems.xy)


def correlations(problems: Problems, before: Standardised, rule: Rule) -> tuple[Array, Array]:
    """The matrices, and the status after a check of all their entries that are in use."""
    xp, usable, scale = namespace(before.scale), before.usable, before.scale
    matrix = problems.source.block(
        problems.design, xp.broadcast_to(_range(rule.p, scale), scale.shape)
    )
    matrix = matrix * scale[:, :, None] * scale[:, None, :]
    if not surely(usable, lambda: xp.all(usable)):
        matrix = xp.where(usable[:, :, None] & usable[:, None, :], matrix, 0.0)
    if not rule.untrusted_matrix:
        return matrix, before.status
    status = flag(before.status, ~xp.all(xp.isfinite(matrix), axis=(1, 2)), NONFINITE)
    skew = xp.any(matrix - matrix.mT > rule.tol.asymmetry, axis=(1, 2))
    return matrix, flag(status, skew, NOT_COVARIANCE)


def _range(count: int, like: Array) -> Array:
    return asarray_like(np.arange(count), like)


def _empty_models(problems: Problems, before: Standardised, rule: Rule) -> tuple[Model, Array]:
    """The models with no columns, and their status. A problem that has failed has zeros."""
    xp, scale, (matrix, status) = (
        namespace(before.scale),
        before.scale,
        correlations(problems, before, rule),
    )
    usable = before.usable & (status & FAILED == 0)[:, None]
    if not surely(usable, lambda: xp.all(status & FAILED == 0)):
        matrix = xp.where(usable[:, :, None], matrix, 0.0)
    model = Model(
        matrix=matrix,
        diagonal=xp.astype(usable, scale.dtype),
        response=xp.where(usable, before.correlation, 0.0),
        rss=xp.ones_like(before.spread),
        selected=xp.zeros_like(usable),
        arrival=xp.zeros_like(usable, dtype=xp.int32),
    )
    return model, status


class GroupSearch:
    """The steps of a search, around what stays the same throughout."""

    def __init__(self, problems: Problems, rule: Rule, trials: Trials) -> None:
        self.problems, self.rule, self.trials = problems, rule, trials
        self.xp, self.loops, self.label = trials.xp, trials.loops, trials.label
        self.survey, self.hierarchy = Survey(rule, trials), Hierarchy(rule, problems.xy)
        self.first = self.survey.first
        self.groups = trials.columns[: self.first.shape[0]]

    def run(self, model: Model, status: Array, before: Standardised) -> State:
        """Search from the empty `model`, until no problem has a move."""
        xp = self.xp
        if self.problems.force is not None or self.problems.start is not None:
            model, status = self._start(model, status, before.usable)
        zeros = xp.zeros_like(self._by_group(model.diagonal))
        no, path = zeros != 0, Path.empty(before, self.rule)
        moves, n_steps = Moves(no, zeros, zeros, no, no, no, no), xp.zeros_like(status)
        state = State(model, moves, status & FAILED == 0, no[:, 0], n_steps, status, path)
        if self.trials.patience is not None:
            return self._run_on_device(state)
        if can_look(status):
            return self._run_on_numpy(state)
        return self.loops.while_loop(lambda state: xp.any(state.moving), self._step, state)

    def _run_on_device(self, state: State) -> State:
        """Wait for the device once a step. One that leaves a doubt is taken again, for longer."""
        xp, progress = self.xp, 1
        while progress and not self.loops.stopped():
            state = self._step(state)
            doubtful = state.moving & xp.any(state.moves.doubtful, axis=-1)
            progress = int(xp.max(xp.astype(state.moving, xp.int8) + xp.astype(doubtful, xp.int8)))
            if progress == 2:
                self.trials.patience = 2 * (self.trials.patience or 1)
        return state

    def _run_on_numpy(self, state: State) -> State:
        """Set the problems that have finished aside, once they are many."""
        while state.moving.any() and not self.loops.stopped():
            idle = np.count_nonzero(~state.moving)
            if idle >= IDLE_SHARE * len(state.moving) and idle * self.rule.p**2 > IDLE_CELLS:
                return self._run_some(state, np.flatnonzero(state.moving))
            state = self._step(state)
        return state

    def _run_some(self, state: State, which: np.ndarray) -> State:
        def with_rows(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
            x = x.copy()
            x[which] = rows
            return x

        search = GroupSearch(self.problems.part(which), self.rule, self.trials)
        found = search._run_on_numpy(map_fields(lambda x: take_rows(x, which), state))
        return map_fields(with_rows, state, found)

    def _start(self, model: Model, status: Array, usable: Array) -> tuple[Model, Array]:
        """Add the forced groups and then the starting ones, and flag any column left out."""
        xp, start, force = self.xp, self.problems.start, self.problems.force
        priority = wanted = xp.zeros_like(model.arrival)
        if start is not None:
            priority = xp.where(start, STARTING, priority)
            wanted = xp.where(usable, priority, wanted)
        if force is not None:
            priority, wanted = xp.where(force, FORCED, priority), xp.where(force, FORCED, wanted)

        def add_next(carry: tuple[Model, Array, Array]) -> tuple[Model, Array, Array]:
            model, status, queue = carry
            turn = xp.argmax(xp.where(self.hierarchy.containing(queue > 0), 0, queue), axis=-1)
            hot, outside = self.groups == turn[:, None], self._by_group(model.arrival) == 0
            ready = hot & (queue > 0) & ~self.hierarchy.containing(outside)
            group = xp.where(xp.any(ready, axis=-1), turn, -1)
            after, made = self._move(model, group, xp.any(ready & kept, axis=-1))
            refused = self._any_clear(after, (self.label == group[:, None]) & ~after.selected)
            status = flag(status, refused & made & (self._df(model) >= 2), self.rule.on_refusal)
            return after, status, xp.where(hot, 0, queue)

        kept, carry = self.kept_without_rank(), (model, status, self._by_group(priority))
        model, status, _ = self.loops.while_loop(lambda x: xp.any(x[2] > 0), add_next, carry)
        return model, flag(status, xp.any((wanted > 0) & ~model.selected, axis=-1), COLLINEAR)

    def kept_without_rank(self) -> Array:
        """The groups that can start in the model with no column of their own, (B, G).

        They are those that another contains: it would be barred without them.
        """
        allowed = self.xp.ones_like(self._by_group(self.problems.xy), dtype=self.xp.bool)
        if self.problems.exclude is not None:
            allowed = ~self._by_group(self.problems.exclude)
        return allowed & self.hierarchy.contained_in(allowed)

    def _any_clear(self, model: Model, columns: Array) -> Array:
        """Whether any of these `columns` is more than a combination of those in the model."""
        return self.xp.any(
            columns & stands_clear(self.rule, model.diagonal, model.response), axis=-1
        )

    def _step(self, state: State) -> State:
        """Try every move, and make each problem's best if it is good enough."""
        xp, rule, model = self.xp, self.rule, state.model
        moves = self.survey.moves(model, self._df(model))
        held = self.hierarchy.holds(moves.inside)
        status = self._check(model, moves._replace(barred=moves.barred & ~held), state.status)
        group, moving = self._choose(model, moves, held, state.just_added)
        again = xp.zeros_like(moving)
        if self.trials.patience is not None:
            again = xp.any(moves.doubtful, axis=-1) & state.moving
            status, moving = xp.where(again, state.status, status), moving & ~again
        spent = state.n_steps >= rule.max_steps
        status = flag(status, moving & spent, STEP_LIMIT)
        moving = moving & ~spent & (status & FAILED == 0)
        if surely(moving, lambda: not moving.any()):
            return state._replace(moves=moves, moving=again, status=status)

        after, path = self._move(model, xp.where(moving, group, -1))[0], state.path
        move = map_fields(Cells(group, *moves.inside.shape).get, moves)
        if path is not None:
            path = path.append(self._entry(group, move, model, after), state.n_steps, moving)
        just_added = xp.where(moving & (move.rank > 0), ~move.inside, state.just_added)
        n_steps = state.n_steps + xp.astype(moving, xp.int32)
        return State(after, moves, moving | again, just_added, n_steps, status, path)

    def _check(self, model: Model, moves: Moves, status: Array) -> Array:
        """Flag a matrix that is indefinite, and a column that matters but that `tol` bars."""
        xp, rule, lowest = self.xp, self.rule, -self.rule.tol.indefinite
        if rule.lenient:
            wrong = is_inconsistent(rule, model.diagonal, model.response, model.rss[:, None])
            wrong = xp.any(wrong & ~model.selected, axis=-1) | xp.any(moves.improper, axis=-1)
            status = flag(status, wrong, INCONSISTENT)
        elif rule.untrusted_matrix:
            negative = xp.any((model.diagonal < lowest) & ~model.selected, axis=-1)
            negative |= xp.any(moves.improper, axis=-1) | (model.rss < lowest)
            status = flag(status, negative, NOT_COVARIANCE)
        if rule.on_refusal:
            dormant = (model.arrival > 0) & ~model.selected
            barred = self._any_clear(model, dormant) | xp.any(moves.barred, axis=-1)
            status = flag(status, barred, rule.on_refusal)
        return status

    def _entry(self, group: Array, move: Moves, model: Model, after: Model) -> Path:
        """The path's record of each problem's `move`, (B,)."""
        xp, floor = self.xp, self.rule.tol.floor
        column = xp.astype(xp.take(self.first, group), xp.int32) + 1
        mse = maximum(xp.minimum(model.rss, after.rss), floor)
        mse /= xp.minimum(self._df(model), self._df(after))
        return Path(
            move=xp.where(move.inside, -column, column),
            f=xp.where(move.rank > 0, move.change / move.rank / mse, xp.nan),
            rss=xp.where(after.rss > floor, after.rss, 0.0),
            df=move.rank,
        )

    def _choose(
        self, model: Model, moves: Moves, held: Array, just_added: Array
    ) -> tuple[Array, Array]:
        """Each problem's next group, and whether to move it. The hierarchy has `held` some."""
        xp, rule, tol = self.xp, self.rule, self.rule.tol
        size, df = self._size(model), self._df(model)
        free, excess = moves.inside & ~held, size > rule.max_features
        if self.problems.force is not None:
            free = free & ~self._by_group(self.problems.force)
        addable = ~moves.inside & (moves.change > tol.noise) & (model.rss > tol.floor)[:, None]
        addable &= ~held
        addable &= moves.rank <= xp.minimum(df - 1, rule.max_features - size)[:, None]
        droppable = free & (moves.rank > 0)

        merit, enter, remove = self._merit(model, moves)
        best, most = self._best(merit, moves.change, moves.rank, addable)
        worst, least = self._best(-merit, -moves.change, moves.rank, droppable)
        sides = (xp.any(addable, axis=-1), most), (xp.any(droppable, axis=-1), -least)
        add, drop = decide(rule, *sides, (enter, remove), (size, just_added))

        # A group with no degrees of freedom has no test. It leaves at once; the latest first.
        idle = free & ((moves.redundant & rule.backward) | (excess[:, None] & (moves.rank == 0)))
        latest = xp.argmax(xp.where(idle, self._by_group(model.arrival), 0), axis=-1)
        tidy = xp.any(idle, axis=-1)
        return xp.where(tidy, latest, xp.where(drop, worst, best)), tidy | drop | add

    def _merit(self, model: Model, moves: Moves) -> tuple[Array, Array, Array]:
        """How much each group deserves a place, (B, G), and the merits to enter and to stay."""
        xp, rule, inside = self.xp, self.rule, moves.inside
        sign = 1 - 2 * xp.astype(inside, model.rss.dtype)
        moves = moves._replace(change=past_a_tie(rule, moves.change, sign, xp.where))
        df = self._df(model)
        if rule.greedy:  # The criterion after a drop; and minus that, after an add.
            n, size = self.problems.n[:, None], self._size(model)[:, None]
            fit = n * xp.log1p(moves.change / self._larger(moves, model.rss, df)[0])
            penalty = self._penalty(n, size + sign * moves.rank)
            now = self._penalty(n, size)[:, 0]
            return fit - sign * penalty, -now, now

        limits = self.problems.thresholds
        enter, remove = (xp.take(x, limits.offset) for x in (limits.enter, limits.remove))
        f = self._f_ratio(moves, model.rss, df)
        if rule.criterion == "f":
            return f, enter, remove
        tail = self.loops.log_f_tail if self.trials.patience is None else log_f_tail
        log_p = tail(f, moves.rank, self._larger(moves, model.rss, df)[1])
        return -log_p, -xp.log(enter), -xp.log(remove)

    def _penalty(self, n: Array, size: Array) -> Array:
        xp, k = self.xp, size + int(self.rule.intercept)
        if self.rule.criterion == "aicc":
            return xp.where(n - k > 1, 2 * k * n / (n - k - 1), xp.inf)
        return k * (xp.log(n) if self.rule.criterion == "bic" else 2)

    def _best(self, score: Array, gain: Array, rank: Array, among: Array) -> tuple[Array, Array]:
        """The group with the highest score, and that score."""
        xp = self.xp
        score = xp.where(among, score, -xp.inf)
        top = Cells(xp.argmax(score, axis=-1), *score.shape)
        # Between groups of one rank the RSS decides, and of those that tie the first wins.
        gain = xp.where(among & (rank == top.get(rank)[:, None]), gain, -xp.inf)
        tied = gain >= tie_with(self.rule, xp.max(gain, axis=-1, keepdims=True))
        return xp.argmax(xp.astype(tied, xp.int8), axis=-1), top.get(score)

    def _move(self, model: Model, group: Array, keep: Array = None) -> tuple[Model, Array]:
        """Add or drop each problem's `group` (-1 for none). Returns also where there was room.

        A group that adds no rank stays out, unless the problem is to `keep` it.
        """
        xp = self.xp
        trial = self.trials.attempt(model, group[:, None], grouping(self.rule.groups).widest)
        room = xp.minimum(self._df(model) - 1, self.rule.max_size - self._size(model))
        made, own = trial.growth <= room, self.label == group[:, None]
        diagonal, response, rss, selected = where_each(
            made,
            (trial.diagonal, trial.response, trial.rss, trial.selected),
            (model.diagonal, model.response, model.rss, model.selected),
        )
        entered = xp.any(own & selected, axis=-1, keepdims=True)
        if keep is not None:
            entered |= (keep & made)[:, None]
        arrival = xp.where(entered, xp.max(model.arrival, axis=-1, keepdims=True) + 1, 0)
        matrix = self.trials.matrix_after(model, trial, made)
        arrival = xp.where(own, arrival, model.arrival)
        return Model(matrix, diagonal, response, rss, selected, arrival), made

    def final_models(self, state: State, before: Standardised) -> Swept:
        model, leverage = state.model, None
        if before.centre is not None:
            leverage = self.trials.leverage(
                model, self.xp.where(model.selected, before.centre, 0.0)
            )
        return Swept(
            selected=model.selected,
            diagonal=model.diagonal,
            response=model.response,
            rss=model.rss,
            df=self._df(model),
            leverage=leverage,
            n_steps=state.n_steps,
            status=state.status,
            path=state.path,
        )

    def finish(self, state: State, swept: Swept, before: Standardised) -> Outcome:
        """The outcome of searches whose last step moved nothing, and whose RSS has been judged."""
        xp = self.xp
        f_ratio = xp.take(self._f_ratio(state.moves, swept.rss, swept.df), self.label, axis=1)
        rank = xp.take(state.moves.rank, self.label, axis=1)
        outcome = to_original_units(self.problems, before, swept, f_ratio, self.rule)
        return outcome._replace(f_df=xp.where((swept.status & FAILED == 0)[:, None], rank, xp.nan))

    def _larger(self, moves: Moves, rss: Array, df: Array) -> tuple[Array, Array]:
        """The floored RSS and the residual df of the larger model of each move, (B, G)."""
        xp, floor = self.xp, self.rule.tol.floor
        rss = rss[:, None] - xp.where(moves.inside, 0.0, moves.change)
        df = df[:, None] - xp.where(moves.inside, 0.0, moves.rank)
        return maximum(rss, floor), df

    def _f_ratio(self, moves: Moves, rss: Array, df: Array) -> Array:
        rss, df = self._larger(moves, rss, df)
        f = moves.change / moves.rank * df / rss
        return self.xp.where((moves.rank > 0) & (df >= 1), f, self.xp.nan)

    def _size(self, model: Model) -> Array:
        return self.xp.sum(self.xp.astype(model.selected, model.rss.dtype), axis=-1)

    def _df(self, model: Model) -> Array:
        return self.problems.n - int(self.rule.intercept) - self._size(model)

    def _by_group(self, x: Array) -> Array:
        """From (B, p), where the columns of a group agree, to (B, G)."""
        return self.xp.take(x, self.first, axis=1)
