"""Search the rows outside each fold, and score the models on the rows inside it.

The folds are a first batch axis of the search. Long rows are summed once, fold by fold; the rows
are then read again only for a problem that the sums cannot resolve.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, cast, is_concrete, library, namespace, quiet, to_numpy
from ..._backends import dispatch
from ..._backends.blocks.layout import Layout, align, whole_batch
from ..._backends.blocks.workers import progress_bar
from ..._backends.request import Request
from ..._kernels.problem.inputs import Arrays, dtype_of, has_rows
from ..._kernels.problem.rule import Rule
from ..._kernels.sums.folds import joined, outside_each, squared_error
from ..._kernels.sums.moments import Sums, missing_rows
from ..._tuning import FOLD_COPY_CELLS, FOLD_SEARCH_CELLS, MOST_MERGED_FOLDS
from ..arguments.columns import Columns
from ..arguments.inputs import precision
from ..selection import sizes
from ..selection.result import Selection, from_run
from ..tables.absent import absent_from_rows, factors
from .folds import Folds, taken


class Scored(NamedTuple):
    """The models for some folds, and how they did. The folds are the first axis."""

    search: "CrossSearch"
    some: range
    models: Selection
    error: Array  # The weighted sum of squared errors.
    n: Array  # The number of observations that it is of.


def with_fold_axis(arrays: Arrays, rule: Rule) -> Arrays:
    """The arrays with all the result's batch axes, after a first one of length 1."""
    return {name: x[None, ...] for name, x in align(sizes.with_size_axis(arrays, rule)).items()}


