"""The portable kernel's fast path for NumPy: one problem, its scalars held as Python's numbers.

A lockstep move takes over a hundred array calls, which only a batch repays; a move here takes
twenty. This path knows only the ordinary course of events. It gives up a problem that meets
anything else (a fault, a constant or excluded column, a refusal, a perfect fit, a limit), and
`lockstep` then does that from the start.
"""

from collections.abc import Callable
from math import inf, nan, sqrt
from typing import NamedTuple

import numpy as np

from ..problem import formulas
from ..problem.loops import Loops
from ..problem.problems import Outcome, Problems, outcome_layout
from ..problem.rule import Rule, least_square
from ..problem.thresholds import Thresholds
from . import lockstep


def solve(problems: Problems, rule: Rule, loops: Loops) -> Outcome | None:
    """Search each problem singly, and then the unusual ones in `lockstep`."""
    count, fields, left = problems.yy.shape[0], outcome_layout(rule).items(), []
    out = Outcome(**{name: np.zeros((count, *core), dtype) for name, (core, dtype) in fields})
    for b in range(count):
        if outcome := search_one(from_batch(problems, b), rule, loops.stopped):
            out.write(b, outcome)
        else:
            left.append(b)
    if left:
        if (outcome := lockstep.solve(problems.part(left), rule, loops)) is None:
            return None
        out.write(left, outcome)
    return out


class Problem(NamedTuple):
    """One of `Problems`, with the same fields but no batch axis."""

    matrix: np.ndarray  # (q, q) with q >= p
    limits: tuple[np.ndarray, np.ndarray, int]  # `enter` and `remove` from its offset on; `stride`
    xx: np.ndarray
    xy: np.ndarray
    yx: np.ndarray | None
    yy: float
    x_mean: np.ndarray | None
    y_mean: float
    n: float
    weight: float
    divisor: float
    force: np.ndarray | None = None
    start: np.ndarray | None = None


def from_batch(problems: Problems, b: int) -> Problem | None:
    """Problem b of a `Gram` source, unless it has failed already or has excluded columns."""
    x, matrix = problems, problems.source.matrix
    if x.status.item(b) or (x.exclude is not None and np.count_nonzero(x.exclude[b])):
        return None
    q = matrix.shape[1]
    matrix = matrix[x.design.item(b) * q :][:q]
    xx, xy = x.xx[b], x.xy[b]
    yx, x_mean, force, start = (
        a if a is None else a[b] for a in (x.yx, x.x_mean, x.force, x.start)
    )
    yy, y_mean, n, weight, divisor = (
        0.0 if a is None else a.item(b) for a in (x.yy, x.y_mean, x.n, x.weight, x.divisor)
    )
    limits = _limits(x.thresholds, b)
    return Problem(matrix, limits, xx, xy, yx, yy, x_mean, y_mean, n, weight, divisor, force, start)


def from_rows(X: np.ndarray, y: np.ndarray, limits: Thresholds, rule: Rule) -> Problem | None:
    """The problem of a few unweighted rows, with an intercept; None if their squares underflow."""
    n, p = X.shape
    Z, share = np.empty((n, p + 1), rule.dtype), np.full(n, 1 / n, rule.dtype)
    Z[:, :p], Z[:, p] = X, y
    mean = share.dot(Z)
    Z -= mean
    residue = share.dot(Z)  # As in `moments`, because the first mean was rounded.
    Z -= residue
    mean += residue
    sums = Z.T.dot(Z)
    squares = sums.diagonal()
    if not _all(squares >= least_square(rule.dtype)):
        return None
    products = squares[:p], sums[p, :p], None, squares.item(p)
    return Problem(sums, _limits(limits, 0), *products, mean[:p], mean.item(p), n, n, 1.0)


def _limits(limits: Thresholds, b: int) -> tuple[np.ndarray, np.ndarray, int]:
    at = limits.offset.item(b)
    return limits.enter[at:], limits.remove[at:], limits.stride


def search_one(
    problem: Problem | None, rule: Rule, stopped: Callable[[], bool] = lambda: False
) -> Outcome | None:
    """The outcome, with no batch axis; None if the problem is unusual, or once `stopped`."""
    if problem is None:
        return None
    try:
        model = _Model(problem, rule, stopped)
        model.enter_queue()
        while model.move():
            pass
        return model.outcome()
    except _UnusualError:
        return None


class _UnusualError(Exception):
    """The problem has left the ordinary course."""


def _require(condition: object) -> None:
    if not condition:
        raise _UnusualError


