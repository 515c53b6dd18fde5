"""Groups that never move: the search among single columns, and then a test of each forced group.

With z the part of the fit that a group's columns make, its drop would raise the RSS by the residual
sum of squares of z on the columns that remain. So a test is one more run of the same kernel, in
which those columns are forced and z is the response. No p x p matrix is formed or updated.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, asarray_like, maximum, namespace
from ..._status import COLLINEAR, FAILED
from ..problem.loops import Loops
from ..problem.problems import Outcome, Problems
from ..problem.rule import Rule
from ..problem.scaling import flag, standardise
from ..problem.thresholds import thresholds
from ..problem.work import Work
from . import groups, lockstep
from .grouping import grouping
from .trials import repeated


class _GaveUpError(Exception):
    """The kernel was stopped, or wants fewer problems at a time."""


class _Tests(NamedTuple):
    """The groups' tests so far."""

    f: Array  # (B, p)
    rank: Array  # (B, p)
    waiting: Array  # (B, p): the columns whose groups are yet to be tested
    screening: Array  # (B,): whether the next run drops all the lone columns among those at once


def objection(work: Work) -> str | None:
    rule = work.rule
    if rule.groups is None or not rule.fixed_groups:
        return "it takes only groups that are forced or excluded"
    if any(np.diff(rule.groups) < 0):  # Forced columns would enter in another order.
        return "the columns of a group are not adjacent"
    # It puts only a column that would enter to Clarke's test, and a large `tol` makes that show.
    if not rule.on_refusal and "wide" not in work.needs:
        return "it leaves a given tol to the search among groups"
    return None


def workspace(rule: Rule, starts: bool, fixed_shapes: bool) -> int:
    """About how many floats the search of one problem holds at a time."""
    rows = 3 * rule.p if rule.untrusted_matrix else grouping(rule.groups).widest
    return lockstep.workspace(rule, starts, fixed_shapes) + rows * rule.p


def solve(problems: Problems, rule: Rule, loops: Loops) -> Outcome | None:
    """The outcome; or None once stopped, or if so many problems need too much memory."""
    try:
        return _FixedSearch(problems, rule, loops).outcome()
    except _GaveUpError:
        return None


