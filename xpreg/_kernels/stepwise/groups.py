"""Stepwise selection among groups of columns, which enter and leave together.

A move's degrees of freedom are the change in rank, so it has to be made before it can be judged.
Each step runs `trials` of the moves of all groups, and then applies the chosen one to the matrix:
O(m p^2) for groups of m columns. Under a hierarchy, only some of the moves are open.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, asarray_like, map_fields, maximum, namespace
from ..._status import COLLINEAR, FAILED, NONFINITE, NOT_COVARIANCE, STEP_LIMIT
from ..problem.formulas import hidden_gain, stands_clear, tie_with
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
from ..problem.shortcuts import Cells, surely
from .trials import Model, SweptTrials, Trial, Trials, where_each


class Grouping(NamedTuple):
    """G groups, numbered in the order of their first columns."""

    label: np.ndarray  # (p,): each column's group
    first: np.ndarray  # (G,): each group's first column
    bands: list[tuple[np.ndarray, int]]  # Groups of like size, and the largest size among them.
    place: np.ndarray  # (G,): where each group is, with the bands end to end


@lru_cache(maxsize=64)
def grouping(groups: tuple[int, ...]) -> Grouping:
    """Sort the groups into bands of 1, up to 4, up to 16, ... columns, to be tried together."""
    first, label, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    band = np.ceil(np.log2(sizes) / 2)
    members = [np.flatnonzero(band == b) for b in np.unique(band)]
    bands = [(which, int(sizes[which].max())) for which in members]
    return Grouping(label, first, bands, np.argsort(np.concatenate(members)))


@lru_cache(maxsize=8)
def containment(groups: tuple[int, ...], pairs: tuple[tuple[int, int], ...]) -> np.ndarray:
    """Whether each group contains each other, (G, G)."""
    label, first = grouping(groups)[:2]
    contains = np.zeros((len(first), len(first)), bool)
    contains[tuple(label[np.transpose(pairs)])] = True
    return contains


def workspace(rule: Rule, starts: bool, fixed_shapes: bool) -> int:
    """About how many floats the search of one problem holds at a time."""
    trial = max(len(which) * (2 * width + 10) for which, width in grouping(rule.groups).bands)
    return rule.p * (4 * rule.p + trial)


class Moves(NamedTuple):
    """What each group's move would do: a drop if it is in the model, and otherwise an add."""

    inside: Array  # (B, G)
    rank: Array  # (B, G): of the larger model, less that of the smaller
    change: Array  # (B, G): the RSS of the smaller model, less that of the larger
    redundant: Array  # (B, G): the other groups in the model span it
    improper: Array  # (B, G): it would leave a negative variance
    barred: Array  # (B, G): `tol` would keep out one of its columns that matters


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
    search = GroupSearch(
        problems, rule, SweptTrials(labels(problems, rule), rule.tol.collinear, loops)
    )
    state = search.run(*_correlations(problems, before, rule), before)
    return search.finish(state, judge_rss(search.final_models(state, before), rule), before)


def labels(problems: Problems, rule: Rule) -> Array:
    """Each column's group, (p,), beside the problems."""
    return asarray_like(grouping(rule.groups).label, problems.xy)


