"""The portable kernel: every subset, in array calls of fixed shapes.

Each term in turn doubles the models, of which one half skips it and the other sweeps it. A model
keeps only the columns of the terms that are still to come, so the last and largest rounds are the
cheapest. If all would not fit in memory, a loop goes through the subsets of the first terms, and
only the others are doubled.

Arrays end in two axes: B problems, and N models of each.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, asarray_like, map_fields, maximum, namespace
from ..._status import COLLINEAR, FAILED
from ..._tuning import DOUBLING_BYTES_PER_CELL, DOUBLING_CELLS
from ..problem.formulas import is_perfect, stands_clear
from ..problem.loops import Loops
from ..problem.problems import Outcome, Problems
from ..problem.rule import Rule
from ..problem.scaling import flag, standardise
from .fitting import Answers, fit
from .matrix import correlations
from .scores import (
    LARGEST_LOG_WEIGHT,
    aliased_pivot,
    held_pivot,
    most_inflation,
    relative_tie,
    rounding_of_rss,
)
from .terms import terms_of

MOST_FREE_TERMS = 24
"""Past these, one problem would take NumPy over ten seconds, and twice that for each more."""


_NEVER = 2**31 - 1


class Models(NamedTuple):
    """Swept matrices. The last row and the last column of each are the response's."""

    table: Array  # (p + 1, columns to come + 1, B, N)
    inflation: Array  # (p + 1, B, N): each variance inflation factor; 0 outside the model
    size: Array  # (B, N)
    hidden: Array  # (B, N): the most that an aliased column might have gained
    code: Array  # (B, N) int32: a bit for each term so far, with the first as the highest
    terms: Array  # (B, N) int32: how many of those are set


class Leaders(NamedTuple):
    """Subsets that compete for each of the answers, (answers, B, N)."""

    score: Array  # Infinite for one that is no answer.
    tie: Array  # The least score that it ties with.
    bulk: Array  # Its columns and then its terms, as one int32.
    code: Array
    barred: Array  # The most that a barred subset could score, or else infinity.


def solve(problems: Problems, rule: Rule, loops: Loops) -> Outcome | None:
    """The outcome; or None once stopped."""
    return fit(problems, _Enumeration(problems, rule, loops).run(), rule, loops)


def workspace(rule: Rule, starts: bool, fixed_shapes: bool) -> int:
    """About how many floats the search of one problem holds at a time."""
    cells = max(x for x in _table_cells(rule) if x <= max(DOUBLING_CELLS, rule.p + 1))
    return 8 * (cells + rule.p**2) + rule.p * (rule.capacity + 12)


def _table_cells(rule: Rule) -> list[int]:
    """The size of a problem's largest table, if the last 0, 1, 2, ... terms are doubled."""
    terms, cells, columns = terms_of(rule), [rule.p + 1], 1
    for term in reversed(terms.free):
        columns += len(terms.columns(term))
        cells.append(max(2 * cells[-1], (rule.p + 1) * columns))
    return cells


