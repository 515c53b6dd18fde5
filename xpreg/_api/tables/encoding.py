"""How a table's columns become a design's: numbers as they are, and factors as dummies."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._arrays import Array
from ..._backends.blocks.memory import check_fits
from ..arguments.inputs import precision
from .reader import Column, label, listing, numbers_of
from .spelling import refuse_disguised

MAX_LEVELS = 100
"""The most levels of a text column that is not forced."""

FEW_LEVELS = 10
"""A text column with more levels than this must have two rows for each, on average."""

Stored: TypeAlias = tuple[tuple[Any, ...], ...]
"""Terms as plain tuples, which is how results keep them. A new field goes last, with a default."""


class Term(NamedTuple):
    """A table's column or a formula's term. It has a column in the design, if only of zeros."""

    name: str
    levels: tuple[str, ...] | None = None  # Baseline first. None for numbers; () if none was read.
    order: tuple[str, ...] = ()  # All of its categories, unless their order is the sorted one.
    categorical: bool = False  # Whether its type says that it is a factor.
    full: bool = False  # Whether every level has a dummy, so that none is the baseline.
    formula: str = ""  # If it came from one: whether that has an intercept, and its left side.
    parts: tuple[str, ...] = ()  # The formula's other terms that it contains.
    recipe: str = ""  # How to make it, unless it is just the column of its name.
    columns: tuple[str, ...] = ()  # The names of the columns that the recipe makes.

    @property
    def dummies(self) -> tuple[str, ...]:
        """The levels that have a column."""
        return (self.levels or ())[0 if self.full else 1 :]

    @property
    def names(self) -> tuple[str, ...]:
        """The names of its columns in the design."""
        if self.columns or not self.levels:
            return self.columns or (self.name,)
        mark = "T." if self.formula and not self.full else ""  # As formulaic has it.
        return tuple(f"{self.name}[{mark}{x}]" for x in self.dummies) or (self.name,)

    @property
    def width(self) -> int:
        """The number of its columns in the design."""
        return len(self.columns or (self.levels and self.dummies) or ()) or 1


def store(terms: Iterable[Term]) -> Stored:
    # JAX compares these with what a function was exported for, and format 1 has four fields.
    return tuple(term[: None if term.formula else 5 if term.full else 4] for term in terms)


def restore(stored: Stored) -> tuple[Term, ...]:
    return tuple(Term(*fields) for fields in stored)


def owners(terms: Sequence[Term]) -> np.ndarray:
    """For each column of the design, the index of its term."""
    return np.repeat(np.arange(len(terms)), [term.width for term in terms])


def blocks(terms: Iterable[Term]) -> Iterator[tuple[Term, slice]]:
    """Each term, with its columns in the design."""
    start = 0
    for term in terms:
        yield term, slice(start, start := start + term.width)


def learn(column: Column, kept: np.ndarray, rows: float | None, forced: bool = False) -> Term:
    """The term for `column`, with the levels that occur in the rows `kept`.

    `rows` counts the table's observations before any is deleted. If it is None, more may follow,
    and it is left to the caller to `refuse_disguised` text once it has them all.
    """
    if column.missing.all():
        return Term(column.name, ())
    if column.labels is None:
        return Term(column.name)
    codes = column.values[kept & ~column.missing]
    levels = tuple(column.labels[i] for i in np.flatnonzero(np.bincount(codes)))
    if not column.categorical:
        if rows is not None or len(levels) > MAX_LEVELS:
            refuse_disguised(column.title, levels)
        if not forced:
            _refuse_identifier(column.title, len(levels), len(column.labels), rows)
    is_sorted = list(column.labels) == sorted(column.labels)
    return Term(column.name, levels, () if is_sorted else column.labels, column.categorical)


def _refuse_identifier(title: str, kept: int, distinct: int, rows: float | None) -> None:
    """Refuse text that has too many `distinct` values, or too many in the rows `kept`."""
    limit = MAX_LEVELS if rows is None else int(min(MAX_LEVELS, max(FEW_LEVELS, rows / 2)))
    if kept > MAX_LEVELS or (rows is not None and kept > FEW_LEVELS and distinct > rows / 2):
        raise ValueError(
            f"{title} has {distinct:,} levels, so it looks like an identifier; leave it out, or "
            f"make it categorical if it is meant as a factor. The limit here is {limit}: text may "
            f"have {MAX_LEVELS} levels, and above {FEW_LEVELS} no more than half as many as rows"
        )


def without_intercept(terms: Sequence[Term], forced: np.ndarray) -> list[Term]:
    """The terms with the dummies that let any model with a factor fit a mean for each level.

    The first factor that is `forced` into every model stands in for the intercept. If there is
    none, any factor may have to; the search leaves out the dummies that prove to be spare.
    """
    factors = [i for i, term in enumerate(terms) if term.levels]
    full = set([i for i in factors if forced[i]][:1] or factors)
    return [term._replace(full=i in full) for i, term in enumerate(terms)]


def design_type(columns: Sequence[Column | None], other: Array) -> str:
    """The type of a design that has these `columns`, and is to go with the array `other`."""
    numeric = {x.values.dtype: x.values for x in columns if x and x.labels is None}
    return precision(np.empty(0), other, *numeric.values())


def design(
    terms: Sequence[Term],
    columns: Sequence[Column | None],
    n: int,
    dtype: str,
    *,
    unseen: str = "zero",
) -> np.ndarray:
    """The design matrix (n, p), with NaN for a missing value and zeros for a column that is None.

    For a level that its term does not know, `unseen` says what to do: "raise", "nan" or "zero".
    """
    X = np.zeros((n, _checked_width(terms, n, dtype)), dtype, order="F")
    for (term, at), column in zip(blocks(terms), columns, strict=True):
        if column is None:
            continue
        block = X[:, at]
        if term.levels is None:
            block[:, 0] = numbers_of(column)
            continue
        level = level_of_rows(term.levels, column, unseen == "raise")
        dummy = level if term.full else level - 1
        (rows,) = np.nonzero(dummy >= 0)
        block[rows, dummy[rows]] = 1
        block[level < 0 if unseen == "nan" else column.missing] = np.nan
    return X


def _checked_width(terms: Sequence[Term], n: int, dtype: str) -> int:
    """The number of columns in the design, or a `MemoryError` if it would not fit."""
    p = sum(term.width for term in terms)
    if p > len(terms):
        widest = max(terms, key=lambda term: term.width)
        check_fits(
            n * p * np.dtype(dtype).itemsize,
            f"the design of {n:,} rows and {p:,} columns, {widest.width:,} of them the "
            f"dummies of {widest.name!r},",
            "leave that column out, merge its levels, or read the table in parts with moments",
        )
    return p


def unseen_level(title: str, level: str, levels: Sequence[str]) -> ValueError:
    return ValueError(
        f"{title} has the level {level!r}, which was unseen in the rows that the model was fitted "
        f'to; its levels are {listing(levels)}. Pass unseen="nan" to predict NaN for it'
    )


def level_of_rows(levels: Sequence[str], column: Column, strict: bool) -> np.ndarray:
    """Each row's index among `levels`; -1 if its value is missing or not one of them."""
    labels, codes = column.labels, column.values[~column.missing]
    if labels is None:  # Numbers that were categories when the levels were learnt.
        distinct, codes = np.unique(codes, return_inverse=True)
        labels = tuple(map(label, distinct.tolist()))
        if set(levels) <= {"False", "True"}:  # A gap turns booleans into floats.
            labels = tuple({"0": "False", "1": "True"}.get(x, x) for x in labels)
    position = {level: i for i, level in enumerate(levels)}
    found = np.array([position.get(x, -1) for x in labels], np.intp)[codes]
    if strict and (found < 0).any():
        raise unseen_level(column.title, labels[codes[np.argmin(found)]], levels)
    level = np.full(len(column.missing), -1)
    level[~column.missing] = found
    return level
