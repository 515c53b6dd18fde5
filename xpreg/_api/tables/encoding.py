"""How a table's columns become a design's: numbers as they are, and factors as dummies."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .reader import Column, label, listing

MAX_LEVELS = 100
"""The most levels of a text column."""

MAX_CATEGORIES = 1000
"""The most levels of a categorical column, whose type says that it is meant as a factor."""

FEW_LEVELS = 10
"""A factor with more levels than this must have two rows for each, on average."""

_SIGN, _CURRENCY = r"[-+\u2212]?", r"[$€£¥₹]?"
_NUMBER = rf"""\(? {_SIGN} {_CURRENCY} \s? {_SIGN}
    [.,]? \d [\d.,'\u2019\s]* (e [-+]? \d+)?           # With anyone's separators.
    \s? (% | {_CURRENCY}) \)?"""
_DATE = r"""( \d{4} ([-/.]) \d\d? \2 \d\d?             # 2020-01-05
    | \d\d? ([-/.]) \d\d? \3 (\d\d){1,2}               # 5.1.20
    | \d\d? [-\s] [a-z]{3,9} [-\s] (\d\d){1,2}         # 5 Jan 2020
    | [a-z]{3,9} \s \d\d?, \s \d{4}                    # January 5, 2020
    ) ([T\s] \d\d? : .*)?"""
_GAP = r"[-.?_\u2013\u2014]+ | \#? n [./]? a \.? | <na> | na[nt] | null | none | nil | missing"

Stored: TypeAlias = tuple[tuple[str, tuple[str, ...] | None, tuple[str, ...], bool], ...]
"""Terms as plain tuples, which is how results keep them. A new field goes last, with a default."""


class Term(NamedTuple):
    """One column of a table. It takes at least one column of the design, if only of zeros."""

    name: str
    levels: tuple[str, ...] | None = None  # Baseline first. None for numbers; () if none was read.
    order: tuple[str, ...] = ()  # All of its categories, unless their order is the sorted one.
    categorical: bool = False  # Whether its type says that it is a factor.

    @property
    def names(self) -> tuple[str, ...]:
        """The names of its columns in the design."""
        return tuple(f"{self.name}[{x}]" for x in (self.levels or ())[1:]) or (self.name,)


def store(terms: Iterable[Term]) -> Stored:
    return tuple((term.name, term.levels, term.order, term.categorical) for term in terms)


def restore(stored: Stored) -> tuple[Term, ...]:
    return tuple(Term(*fields) for fields in stored)


def owners(terms: Sequence[Term]) -> np.ndarray:
    """For each column of the design, the index of its term."""
    return np.repeat(np.arange(len(terms)), [len(term.names) for term in terms])


def learn(column: Column, counts: np.ndarray, *, whole: bool) -> Term:
    """The term for `column`, with the levels that occur when its rows are taken `counts` times.

    Unless the table is `whole`, more rows may follow, so their number says nothing, and it is
    left to the caller to `refuse_disguised` text once it has them all.
    """
    if column.missing.all():
        return Term(column.name, ())
    if column.labels is None:
        return Term(column.name)
    live = (counts > 0) & ~column.missing
    codes = column.values[live]
    levels = tuple(column.labels[i] for i in np.flatnonzero(np.bincount(codes)))
    limit = MAX_CATEGORIES if column.categorical else MAX_LEVELS
    if whole:
        limit = int(min(limit, max(FEW_LEVELS, counts[live].sum() / 2)))
    if not column.categorical and (whole or len(levels) > limit):
        refuse_disguised(column.title, levels)
    if len(levels) > limit:
        raise ValueError(
            f"{column.title} has {len(levels)} levels in {len(codes)} rows, so it looks like an "
            f"identifier; leave it out, or merge its levels. The limit here is {limit}: a factor "
            f"may have {MAX_LEVELS} levels as text or {MAX_CATEGORIES} as categories, and above "
            f"{FEW_LEVELS} no more than half as many as rows"
        )
    is_sorted = list(column.labels) == sorted(column.labels)
    return Term(column.name, levels, () if is_sorted else column.labels, column.categorical)


def refuse_disguised(title: str, levels: Sequence[str]) -> None:
    """Refuse text that is mostly dates or numbers: as a factor it would give a senseless model.

    The usual ways to write a gap, such as "NA" and ".", count neither for that nor against it.
    """
    flags = re.IGNORECASE | re.VERBOSE
    values = [level for level in levels if not re.fullmatch(_GAP, level, flags)]
    for pattern, kind in ((_DATE, "dates"), (_NUMBER, "numbers")):
        found = {level: bool(re.fullmatch(pattern, level, flags)) for level in levels}
        if 2 * sum(found.values()) > len(values):
            odd = [level for level in levels if not found[level]]
            example = next(level for level in levels if found[level])
            raise ValueError(
                f"{title} holds {kind} stored as text, such as {example!r}"
                + (f", and also {odd[0]!r}" if odd else "")
                + "; convert it to numbers, or make it categorical if the values are labels"
            )


def numbers(column: Column) -> np.ndarray:
    """The values of a column that must be numeric, with NaN for the missing ones."""
    if column.missing.all():
        return np.full(len(column.missing), np.nan)
    if column.labels is not None:
        example = column.labels[column.values[np.argmin(column.missing)]]
        raise TypeError(
            f"{column.title} must hold numbers, but it holds "
            f"{'categories' if column.categorical else 'text'} such as {example!r}; convert it"
        )
    return (
        np.where(column.missing, np.nan, column.values) if column.missing.any() else column.values
    )


def design(
    terms: Sequence[Term], columns: Sequence[Column | None], n: int, dtype: str, *, strict: bool
) -> np.ndarray:
    """The design matrix (n, p), with NaN for a missing value and zeros for a column that is None.

    A level that a term does not know is an error if `strict`, and otherwise gets no dummy.
    """
    X = np.zeros((n, sum(len(term.names) for term in terms)), dtype, order="F")
    start = 0
    for term, column in zip(terms, columns, strict=True):
        block = X[:, start : start + len(term.names)]
        start += block.shape[1]
        if column is None:
            continue
        if term.levels is None:
            block[:, 0] = numbers(column)
            continue
        level = _level_of_rows(term.levels, column, strict)
        (rows,) = np.nonzero(level > 0)
        block[rows, level[rows] - 1] = 1
        block[column.missing] = np.nan
    return X


def _level_of_rows(levels: Sequence[str], column: Column, strict: bool) -> np.ndarray:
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
        raise ValueError(
            f"{column.title} has the level {labels[codes[np.argmin(found)]]!r}, which was unseen "
            f"in the rows that the model was fitted to; its levels are {listing(levels)}"
        )
    level = np.full(len(column.missing), -1)
    level[~column.missing] = found
    return level