def _all(flags: np.ndarray) -> bool:
    return np.count_nonzero(flags) == flags.size  # A third of the time of `numpy.all`.


class _Model:
    """One search on the correlation scale. The names are those of `choice.State`."""

    def __init__(self, problem: Problem, rule: Rule, stopped: Callable[[], bool]) -> None:
        self.problem, self.rule, self.stopped = problem, rule, stopped
        self.dof = problem.n - rule.intercept
        self._standardise()
        self.diagonal, self.selected = np.ones(rule.p, rule.dtype), np.zeros(rule.p, bool)
        self.barred = self.diagonal * -inf  # Added to a score: 0 if the column may be dropped.
        self.rss, self.size, self.just_added = 1.0, 0, False
        self.rows = np.empty((16, rule.p), rule.dtype)
        self.weights = np.empty(rule.capacity, rule.dtype)
        self.pivots: list[int] = []
        self.path: list[tuple[int, float, float]] = []

    def _standardise(self) -> None:
        x, tol = self.problem, self.rule.tol
        _require(1 <= self.dof < inf and 0 < x.yy < inf and 0 < x.weight < inf and x.divisor > 0)
        self.spread, self.scale, self.centre = sqrt(x.yy), np.reciprocal(np.sqrt(x.xx)), None
        unit = self.scale / self.spread
        self.response = x.xy * unit
        _require(_all(unit) and self.response.dot(self.response) < inf)
        if x.yx is not None:
            _require(_all(abs(self.response - x.yx * unit) <= tol.asymmetry))
        if x.x_mean is not None:
            rounding_of_mean, self.centre = (
                tol.constant * sqrt(x.weight / x.divisor),
                x.x_mean * self.scale,
            )
            _require(self.spread > rounding_of_mean * abs(x.y_mean))
            _require(rounding_of_mean * sqrt(self.centre.dot(self.centre)) < 0.5)

    def enter_queue(self) -> None:
        """Enter the forced columns, and then the starting ones."""
        if self.problem.force is not None:
            self._enter(self.problem.force)
            self.barred[:] = -inf
        if self.problem.start is not None:
            self._enter(self.problem.start & ~self.selected)

    def _enter(self, columns: np.ndarray) -> None:
        for k in np.flatnonzero(columns).tolist():
            room = self.dof - self.size >= 2 and self.size < self.rule.max_size
            _require(room and self.diagonal[k] > self.rule.tol.collinear)
            self._sweep(k)

    def move(self) -> bool:
        """Make the next move, if there is one."""
        rule, rss, size = self.rule, self.rss, self.size
        enter, remove, stride = self.problem.limits
        # The fall in RSS if a column moves. As a rule, its largest needs no mask to be an add's.
        adds = self.response * self.response / self.diagonal
        drops, best = adds + self.barred, adds.argmax()
        if not self.diagonal.item(best) > rule.tol.collinear:
            self._require_no_near_collinearity()
            drops = np.where(self.barred == 0, adds, -inf)
            adds = np.where(self.diagonal > rule.tol.collinear, adds, -inf)
            best = adds.argmax()
        gain, loss = adds.item(best), -drops.item(drops.argmax())
        df, limits = self.dof - size, (enter.item((size + 1) * stride), remove.item(size * stride))
        add, drop = formulas.worthwhile(
            rule, gain, loss, (rss, df, size, self.just_added), limits, max
        )
        if not add:  # Adds only lower the diagonal, so Clarke's test and that of its sign can wait.
            lowest = np.where(self.selected, -1 / rule.tol.collinear, rule.tol.collinear)
            if not _all(self.diagonal > lowest):
                _require(
                    _all(self.diagonal > np.where(self.selected, lowest, -rule.tol.indefinite))
                )
                self._require_no_near_collinearity()
            if not drop:
                return False
        _require(len(self.path) < rule.max_steps and gain < inf)
        k = int(
            ((adds if add else drops) >= formulas.tie_with(rule, gain if add else -loss)).argmax()
        )
        _require(drop or self.diagonal.item(k) > rule.tol.collinear)  # A tie with a collinear one.
        fall = self._sweep(k)
        f = fall * (df - 1) / self.rss if add else -fall * df / rss
        self.path.append((k + 1 if add else -1 - k, f, self.rss))
        self.just_added = add
        return True

    def _require_no_near_collinearity(self) -> None:
        """A column that `tol` bars must be a mere combination of those in the model."""
        barred = (self.diagonal <= self.rule.tol.collinear) & ~self.selected
        barred &= formulas.stands_clear(self.rule, self.diagonal, self.response)
        _require(not (self.rule.on_refusal and np.count_nonzero(barred)))

    def _sweep(self, k: int) -> float:
        """Sweep on k. Returns the fall in RSS."""
        m, d, v = len(self.pivots), self.diagonal.item(k), self.response.item(k)
        _require(m < len(self.weights) and 0 < abs(d) < inf and not self.stopped())
        if m == len(self.rows):
            old, self.rows = self.rows, np.empty((2 * m, self.rule.p), self.rule.dtype)
            self.rows[:m] = old
        row, weight = self.rows[m], 1 / d
        np.multiply(self.problem.matrix[k, : self.rule.p], self.scale, out=row)
        row *= self.scale[k]
        if m:
            row -= (self.rows[:m, k] * self.weights[:m]).dot(self.rows[:m])
        ratio = row * weight
        self.response -= ratio * v
        self.diagonal -= ratio * row
        row[k] = d - 1 if d > 0 else d + 1
        self.diagonal[k], self.response[k], self.weights[m] = -weight, v * abs(weight), weight
        self.selected[k], self.barred[k] = d > 0, 0 if d > 0 else -inf
        self.pivots.append(k)
        self.rss, self.size = self.rss - v * v * weight, self.size + (1 if d > 0 else -1)
        _require(self.rss > self.rule.tol.floor)
        return v * v * weight

    def _check_covariance(self) -> None:
        """That no column explains more than is left, and that the pivots' rows agree."""
        excess = formulas.explains_too_much(self.rule, self.diagonal, self.response, self.rss)
        _require(not np.count_nonzero(excess & ~self.selected))
        pivots = np.array(self.pivots, np.intp)
        block, scale = self.problem.matrix[pivots[:, None], pivots], self.scale[pivots]
        _require(_all((block - block.T) * scale * scale[:, None] <= self.rule.tol.asymmetry))

    def _leverage(self, z: np.ndarray) -> float:
        """z' inv(R) z over the model's columns, by putting z through the history; it destroys z."""
        leverage = 0.0
        for t, k in enumerate(self.pivots):
            z_k, weight = z.item(k), self.weights.item(t)
            leverage += z_k * z_k * weight
            z -= self.rows[t] * (z_k * weight)
            z[k] = z_k * abs(weight)
        return leverage

    def outcome(self) -> Outcome:
        x, rule, inside, rss = self.problem, self.rule, self.selected, self.rss
        real, df, tss = self.diagonal.dtype.type, self.dof - self.size, x.yy * x.divisor
        beta, unit, mse = np.where(inside, self.response, 0), self.scale * self.spread, rss / df
        squares = float(beta.dot(beta))
        _require(not formulas.is_perfect(rule, rss, squares))
        _require(not (rule.on_tiny_rss and formulas.is_unresolved(rule, rss, squares)))
        if rule.untrusted_matrix:
            self._check_covariance()

        outside = (~inside).astype(real)
        f = formulas.f_ratio(rule, self.diagonal, self.response, outside, (rss, df), np.maximum)
        defined = inside | (self.diagonal > (rule.tol.collinear if df >= 2 else inf))
        intercept, leverage = 0.0, x.divisor / x.weight if rule.intercept else 0.0
        if self.centre is not None:
            intercept = x.y_mean - float(beta.dot(self.centre)) * self.spread
            leverage += self._leverage(self.centre * inside)
        _require(leverage >= 0)
        outcome = Outcome(
            selected=inside,
            coef=beta * unit,
            stderr=np.sqrt(abs(self.diagonal) * inside * mse) * unit,
            f_ratio=np.where(defined, f, nan),
            intercept=real(intercept),
            intercept_stderr=real(sqrt(mse * leverage) * self.spread),
            rss=real(rss * tss),
            r2=real(1 - rss),
            df=real(df),
            n_steps=np.int32(len(self.path)),
            status=np.int32(0),
            n=real(x.n),
        )
        return self._with_path(outcome, tss) if rule.trace else outcome

    def _with_path(self, outcome: Outcome, tss: float) -> Outcome:
        steps = self.rule.max_steps
        moves, numbers = np.zeros(steps, np.int32), np.full((2, steps), nan, self.rule.dtype)
        for t, (move, f, rss) in enumerate(self.path):
            moves[t], numbers[:, t] = move, (f, rss * tss)
        return outcome._replace(path_move=moves, path_f=numbers[0], path_rss=numbers[1])