def _correlations(problems: Problems, before: Standardised, rule: Rule) -> tuple[Model, Array]:
    """The empty models, and the status after a check of the whole matrix. A failure has zeros."""
    xp, usable, scale = namespace(before.scale), before.usable, before.scale
    columns = xp.broadcast_to(asarray_like(np.arange(rule.p), scale), usable.shape)
    matrix = problems.source.block(problems.design, columns) * scale[:, :, None] * scale[:, None, :]
    matrix = xp.where(usable[:, :, None] & usable[:, None, :], matrix, 0.0)
    status = flag(before.status, ~xp.all(xp.isfinite(matrix), axis=(1, 2)), NONFINITE)
    if rule.untrusted_matrix:
        skew = xp.any(matrix - matrix.mT > rule.tol.asymmetry, axis=(1, 2))
        status = flag(status, skew, NOT_COVARIANCE)
    usable = usable & (status & FAILED == 0)[:, None]
    model = Model(
        matrix=xp.where(usable[:, :, None], matrix, 0.0),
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
        _, first, bands, place = grouping(rule.groups)
        self.first, self.place = (asarray_like(x, problems.xy) for x in (first, place))
        self.bands = [(asarray_like(which, problems.xy), width) for which, width in bands]
        self.groups = trials.columns[: len(first)]
        self.contains = None
        if rule.hierarchy:
            contains = asarray_like(containment(rule.groups, rule.hierarchy), problems.xy)
            self.contains = self.xp.astype(contains, problems.xy.dtype)

    def run(self, model: Model, status: Array, before: Standardised) -> State:
        """Search from the empty `model`, until no problem has a move."""
        xp = self.xp
        if self.problems.force is not None or self.problems.start is not None:
            model, status = self._start(model, status, before.usable)
        zeros = xp.zeros_like(self._by_group(model.diagonal))
        no, path = zeros != 0, Path.empty(before, self.rule)
        moves, n_steps = Moves(no, zeros, zeros, no, no, no), xp.zeros_like(status)
        state = State(model, moves, status & FAILED == 0, no[:, 0], n_steps, status, path)
        return self.loops.while_loop(lambda state: xp.any(state.moving), self._step, state)

    def _start(self, model: Model, status: Array, usable: Array) -> tuple[Model, Array]:
        """Add the forced groups and then the starting ones, and flag any column left out."""
        xp, start, force = self.xp, self.problems.start, self.problems.force
        priority = wanted = xp.zeros_like(model.arrival)
        if start is not None:
            priority = xp.where(start, STARTING, priority)
            wanted = xp.where(usable, priority, wanted)
        if force is not None:
            priority, wanted = xp.where(force, FORCED, priority), xp.where(force, FORCED, wanted)

        def add_next(carry: tuple[Model, Array]) -> tuple[Model, Array]:
            model, queue = carry
            turn = xp.argmax(xp.where(self.containing(queue > 0), 0, queue), axis=-1)
            hot = self.groups == turn[:, None]
            ready = hot & (queue > 0) & ~self.containing(self._by_group(model.arrival) == 0)
            group = xp.where(xp.any(ready, axis=-1), turn, -1)
            return self._move(model, group, xp.any(ready & kept, axis=-1)), xp.where(hot, 0, queue)

        kept = self.kept_without_rank()
        carry = model, self._by_group(priority)
        model, _ = self.loops.while_loop(lambda carry: xp.any(carry[1] > 0), add_next, carry)
        left_out = (wanted > 0) & ~model.selected
        room = (self._df(model) >= 2) & (self._size(model) < self.rule.max_size)
        status = flag(status, xp.any(left_out, axis=-1), COLLINEAR)
        return model, flag(status, room & self._any_clear(model, left_out), self.rule.on_refusal)

    def kept_without_rank(self) -> Array:
        """The groups that can start in the model with no column of their own, (B, G).

        They are those that another contains: it would be barred without them.
        """
        allowed = self.xp.ones_like(self._by_group(self.problems.xy), dtype=self.xp.bool)
        if self.problems.exclude is not None:
            allowed = ~self._by_group(self.problems.exclude)
        return allowed & self.contained_in(allowed)

    def containing(self, groups: Array) -> Array:
        """The groups that contain any of these `groups`, (B, G)."""
        if self.contains is None:
            return self.xp.zeros_like(groups)
        return self.xp.astype(groups, self.contains.dtype) @ self.contains.mT > 0

    def contained_in(self, groups: Array) -> Array:
        """The groups that any of these `groups` contains, (B, G)."""
        if self.contains is None:
            return self.xp.zeros_like(groups)
        return self.xp.astype(groups, self.contains.dtype) @ self.contains > 0

    def _any_clear(self, model: Model, columns: Array) -> Array:
        """Whether any of these `columns` is more than a combination of those in the model."""
        return self.xp.any(
            columns & stands_clear(self.rule, model.diagonal, model.response), axis=-1
        )

    def _step(self, state: State) -> State:
        """Try every move, and make each problem's best if it is good enough."""
        xp, rule, model = self.xp, self.rule, state.model
        moves = self._survey(model)
        held = xp.where(
            moves.inside, self.contained_in(moves.inside), self.containing(~moves.inside)
        )
        status = self._check(model, moves._replace(barred=moves.barred & ~held), state.status)
        group, moving = self._choose(model, moves, held, state.just_added)
        spent = state.n_steps >= rule.max_steps
        status = flag(status, moving & spent, STEP_LIMIT)
        moving = moving & ~spent & (status & FAILED == 0)

        after, path = self._move(model, xp.where(moving, group, -1)), state.path
        move = map_fields(Cells(group, *moves.inside.shape).get, moves)
        if path is not None:
            path = path.append(self._entry(group, move, model, after), state.n_steps, moving)
        just_added = xp.where(moving & (move.rank > 0), ~move.inside, state.just_added)
        n_steps = state.n_steps + xp.astype(moving, xp.int32)
        return State(after, moves, moving, just_added, n_steps, status, path)

    def _check(self, model: Model, moves: Moves, status: Array) -> Array:
        """Flag a matrix that is indefinite, and a column that matters but that `tol` bars."""
        xp, rule, lowest = self.xp, self.rule, -self.rule.tol.indefinite
        if rule.untrusted_matrix:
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
        add = xp.any(addable, axis=-1) & (most >= enter) & rule.forward
        drop = xp.any(droppable, axis=-1) & (((-least < remove) & rule.backward) | excess)
        drop &= (least >= most if rule.greedy else just_added) | ~add

        # A group with no degrees of freedom has no test. It leaves at once; the latest first.
        idle = free & ((moves.redundant & rule.backward) | (excess[:, None] & (moves.rank == 0)))
        latest = xp.argmax(xp.where(idle, self._by_group(model.arrival), 0), axis=-1)
        tidy = xp.any(idle, axis=-1)
        return xp.where(tidy, latest, xp.where(drop, worst, best)), tidy | drop | add

    def _merit(self, model: Model, moves: Moves) -> tuple[Array, Array, Array]:
        """How much each group deserves a place, (B, G), and the merits to enter and to stay."""
        xp, rule, tol, inside = self.xp, self.rule, self.rule.tol, moves.inside
        # A tie with the threshold moves nothing, and changes within rounding of zero are equal.
        change = xp.where(inside, moves.change / (1 - tol.tie), moves.change / (1 + tol.tie))
        moves = moves._replace(change=xp.where(change > tol.noise, change, 0.0))
        df = self._df(model)
        if rule.greedy:  # The criterion after a drop; and minus that, after an add.
            n, size = self.problems.n[:, None], self._size(model)[:, None]
            fit = n * xp.log1p(moves.change / self._larger(moves, model.rss, df)[0])
            penalty = self._penalty(n, xp.where(inside, size - moves.rank, size + moves.rank))
            now = self._penalty(n, size)[:, 0]
            return xp.where(inside, fit + penalty, fit - penalty), -now, now

        limits = self.problems.thresholds
        enter, remove = (xp.take(x, limits.offset) for x in (limits.enter, limits.remove))
        f = self._f_ratio(moves, model.rss, df)
        if rule.criterion == "f":
            return f, enter, remove
        log_p = self.loops.log_f_tail(f, moves.rank, self._larger(moves, model.rss, df)[1])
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

    def _survey(self, model: Model) -> Moves:
        """Try the move of every group."""
        xp = self.xp
        bands = (self._survey_band(model, *band) for band in self.bands)
        return map_fields(lambda *x: xp.take(xp.concat(x, axis=1), self.place, axis=1), *bands)

    def _survey_band(self, model: Model, which: Array, width: int) -> Moves:
        """Try the groups `which`, in as many turns as memory asks for."""
        xp, count, most = self.xp, which.shape[0], self.trials.most_at_once
        if count <= most:
            return self._try(model, which, width)
        turns = xp.reshape(xp.concat([which, which[: -count % most]]), (-1, most))
        moves = self.loops.map(partial(self._try, model, width=width), turns)
        return map_fields(lambda x: xp.concat(xp.unstack(x), axis=1)[:, :count], moves)

    def _try(self, model: Model, which: Array, width: int) -> Moves:
        xp, tol = self.xp, self.rule.tol
        shape = model.rss.shape[0], which.shape[0]
        trial = self.trials.attempt(model, which[None, :], width)._replace(scratch=None)
        trial = map_fields(lambda x: xp.reshape(x, (*shape, *x.shape[1:])), trial)
        rise, fall, rss = trial.rise, trial.fall, model.rss[:, None]
        inside = xp.take(self._by_group(model.arrival), which, axis=1) > 0
        loss = xp.where(rise - fall > 32 * xp.finfo(rss.dtype).eps * fall, rise - fall, 0.0)
        # Columns that were refused only for their inflation could keep the rank but not the fit.
        slack = tol.tie**0.5 * (rise + xp.abs(rss / self._df(model)[:, None])) + tol.noise
        redundant = inside & (trial.growth == 0) & (loss <= slack)
        left_out = (self.label == which[:, None]) & ~trial.selected
        improper = ~inside & (fall > rss + tol.indefinite)
        if self.rule.untrusted_matrix:
            improper |= xp.any(left_out & (trial.diagonal < -tol.indefinite), axis=-1)
        barred = self._bars_a_gain(model, trial, left_out & ~inside[:, :, None])
        change = xp.where(inside, loss, fall)
        return Moves(inside, xp.abs(trial.growth), change, redundant, improper, barred)

    def _bars_a_gain(self, model: Model, trial: Trial, left_out: Array) -> Array:
        """Whether one of the columns that an add has `left_out` (B, L, p) might have mattered."""
        xp, rule = self.xp, self.rule
        left_out = left_out & stands_clear(rule, trial.diagonal, trial.response)
        if not (rule.on_refusal and rule.forward) or surely(left_out, lambda: not left_out.any()):
            return xp.zeros_like(trial.busy)
        gains = hidden_gain(rule, trial.diagonal, trial.response, maximum)
        gain = xp.max(xp.where(left_out, gains, 0.0), axis=-1)
        # A second search costs only time, so any doubt will do. A remark needs an F that AIC takes.
        least_f = 2.0 if rule.on_refusal == COLLINEAR else 0.0
        df = self._df(model)[:, None] - trial.growth
        return (df >= 2) & (trial.rss > rule.tol.floor) & (gain * df > least_f * trial.rss)

    def _move(self, model: Model, group: Array, keep: Array = None) -> Model:
        """Add or drop each problem's `group` (-1 for none), unless there is no room for it.

        A group that adds no rank stays out, unless the problem is to `keep` it.
        """
        xp = self.xp
        trial = self.trials.attempt(model, group[:, None], self.bands[-1][1])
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
        return Model(
            matrix, diagonal, response, rss, selected, xp.where(own, arrival, model.arrival)
        )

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
