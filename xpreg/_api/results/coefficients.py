"""What the reports of every kind of result say about coefficients."""

from collections.abc import Collection, Sequence

import numpy as np

from ..._arrays import quiet, to_numpy
from ..._backends.special import f_tail
from ..tables.encoding import Stored, restore
from ..tables.reader import listing
from .protocols import Estimates
from .text import Cell
from .variables import INTERCEPT

HEADER = ("term", "coef", "stderr", "t", "p")


def t_test(coef: np.ndarray, stderr: np.ndarray, df: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """t and its p-value. Both are NaN where `stderr` is 0, as rounding error would test as real."""
    with quiet():
        t = np.where(stderr > 0, coef / stderr, np.nan)
        return t, f_tail(np.asarray(t * t), 1, df)


def coefficient_rows(
    model: Estimates, names: Sequence[str], columns: Sequence[int]
) -> list[list[Cell]]:
    """Rows under `HEADER` for one problem: its intercept if it has one, then its `columns`."""
    terms = [names[j] for j in columns]
    coef, stderr = (to_numpy(x)[list(columns)] for x in (model.coef, model.stderr))
    if model._has_intercept:
        terms = [INTERCEPT, *terms]
        coef = np.append(to_numpy(model.intercept), coef)
        stderr = np.append(to_numpy(model.intercept_stderr), stderr)
    cells = (terms, coef, stderr, *t_test(coef, stderr, to_numpy(model.df)))
    return [list(row) for row in zip(*cells, strict=True)]


def baselines(terms: Stored | None, shown: Collection[str] | None = None) -> str:
    """A line with the baseline of each factor, or of each that is `shown`; empty if none is."""
    found = [
        f"{term.name}[{term.levels[0]}]"
        for term in restore(terms or ())
        if term.levels and not term.full and (shown is None or term.name in shown)
    ]
    return f"Baselines: {listing(found, 20)}." if found else ""
