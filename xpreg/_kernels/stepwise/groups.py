"""Stepwise selection among groups of columns, which enter and leave together.

A group is in the model if any of its columns is. A move's degrees of freedom are the change in
rank, so it has to be made before it can be judged. Each step runs `trials` of the moves of all
groups, and then applies the chosen one to the matrix: O(m p^2) for groups of m columns.

The code is pure but for its `Primitives`, which are Python's or JAX's.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, asarray_like, device, namespace
from ..._status import COLLINEAR, FAILED, NONFINITE, NOT_COVARIANCE, STEP_LIMIT
from ..problem.cells import Cells
from ..problem.formulas import tie_with
from ..problem.problems import Outcome, Problems
from ..problem.rule import FORCED, STARTING, Rule
from ..problem.scaling import Standardised, Swept, conclude, flag, settle, standardise
from .trials import Model, Pair, Primitives, Trials


def in_python(log_tail: Callable, stopped: Callable[[], bool] = bool) -> Primitives:
    """The primitives for arrays that can be written to. Loops give up once `stopped` is true."""

    def loop(condition: Callable, body: Callable, carry: Any) -> Any:
        while condition(carry) and not stopped():
            carry = body(carry)
        return carry

    def store(arrays: Pair, i: Array, values: Pair) -> Pair:
        place = int(i)  # This waits for the device.
        for x, value in zip(arrays, values, strict=True):
            x[:, place, ...] = value
        return arrays

    return Primitives(loop, store, log_tail)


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


def workspace(rule: Rule) -> int:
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


class State(NamedTuple):
    """The searches in progress."""

    model: Model
    moves: Moves
    moving: Array  # (B,)
    just_added: Array  # (B,)
    n_steps: Array  # (B,)
    status: Array  # (B,)
    path: tuple[Array, ...]  # Moves, F ratios and RSS, each (B, max_steps), if the rule traces.


def solve(problems: Problems, rule: Rule, primitives: Primitives) -> Outcome:
    """Search all `problems` in lockstep."""
    xp, search = namespace(problems.xy), Search(problems, rule, primitives)
    before = standardise(problems, rule)
    state = primitives.loop(lambda state: xp.any(state.moving), search.step, search.begin(before))
    return search.finish(state, before)


class Search:
    """The steps of a search, around what stays the same throughout."""

    def __init__(self, problems: Problems, rule: Rule, primitives: Primitives) -> None:
        self.problems, self.rule, self.primitives = problems, rule, primitives
        self.xp, self.on = namespace(problems.xy), device(problems.xy)
        label, first, bands, place = grouping(rule.groups)
        self.label, self.first, self.place = (
            asarray_like(x, problems.xy) for x in (label, first, place)
        )
        self.bands = [(asarray_like(which, problems.xy), width) for which, width in bands]
        self.trials = Trials(self.label, rule.tol.collinear, primitives)
        self.columns = self.trials.columns
        self.groups = self.columns[: len(first)]

    def begin(self, before: Standardised) -> State:
        """The models of the forced and the starting groups."""
        xp, rule = self.xp, self.rule
        model, status = self._empty_model(before)
        if self.problems.force is not None or self.problems.start is not None:
            model, short = self._start(model, before.usable)
            status = flag(status, short, COLLINEAR)
        zeros = xp.zeros_like(self._by_group(model.diagonal))
        no, n_steps = zeros != 0, xp.zeros_like(status)
        padding = (n_steps, *[xp.full_like(model.rss, xp.nan)] * 2) if rule.trace else ()
        path = tuple(xp.broadcast_to(x[:, None], (x.shape[0], rule.max_steps)) for x in padding)
        moves = Moves(no, zeros, zeros, no, no)
        return State(model, moves, status & FAILED == 0, no[:, 0], n_steps, status, path)

    def _empty_model(self, before: Standardised) -> tuple[Model, Array]:
        """The correlations, and the status after a check of them all. A failure has zeros."""
        xp, usable, scale = self.xp, before.usable, before.scale
        columns = xp.broadcast_to(self.columns, usable.shape)
        matrix = self.problems.source.block(self.problems.design, columns)
        matrix = matrix * scale[:, :, None] * scale[:, None, :]
        matrix = xp.where(usable[:, :, None] & usable[:, None, :], matrix, 0.0)
        status = flag(before.status, ~xp.all(xp.isfinite(matrix), axis=(1, 2)), NONFINITE)
        if self.rule.checked:
            skew = xp.any(matrix - matrix.mT > self.rule.tol.asymmetry, axis=(1, 2))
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

    def _start(self, model: Model, usable: Array) -> tuple[Model, Array]:
        """Add the forced groups and then the starting ones. Say if any column was left out."""
        xp, start, force = self.xp, self.problems.start, self.problems.force
        priority = wanted = xp.zeros_like(model.arrival)
        if start is not None:
            priority = xp.where(start, STARTING, priority)
            wanted = xp.where(usable, priority, wanted)
        if force is not None:
            priority, wanted = xp.where(force, FORCED, priority), xp.where(force, FORCED, wanted)

        def add_next(carry: tuple[Model, Array]) -> tuple[Model, Array]:
            model, queue = carry
            group = xp.where(xp.any(queue > 0, axis=-1), xp.argmax(queue, axis=-1), -1)
            return self._move(model, group), xp.where(self.groups == group[:, None], 0, queue)

        carry = model, self._by_group(priority)
        model, _ = self.primitives.loop(lambda carry: xp.any(carry[1] > 0), add_next, carry)
        return model, xp.any((wanted > 0) & ~model.selected, axis=-1)

    def step(self, state: State) -> State:
        """Try every move, and make each problem's best if it is good enough."""
        xp, rule, tol, model = self.xp, self.rule, self.rule.tol, state.model
        moves, status = self._survey(model), state.status
        if rule.checked:
            negative = xp.any((model.diagonal < -tol.indefinite) & ~model.selected, axis=-1)
            negative |= xp.any(moves.improper, axis=-1) | (model.rss < -tol.indefinite)
            status = flag(status, negative, NOT_COVARIANCE)

        group, moving = self._choose(model, moves, state.just_added)
        spent = state.n_steps >= rule.max_steps
        status = flag(status, moving & spent, STEP_LIMIT)
        moving = moving & ~spent & (status & FAILED == 0)
        after, path = self._move(model, xp.where(moving, group, -1)), state.path
        chosen = Cells(group, *moves.inside.shape)
        dropped = chosen.get(moves.inside)
        if rule.trace:
            column = xp.astype(xp.take(self.first, group), xp.int32) + 1
            entry = (
                xp.where(dropped, -column, column),
                chosen.get(self._f_ratio(moves, model.rss, self._df(model))),
                xp.where(after.rss > tol.floor, after.rss, 0.0),
            )
            steps = xp.arange(rule.max_steps, dtype=xp.int32, device=self.on)
            now = (steps == state.n_steps[:, None]) & moving[:, None]
            path = tuple(xp.where(now, x[:, None], old) for x, old in zip(entry, path, strict=True))
        took_turn = moving & (chosen.get(moves.rank) > 0)
        just_added = xp.where(took_turn, ~dropped, state.just_added)
        n_steps = state.n_steps + xp.astype(moving, xp.int32)
        return State(after, moves, moving, just_added, n_steps, status, path)

    def _choose(self, model: Model, moves: Moves, just_added: Array) -> tuple[Array, Array]:
        """Each problem's next group, and whether to move it."""
        xp, rule, tol = self.xp, self.rule, self.rule.tol
        size, df = self._size(model), self._df(model)
        free, excess = moves.inside, size > rule.max_features
        if self.problems.force is not None:
            free = free & ~self._by_group(self.problems.force)
        addable = ~moves.inside & (moves.change > tol.noise) & (model.rss > tol.floor)[:, None]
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
        log_p = self.primitives.log_tail(f, moves.rank, self._larger(moves, model.rss, df)[1])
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
        parts = zip(*(self._survey_band(model, *band) for band in self.bands), strict=True)
        return Moves(*(xp.take(xp.concat(x, axis=1), self.place, axis=1) for x in parts))

    def _survey_band(self, model: Model, which: Array, width: int) -> Moves:
        xp, tol = self.xp, self.rule.tol
        shape = model.rss.shape[0], which.shape[0]
        trial = self.trials.attempt(model, which[None, :], width)
        rise, fall, growth = (xp.reshape(x, shape) for x in (trial.rise, trial.fall, trial.growth))
        inside = xp.take(self._by_group(model.arrival), which, axis=1) > 0
        loss = xp.where(rise - fall > tol.floor * fall, rise - fall, 0.0)
        # Columns that were refused only for their inflation could keep the rank but not the fit.
        slack = tol.tie**0.5 * (rise + xp.abs(model.rss / self._df(model))[:, None]) + tol.noise
        redundant = inside & (growth == 0) & (loss <= slack)
        improper = ~inside & (fall > model.rss[:, None] + tol.indefinite)
        if self.rule.checked:
            negative = (trial.diagonal < -tol.indefinite) & ~trial.selected
            own = self.label == which[:, None]
            improper |= xp.any(xp.reshape(negative, (*shape, self.rule.p)) & own, axis=-1)
        return Moves(inside, xp.abs(growth), xp.where(inside, loss, fall), redundant, improper)

    def _move(self, model: Model, group: Array) -> Model:
        """Add or drop each problem's `group` (-1 for none), unless there is no room for it."""
        xp = self.xp
        trial = self.trials.attempt(model, group[:, None], self.bands[-1][1])
        room = xp.minimum(self._df(model) - 1, self.rule.max_size - self._size(model))
        made = (trial.growth <= room)[:, None]
        selected = xp.where(made, trial.selected, model.selected)
        own = self.label == group[:, None]
        entered = xp.any(own & selected, axis=-1, keepdims=True)
        arrival = xp.where(entered, xp.max(model.arrival, axis=-1, keepdims=True) + 1, 0)
        weighted = trial.rows * xp.where(made, trial.weights, 0.0)[:, :, None]
        return Model(
            matrix=model.matrix - weighted.mT @ trial.rows,
            diagonal=xp.where(made, trial.diagonal, model.diagonal),
            response=xp.where(made, trial.response, model.response),
            rss=xp.where(made[:, 0], model.rss + (trial.rise - trial.fall), model.rss),
            selected=selected,
            arrival=xp.where(own, arrival, model.arrival),
        )

    def finish(self, state: State, before: Standardised) -> Outcome:
        """The outcome of searches whose last step moved nothing."""
        xp, rule, model, status = self.xp, self.rule, state.model, state.status
        if rule.checked:  # No column may explain more than is left to explain.
            slack = rule.tol.indefinite
            bound = (model.diagonal + slack) * (model.rss + slack)[:, None]
            excess = (model.response * model.response > bound) & ~model.selected
            status = flag(status, xp.any(excess, axis=-1), NOT_COVARIANCE)
        leverage = None
        if before.centre is not None:
            z = xp.where(model.selected, before.centre, 0.0)
            on_diagonal = self.columns[:, None] == self.columns
            matrix = xp.where(on_diagonal, model.diagonal[:, None, :], model.matrix)
            leverage = -xp.vecdot(z, (matrix @ z[:, :, None])[:, :, 0])
        path_move, path_f, path_rss = state.path or (None, None, None)
        swept = Swept(
            selected=model.selected,
            diagonal=model.diagonal,
            response=model.response,
            rss=model.rss,
            df=self._df(model),
            leverage=leverage,
            n_steps=state.n_steps,
            status=status,
            path_move=path_move,
            path_f=path_f,
            path_rss=path_rss,
        )
        swept = settle(swept, rule)
        f_ratio = xp.take(self._f_ratio(state.moves, swept.rss, swept.df), self.label, axis=1)
        rank = xp.take(state.moves.rank, self.label, axis=1)
        outcome = conclude(self.problems, before, swept, f_ratio, rule)
        return outcome._replace(f_df=xp.where((status & FAILED == 0)[:, None], rank, xp.nan))

    def _larger(self, moves: Moves, rss: Array, df: Array) -> tuple[Array, Array]:
        """The floored RSS and the residual df of the larger model of each move, (B, G)."""
        xp, floor = self.xp, self.rule.tol.floor
        rss = rss[:, None] - xp.where(moves.inside, 0.0, moves.change)
        df = df[:, None] - xp.where(moves.inside, 0.0, moves.rank)
        return xp.where(rss > floor, rss, floor), df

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