class _FixedSearch:
    def __init__(self, problems: Problems, rule: Rule, loops: Loops) -> None:
        self.xp, self.loops, self.rule = namespace(problems.xy), loops, replace(rule, groups=None)
        self.before = standardise(problems, rule)
        status = self.before.status
        if rule.untrusted_matrix:
            status = groups.correlations(problems, self.before, rule)[1]
        self.problems = _with_critical_values(problems, self.rule, loops)._replace(status=status)

        label, first = grouping(rule.groups)[:2]
        sizes = np.bincount(label)
        self.width = grouping(rule.groups).widest
        self.columns, self.first, self.end, self.alone = (
            asarray_like(x, problems.xy)
            for x in (np.arange(rule.p), first[label], (first + sizes)[label], sizes[label] == 1)
        )

    def outcome(self) -> Outcome:
        xp, problems = self.xp, self.problems
        if problems.force is not None:
            problems = self._without_groups_that_have_no_room()
        out = self._run(problems, self.rule)
        f = xp.where(self.alone, out.f_ratio, xp.nan)
        rank = xp.astype(~xp.isnan(f), f.dtype)
        if problems.force is not None:
            f, rank = self._test(out, problems.force, f, rank)[:2]
        out = out._replace(f_ratio=f, f_df=xp.where(xp.isnan(out.df)[:, None], xp.nan, rank))
        if not self.rule.trace:
            return out
        return out._replace(path_df=xp.where(out.path_move != 0, xp.ones_like(out.path_f), xp.nan))

    def _without_groups_that_have_no_room(self) -> Problems:
        """Exclude each forced group that would take the last df, so that it stays out whole."""
        xp, problems = self.xp, self.problems
        room = problems.n - int(self.rule.intercept) - 1

        def strike_one(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            force, status, _ = carry
            fit = self._fit(problems._replace(n=problems.n + 1), force, None)
            selected, status = fit.selected, status | (fit.status & self.rule.on_refusal)
            crowded = (self._count(selected) > room) & xp.any(selected, axis=-1)
            last = xp.max(xp.where(selected, self.columns, 0), axis=-1)
            return force & ~(crowded[:, None] & self._group_of(last)), status, crowded

        carry = problems.force, problems.status, self._count(problems.force) > room
        force, status, _ = self.loops.while_loop(lambda x: xp.any(x[2]), strike_one, carry)
        struck = problems.force & ~force
        return problems._replace(
            force=force,
            exclude=struck if problems.exclude is None else struck | problems.exclude,
            status=flag(status, xp.any(struck, axis=-1), COLLINEAR),
        )

    def _test(self, out: Outcome, force: Array, f: Array, rank: Array) -> _Tests:
        """Test the forced groups, and any forced lone columns that might alias a dormant one."""
        xp, problems, selected = self.xp, self.problems, out.selected
        dormant = self._whole_groups(selected) & self.before.usable & ~selected
        suspects = force & selected & self.alone & xp.any(dormant, axis=-1, keepdims=True)
        rss = maximum(out.rss / problems.divisor / problems.yy, self.rule.tol.floor)
        coef = out.coef / self.before.spread[:, None]

        def test_next(tests: _Tests) -> _Tests:
            k, screening = xp.argmax(xp.astype(tests.waiting, xp.int8), axis=-1), tests.screening
            own = self._group_of(k) & xp.any(tests.waiting, axis=-1, keepdims=True)
            own = xp.where(screening[:, None], suspects, own)
            xy, squares = self._products(xp.where(own & selected, coef, 0.0), k)
            part = problems._replace(xy=xy, yy=xp.where(squares > 0, squares, 1.0))
            rest = self._fit(part, selected & ~own, dormant & ~own)
            rank = self._count(selected) - self._count(rest.selected)
            f = xp.where(squares > 0, rest.rss, 0.0) / rank * out.df / rss
            found = own & ~screening[:, None]
            cleared = ~screening | (rank == self._count(suspects))
            return _Tests(
                xp.where(found, xp.where(rank > 0, f, xp.nan)[:, None], tests.f),
                xp.where(found, maximum(rank, 0.0)[:, None], tests.rank),
                tests.waiting & ~(own & cleared[:, None]),
                xp.zeros_like(screening),
            )

        tests = _Tests(f, rank, suspects | (selected & ~self.alone), xp.any(suspects, axis=-1))
        return self.loops.while_loop(lambda tests: xp.any(tests.waiting), test_next, tests)

    def _products(self, coef: Array, k: Array) -> tuple[Array, Array]:
        """X'z and z'z for z = X `coef`, where `coef` is zero outside the group of column `k`."""
        xp, (count, p), problems = self.xp, coef.shape, self.problems
        window = xp.take(self.first, k)[:, None] + self.columns[: self.width]
        columns = xp.where(window < p, window, 0)
        own = xp.where(window < p, xp.take_along_axis(coef, columns, axis=1), 0.0)
        # A row whose coefficient is zero may hold anything, so a sound one takes its place.
        sound = xp.argmax(xp.abs(coef), axis=-1, keepdims=True)
        columns = xp.reshape(xp.where(own != 0, columns, sound), (-1,))
        rows = problems.source.row(repeated(problems.design, self.width), columns, p)
        xy = (own[:, None, :] @ xp.reshape(rows, (count, self.width, p)))[:, 0, :]
        xy = xp.where(self.before.usable & xp.any(own != 0, axis=-1, keepdims=True), xy, 0.0)
        return xy, xp.vecdot(xy, coef)

    def _fit(self, problems: Problems, first: Array, then: Array | None) -> Outcome:
        """Enter the columns `first`, and `then` those that can, with no search."""
        xp, rule = self.xp, self.rule
        problems = problems._replace(
            force=first,
            start=then,
            exclude=~((first if then is None else first | then) & self.before.usable),
            status=problems.status & FAILED,
            divisor=xp.ones_like(problems.divisor),
            yx=None,
            x_mean=None,
            y_mean=None,
        )
        rule = replace(rule, forward=False, backward=False, max_features=rule.max_size, trace=False)
        rule = replace(rule, untrusted_matrix=False, on_tiny_rss=0)
        return self._run(problems, rule)

    def _run(self, problems: Problems, rule: Rule) -> Outcome:
        if (outcome := lockstep.solve(problems, rule, self.loops)) is None:
            raise _GaveUpError
        return outcome

    def _group_of(self, k: Array) -> Array:
        """The columns, (B, p), that are in a group with column `k` (B,)."""
        return self.first == self.xp.take(self.first, k)[:, None]

    def _whole_groups(self, mask: Array) -> Array:
        xp, ones = self.xp, self.xp.astype(mask, self.xp.int32)
        count = xp.cumulative_sum(ones, axis=1)
        return xp.take(count, self.end - 1, axis=1) > xp.take(count - ones, self.first, axis=1)

    def _count(self, mask: Array) -> Array:
        return self.xp.sum(self.xp.astype(mask, self.problems.xy.dtype), axis=-1)


def _with_critical_values(problems: Problems, rule: Rule, loops: Loops) -> Problems:
    """The problems with tables of F, if their thresholds are probabilities."""
    if rule.criterion != "p":
        return problems
    xp, given, count = namespace(problems.n), problems.thresholds, problems.n.shape[0]
    alphas = (x if x.shape[0] == 1 else xp.take(x, given.offset) for x in given[:2])
    tables = thresholds(problems.n, next(alphas), next(alphas), count, rule, loops.f_quantile)
    return problems._replace(thresholds=tables)