class CrossSearch:
    """The searches of one cross-validation. `arrays`, rows and options, come `with_fold_axis`."""

    def __init__(
        self, arrays: Arrays, like: Array, folds: Folds, columns: Columns, rule: Rule
    ) -> None:
        self.arrays = arrays
        self.like, self.folds, self.columns, self.rule = like, folds, columns, rule
        self.all = range(len(folds.labels))
        self.problems = max(1, math.prod(whole_batch(arrays)) * rule.n_answers)
        self.finest = precision(like, np.empty(0))  # The type of the errors, while they are summed.
        # What decides which rows a problem has, and what they hold.
        self.data = {
            name: x
            for name, x in self.arrays.items()
            if has_rows(name) or (name == "exclude" and rule.drop_missing)
        }

    def run(self, request: Request) -> Iterator[Scored]:
        """Search and score a few folds at a time."""
        if library(self.like) == "dask":
            yield self._on_dask(request)
            return
        inside = outside = None
        if self._sums_repay():
            inside = self._sum_folds()
            with quiet():
                outside = outside_each(inside)
        n, count = len(self.folds.of_row), len(self.all)
        weightings = math.prod(self.data["frequencies"].shape) if "frequencies" in self.data else n
        step = max(1, FOLD_SEARCH_CELLS // (weightings + 4 * self.problems * self.rule.p))
        step = step if is_concrete(self.like) else count
        with progress_bar(count, request.progress and step < count) as advance:
            if step < count:
                request = request._replace(progress=False, calls=math.ceil(count / step))
            for some in (self.all[k : k + step] for k in self.all[::step]):
                models = self._search(some, _part(outside, some), request)
                with quiet():
                    error, n_scored = self._score(models, some, _part(inside, some))
                yield Scored(self, some, models, error, n_scored)
                advance(len(some))

    def run_apart(self, request: Request, design: Callable[[int], Array]) -> Iterator[Scored]:
        """Search and score each fold in turn, on its own `design`."""
        with progress_bar(len(self.all), request.progress) as advance:
            request = request._replace(progress=False, calls=len(self.all))
            for fold in self.all:
                X = sizes.with_size_axis({"X": design(fold)}, self.rule)
                own, some = (
                    self._with(align(self.arrays | X), self.folds),
                    self.all[fold : fold + 1],
                )
                models = own._search(some, None, request)
                with quiet():
                    error, n = own._score(models, some, None)
                yield Scored(own, some, models, error, n)
                advance(1)

    def _with(self, arrays: Arrays, folds: Folds) -> "CrossSearch":
        return CrossSearch(arrays, self.like, folds, self.columns, self.rule)

    def training(self, some: range) -> Arrays:
        """The arrays of the searches without each of `some` folds."""
        return self.folds.masked(self.arrays, some, self.like, inside=False)

    def _sums_repay(self) -> bool:
        """Whether the folds' matrices are smaller than their rows, and few enough to merge."""
        (n, p), count, home = self.data["X"].shape[-2:], len(self.all), library(self.like)
        if n < max(count, 4) * p or (home != "numpy" and count > MOST_MERGED_FOLDS):
            return False
        layout = Layout.by_values if is_concrete(self.data["y"]) else Layout
        cells = layout(self.data, self.rule.drop_missing).designs * count * p * p
        return 0 < cells <= max(math.prod(self.data["X"].shape), FOLD_SEARCH_CELLS)

    def _copies(self, some: range, width: int) -> Iterator[tuple[slice, Arrays]]:
        """The rows of `some` folds, for work that takes `width` cells for each row."""
        most = FOLD_COPY_CELLS // width if library(self.like) == "numpy" else len(self.folds.of_row)
        return ((at, taken(self.data, rows)) for at, rows in self.folds.alike(some, most))

    def _sum_folds(self) -> Sums:
        width = math.prod(self.data["X"].shape) // len(self.folds.of_row)
        how = self.like, self.finest, self.rule.drop_missing
        return joined([dispatch.summarise(rows, *how) for _, rows in self._copies(self.all, width)])

    def _on_dask(self, request: Request) -> Scored:
        """All the folds, by way of a few rows for each, if they have far more."""
        from ..._backends.dask import folds

        count, search, outside, n = len(self.all), self, None, None
        # A table's rows are in memory, and must tell which levels each fold has.
        if folds.repays(self.data, count) and not any(factors(self.columns.terms)):
            rows, outside, n = folds.condense(self.data, self.folds.of_row, count, self.rule)
            options = {name: x for name, x in self.arrays.items() if not has_rows(name)}
            short = Folds.of(np.repeat(self.all, rows["y"].shape[-1] // count), self.folds.labels)
            search = self._with(rows | options, short)
        models = search._search(self.all, outside, request)
        error, counted = search._score(models, self.all, None)
        n = counted if n is None else namespace(n).broadcast_to(n, error.shape)
        return Scored(self, self.all, models, error, n)

    def _search(self, some: range, outside: Sums | None, request: Request) -> Selection:
        arrays, rule = self.training(some), self.rule
        absent = absent_from_rows(
            self.columns.terms, self.columns.as_read(arrays), rule.drop_missing
        )
        if outside is not None:
            rule = replace(rule, source="sums_and_rows")
            with quiet():
                for name, x in outside._asdict().items():
                    arrays[name] = cast(x, self.like, dtype_of(name, rule.dtype))
        return from_run(sizes.select(arrays, self.like, rule, request), rule, self.columns, absent)

    def _score(self, models: Selection, some: range, inside: Sums | None) -> tuple[Array, Array]:
        coef, intercept = (cast(x, self.like, self.finest) for x in (models.coef, models.intercept))
        xp, models = namespace(self.like), replace(models, coef=coef, intercept=intercept)
        if library(self.like) == "dask":  # To gather a fold's rows would shuffle every chunk.
            return self._errors(models, self.folds.masked(self.data, some, self.like, inside=True))
        if inside is not None and is_concrete(models.coef) and models._absent is None:
            error, precise = squared_error(inside, models.coef, models.intercept)
            if to_numpy(xp.all(precise | ~models.ok)):
                return error, xp.broadcast_to(inside.n, error.shape)
        width = self.problems + math.prod(self.data["X"].shape) // len(self.folds.of_row)
        parts = [self._errors(models[at], rows) for at, rows in self._copies(some, width)]
        error, n = (xp.concat(x) for x in zip(*parts, strict=True))
        return error, n

    def _errors(self, models: Selection, rows: Arrays) -> tuple[Array, Array]:
        """The weighted sum of each model's squared errors on its `rows`, and their number."""
        xp, fitted = namespace(self.like), models.predict(rows["X"], unseen="nan")
        rows = {name: cast(x, self.like, dtype_of(name, self.finest)) for name, x in rows.items()}
        weight, count = _counted(rows, self.rule.drop_missing)
        residuals = xp.where(count > 0, rows["y"] - fitted, 0.0)
        error = xp.sum(xp.where(count > 0, weight, 0.0) * residuals**2, axis=-1)
        return error, xp.broadcast_to(xp.sum(count, axis=-1), error.shape)


def _counted(rows: Arrays, drop_missing: bool) -> tuple[Array, Array]:
    """Each row's weight, and the number of observations that it counts for."""
    xp = namespace(rows["y"])
    weights, often = rows.get("weights"), rows.get("frequencies")
    weight = count = xp.ones_like(rows["y"]) if often is None else often
    if weights is not None:
        weight, count = weight * weights, xp.where(weights > 0, count, 0.0)
    if drop_missing:
        gaps = missing_rows(rows["X"], rows["y"], rows.get("exclude")) | xp.isnan(weight)
        count = xp.where(gaps, 0.0, count)
    return weight, count


def _part(sums: Sums | None, some: range) -> Sums | None:
    return None if sums is None else Sums._make(x[some.start : some.stop, ...] for x in sums)
