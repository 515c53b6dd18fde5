"""Designs that are learnt from the rows, and so must be learnt again without each fold.

The means that fill gaps are, and a formula's transforms, such as the knots of a spline.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._arrays import Array
from ..arguments.columns import Columns
from ..arguments.inputs import Rows
from ..tables import filling, frames
from ..tables.encoding import Term, blocks
from ..tables.expressions import Expression
from ..tables.reader import Source
from ..tables.recipes import Reader, Variable, variables_of
from .folds import Folds, only


def design_without(
    table: Any, rows: Rows, columns: Columns, folds: Folds, options: Mapping[str, Any], drop: bool
) -> Callable[[int], Array] | None:
    """From a fold to the X of all the rows, as the others would make it; None if it is always X.

    `table` is that of the formula, if there is one.
    """
    formula = None
    if any(term.recipe for term in columns.terms or ()):
        formula = _Formula(Source("the table", table), rows, columns, folds, drop)
    learns = formula is not None and bool(formula.learnt or formula.rare)
    if not learns and not (columns.fills and filling._may_have_gaps(rows.X)):
        return None

    def design(fold: int) -> Array:
        X = formula.without(fold) if formula and learns else rows.X
        training = rows._replace(X=X, frequencies=only(folds.of_row != fold, rows.frequencies))
        return filling.with_means(training, columns, options).X

    return design


class _Formula:
    """The terms that a formula has computed. They keep the columns that all the rows gave them."""

    def __init__(self, table: Source, rows: Rows, columns: Columns, folds: Folds, drop: bool):
        self.X, self.of_row, self.reader = rows.X, folds.of_row, Reader(table)
        self.terms: Sequence[Term] = columns.terms or ()
        self.kept = frames._kept(rows, drop)
        if drop:
            deleting = filling.unfillable(columns) | (not columns.fills)
            self.kept &= ~np.isnan(rows.X[:, deleting]).any(axis=1)
        found = [(at, x) for term, at in blocks(self.terms) for x in variables_of(term.recipe)]
        self.learnt = {
            x.text: Expression(x.text, tuple(x.inputs), table) for _, x in found if x.transforms
        }
        # The columns of each factor that has levels in one fold alone, and the rows of those.
        rare = ((at, self._in_one_fold(x)) for at, x in found if x.levels)
        self.rare = [(at, alone) for at, alone in rare if alone.any()]

    def _in_one_fold(self, factor: Variable) -> np.ndarray:
        alone = np.zeros(len(self.kept), bool)
        for has in self.reader.marks(factor).T & self.kept:
            if has.any() and np.ptp(self.of_row[has]) == 0:
                alone |= has
        return alone

    def without(self, fold: int) -> np.ndarray:
        """The design. What the other folds cannot code is infinite, so that it is no gap."""
        X, inside = self.X.copy(order="F"), self.of_row == fold
        for text, expression in self.learnt.items():
            self.reader.known[text] = expression.learn(self.kept & ~inside)[1]
        changed = [any(x.text in self.learnt for x in variables_of(t.recipe)) for t in self.terms]
        self.reader.fill(X, self.terms, changed, False)
        X[np.isnan(X) & ~np.isnan(self.X)] = np.inf
        for at, alone in self.rare:
            X[alone & inside, at] = np.inf
        return X