class _Enumeration:
    """The steps of a search, around what stays the same throughout."""

    def __init__(self, problems: Problems, rule: Rule, loops: Loops) -> None:
        self.problems, self.rule, self.loops = problems, rule, loops
        self.xp, self.terms = namespace(problems.xy), terms_of(rule)
        self.rows = self._constant(np.arange(rule.p + 1))[:, None, None]
        self.n = problems.n[:, None]
        self.room = self.n - int(rule.intercept) - 1  # For columns, if one df is to be left.
        free = self.terms.free
        self.bit = {term: 1 << i for i, term in enumerate(reversed(free))}
        cells = max(loops.memory // (DOUBLING_BYTES_PER_CELL * problems.n.shape[0]), DOUBLING_CELLS)
        looped = sum(x > cells for x in _table_cells(rule)[1:])
        self.head, self.tail = free[:looped], free[looped:]

    def _constant(self, x: object, dtype: str = "int32") -> Array:
        return asarray_like(np.asarray(x, dtype), self.problems.xy)

    def run(self) -> Answers:
        xp, rule, force = self.xp, self.rule, self.problems.force
        matrix, status = correlations(
            self.problems, standardise(self.problems, rule), rule, self.loops
        )
        table = xp.permute_dims(matrix, (1, 2, 0))[..., None]
        zeros = xp.zeros_like(self.n)
        none = xp.astype(zeros, xp.int32)
        base = Models(table, xp.zeros_like(table[:, 0, ...]), zeros, zeros, none, none)
        if force is not None:
            order = np.argsort(self.terms.term, kind="stable")
            base = self._enter_in_turn(base, order, force.mT[..., None], forced=True)
            left_out = force.mT & (base.inflation[:-1, :, 0] == 0)
            status = flag(status, xp.any(left_out, axis=0), COLLINEAR)

        best = self._best(base)
        bits = self._constant([self.bit.get(term, 0) for term in self.terms.term.tolist()])
        beaten = (best.barred < best.tie)[:, :, 0].mT & (status & FAILED == 0)[:, None]
        status = xp.where(beaten, status[:, None] | COLLINEAR, status[:, None])
        return Answers(xp.permute_dims(best.code, (1, 0, 2)) & bits != 0, status)

    def _best(self, base: Models) -> Leaders:
        """The best subsets, (answers, B, 1), that add to the forced columns."""
        xp, closed = self.xp, self._closed_bits()
        if not self.head:
            return self._best_in_block(base, base.size, closed)
        columns = np.concatenate([self.terms.columns(term) for term in self.head])
        bits = [self.bit[x] >> len(self.tail) if x in self.head else 0 for x in self.terms.term]
        bits, each = self._constant(bits), self._constant([1 << i for i in range(len(self.head))])

        def next_block(carry: tuple[Array, Leaders]) -> tuple[Array, Leaders]:
            code, best = carry
            count = xp.sum(xp.astype(code & each != 0, xp.int32), dtype=xp.int32)
            models = self._enter_in_turn(base, columns, (code & bits != 0)[:, None, None])
            models = models._replace(code=base.code + code, terms=base.terms + count)
            found = self._best_in_block(models, base.size, closed)
            return code + 1, self._winners(map_fields(self._joined, best, found))

        shape = self.rule.n_answers, *base.size.shape
        worst, none = (xp.broadcast_to(x, shape) for x in (base.size + xp.inf, base.code))
        start = self._constant(0), Leaders(worst, worst, none + _NEVER, none, worst)
        return self.loops.while_loop(lambda c: c[0] < 2 ** len(self.head), next_block, start)[1]

    def _closed_bits(self) -> tuple[Array, Array]:
        """Codes (B, 1) of the terms that are not open to each problem, and of those it forces."""
        xp, free = self.xp, self._constant(self.terms.free)
        bits = self._constant([self.bit[term] for term in self.terms.free])

        def code(mask: Array | None) -> Array:
            if mask is None:
                return self._constant([[0]])
            chosen = xp.astype(xp.take(mask, free, axis=1), xp.int32)
            return xp.sum(chosen * bits, axis=1, dtype=xp.int32, keepdims=True)

        forced = code(self.problems.force)
        return forced | code(self.problems.exclude), forced

    def _joined(self, *parts: Array) -> Array:
        return self.xp.concat(parts, axis=-1)

    def _best_in_block(self, models: Models, least: Array, closed: tuple[Array, Array]) -> Leaders:
        """Double whole tables on each term of the tail, and judge what comes of it."""
        columns = [self.terms.columns(term) for term in self.tail]
        kept = self._constant([*(j for term in columns for j in term), self.rule.p])
        models = models._replace(table=self.xp.take(models.table, kept, axis=1))
        for term in columns:
            skipped = models._replace(table=models.table[:, len(term) :, ...], code=2 * models.code)
            for j in term:
                column, table = models.table[:, 0, ...], models.table[:, 1:, ...]
                pivot = column[j, ...], table[j, ...], self.rows == j
                models = self._enter(models._replace(table=table), column, *pivot)
            models = models._replace(code=skipped.code + 1, terms=models.terms + 1)
            models = map_fields(self._joined, skipped, models)
        return self._winners(self._judged(models, least, closed))

    def _enter_in_turn(
        self, models: Models, columns: np.ndarray, wanted: Array, forced: bool = False
    ) -> Models:
        """Let those `columns` enter that are `wanted` (p, B or 1, 1). The tables stay whole."""
        xp, order = self.xp, self._constant(columns)

        def enter_next(carry: tuple[Array, Models]) -> tuple[Array, Models]:
            i, models = carry
            j = xp.take(order, xp.reshape(i, (1,)))
            column = xp.take(models.table, j, axis=1)[:, 0, ...]
            pivot = xp.where(xp.take(wanted, j, axis=0), xp.take(column, j, axis=0), 0.0)[0, ...]
            column = xp.where(pivot != 0, column, 0.0)
            row = xp.take(models.table, j, axis=0)[0, ...]
            return i + 1, self._enter(models, column, pivot, row, self.rows == j, forced)

        start = self._constant(0), models
        return self.loops.while_loop(lambda c: c[0] < len(columns), enter_next, start)[1]

    def _enter(
        self,
        models: Models,
        column: Array,
        pivot: Array,
        row: Array,
        hot: Array,
        forced: bool = False,
    ) -> Models:
        """Sweep on the pivot where `column` meets `row`, unless it is aliased. `hot` marks it."""
        xp, rule, hidden = self.xp, self.rule, models.hidden
        growth = xp.where(hot, 1.0, xp.where(models.inflation > 0, column * column, 0.0))
        if forced:  # As in a stepwise search, it gives way if it fails the test of `tol`.
            tol = rule.tol.collinear
            enters = (pivot > tol) & xp.all(models.inflation + growth / pivot <= 1 / tol, axis=0)
            enters &= models.size + 1 <= self.room
        else:
            enters = clear = stands_clear(rule, pivot, column[-1, ...])
            if rule.groups is not None:
                enters = pivot > aliased_pivot(rule)
                gain = column[-1, ...] ** 2 / held_pivot(rule, pivot, maximum)
                hidden = xp.where(clear & ~enters & (gain > hidden), gain, hidden)
            pivot = held_pivot(rule, pivot, maximum)
        u = xp.where(hot, pivot - 1, column)
        weight = xp.where(enters, 1 / pivot, 0.0)
        return models._replace(
            table=models.table - u[:, None, ...] * (row * weight),
            inflation=models.inflation + growth * weight,
            size=models.size + xp.astype(enters, pivot.dtype),
            hidden=hidden,
        )

    def _judged(self, models: Models, least: Array, closed: tuple[Array, Array]) -> Leaders:
        """Score finished models. The forced columns alone make one of the `least` size."""
        xp, rule, size, response = self.xp, self.rule, models.size, models.table[:, 0, ...]
        beta = xp.where(models.inflation > 0, response, 0.0)
        rss, squares = response[-1, ...], xp.sum(beta * beta, axis=0)
        rss = xp.where(is_perfect(rule, rss, squares), 0.0, rss)
        lowest = rss * (1 - relative_tie(rule)) - rounding_of_rss(rule, squares)
        legal = self._is_legal(models.code, *closed)
        inflated = xp.max(models.inflation, axis=0) > most_inflation(rule)
        competing = partial(self._competing, least=least)

        weight, admitted = competing(size)
        answers = admitted & legal & ~inflated
        highest = maximum(response[-1, ...], 0.0) + rounding_of_rss(rule, squares)
        barred = xp.where(admitted & legal & inflated, highest * weight, xp.inf)
        if rule.groups is not None:
            larger, admitted = competing(size + 1)
            missed = xp.where(admitted & legal & (models.hidden > 0), larger, xp.inf)
            barred = xp.minimum(barred, maximum(highest - models.hidden, rule.tol.noise) * missed)
        bulk = xp.astype(size, xp.int32) * (MOST_FREE_TERMS + 1) + models.terms
        return Leaders(
            score=xp.where(answers, rss * weight, xp.inf),
            tie=xp.where(answers, lowest * weight, xp.inf),
            bulk=bulk[None, ...],
            code=models.code[None, ...],
            barred=barred,
        )

    def _is_legal(self, code: Array, closed: Array, forced: Array) -> Array:
        """Whether subsets hold only terms that are open, and all that those contain."""
        legal, held = code & closed == 0, code | forced
        for term, bit in self.bit.items():
            contained = self.terms.pairs[self.terms.pairs[:, 0] == term, 1].tolist()
            if needs := sum(self.bit.get(x, 0) for x in contained):
                legal = legal & ((code & bit == 0) | (held & needs == needs))
        return legal

    def _competing(self, size: Array, least: Array) -> tuple[Array, Array]:
        """The weights of models of a `size`, and which of the answers each could be."""
        xp, rule, n = self.xp, self.rule, self.n
        fits = (size <= self.room) & (size <= rule.max_features)
        if rule.size is not None:
            sizes = np.arange(rule.size + 1)[-rule.n_answers :]
            wanted = size == self._constant(sizes, rule.dtype)[:, None, None]
            return xp.ones_like(size), wanted & (fits | (size == least))
        k = size + int(rule.intercept)
        if rule.criterion == "aicc":
            spare = n - k - 1
            fits, exponent = fits & (spare > 0), xp.where(spare > 0, 2 * k / spare, xp.inf)
        else:
            exponent = k * (xp.log(n) / n if rule.criterion == "bic" else 2 / n)
        exponent = xp.where(exponent < LARGEST_LOG_WEIGHT, exponent, LARGEST_LOG_WEIGHT)
        return xp.exp(exponent), (fits | (size == least))[None, ...]

    def _winners(self, rivals: Leaders) -> Leaders:
        """The best along the last axis. Its `score` is the least of them all."""
        xp = self.xp
        least = partial(xp.min, axis=-1, keepdims=True)
        score = least(rivals.score)
        bulks = xp.where((rivals.tie <= score) & (score < xp.inf), rivals.bulk, _NEVER)
        bulk = least(bulks)
        code = xp.max(
            xp.where((bulks == bulk) & (bulk < _NEVER), rivals.code, 0), axis=-1, keepdims=True
        )
        tie = least(xp.where(rivals.code == code, rivals.tie, xp.inf))
        return Leaders(score, tie, bulk, code, least(rivals.barred))
