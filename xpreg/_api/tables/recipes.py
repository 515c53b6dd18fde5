"""How the terms of a formula are made from a table's columns, for the fit and for new rows.

A term is a product of *variables*. Its recipe lists them in JSON, so that a stored result needs
no class of xpreg's or of formulaic's. A new field of `Variable` must have a default.
"""

import json
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import quiet
from .encoding import Term, blocks, level_of_rows, owners
from .expressions import Expression, Numbers, reads_other_rows
from .reader import Column, Source, listing, numbers_of

_CHANGES_OF_BASIS = ("center(", "scale(", "standardize(", "poly(")


class Variable(NamedTuple):
    """A column or an expression, with all that was learnt about it."""

    text: str
    inputs: Sequence[str]  # The table's columns that it reads.
    state: Any = None  # What its transforms learnt; None if it is just a column.
    levels: Sequence[str] | None = None
    full: bool = False  # Whether every level has a dummy.
    contrasts: list[list[float]] | None = None  # Otherwise, unless the first level is the baseline.

    @property
    def transforms(self) -> list[str]:
        """The calls in it that keep a state."""
        return [call for call, state in (self.state or {}).get("items", ()) if state["items"]]


def written(variables: Iterable[Variable]) -> str:
    return json.dumps([x._asdict() for x in variables])


def variables_of(recipe: str) -> list[Variable]:
    return [Variable(**fields) for fields in json.loads(recipe or "[]")]


def left_side(term: Term) -> list[Variable]:
    """The responses of the formula that a term is from, if any."""
    return variables_of(json.loads(term.formula or "{}").get("y", ""))


def inputs_of(term: Term) -> list[str]:
    """The table's columns that a term is made from."""
    if not term.recipe:
        return [term.name]
    return [name for x in variables_of(term.recipe) for name in x.inputs]


def inner_factors(terms: Sequence[Term]) -> list[tuple[Variable, np.ndarray]]:
    """The factors in terms that are not plain dummies, each with a mask of those terms' columns."""
    inner = [
        {x.text: x for x in variables_of(term.recipe) if x.levels and not term.levels}
        for term in terms
    ]
    found = {text: x for own in inner for text, x in own.items()}
    return [(x, np.array([x.text in own for own in inner])[owners(terms)]) for x in found.values()]


def refuse_lags(terms: Sequence[Term] | None, where: str) -> None:
    """Refuse terms that read neighbouring rows, which would be wrong `where` rows are divided."""
    for term in terms or ():
        for x in (*left_side(term), *variables_of(term.recipe)):
            if x.state is not None and reads_other_rows(x.text):
                raise ValueError(
                    f"the formula's {x.text!r} reads neighbouring rows, so it would be wrong "
                    f"{where}; compute it as a column of the table"
                )


def refuse_learning(terms: Sequence[Term], table: Source, intercept: bool, nested: bool) -> None:
    """Refuse transforms through which the whole table would shape the model of a key or window.

    A mere change of basis does no harm where every model has the constant that it needs: the
    `intercept`, or for an interaction its margin, if the models are `nested` by a hierarchy.
    """
    recipes = [variables_of(term.recipe) for term in terms]
    texts = [{x.text for x in own} or {term.name} for term, own in zip(terms, recipes, strict=True)]
    suspects = left_side(terms[0])
    for own, whole in zip(recipes, texts, strict=True):
        for x in own:
            has_margin = len(own) == 1 or (nested and whole - {x.text} in texts)
            if not (intercept and has_margin and _changes_basis(x)):
                suspects.append(x)
    for x in {x.text: x for x in suspects if x.transforms}.values():
        if Expression(x.text, tuple(x.inputs), table).has_learnt(x.state):
            raise ValueError(
                f"the formula's {x.text!r} learns from all the rows, so each key or window would "
                "depend on rows that are not its own; fix its constants, as in I(a - 10), "
                "poly(t, 2, raw=True) or bs(t, knots=[...], lower_bound=0, upper_bound=1), or "
                "compute it as a column of the table"
            )


def _changes_basis(x: Variable) -> bool:
    return x.transforms == [x.text] and x.text.startswith(_CHANGES_OF_BASIS)


class Reader:
    """The values of variables in one table. Each is computed once."""

    def __init__(self, table: Source) -> None:
        self.table, self.known = table, dict[str, Numbers | Column]()

    def values(self, x: Variable) -> Numbers | Column:
        if x.text not in self.known:
            if absent := [name for name in x.inputs if name not in self.table.names]:
                raise ValueError(f"the table lacks {listing(absent)}, which {x.text!r} needs")
            self.known[x.text] = (
                self.table.column(self.table.names.index(x.text))
                if x.state is None
                else Expression(x.text, tuple(x.inputs), self.table).apply(x.state)
            )
        return self.known[x.text]

    def columns(self, x: Variable, strict: bool = False) -> np.ndarray:
        """The coded variable, (n, k). An unknown level is an error if `strict`, or else a gap."""
        found = self.values(x)
        if x.levels is None:
            return found.values if isinstance(found, Numbers) else numbers_of(found)[:, None]
        if isinstance(found, Numbers):  # Rows that are all gaps do not show that they are labels.
            found = Column(x.text, x.text, found.values[:, 0], np.isnan(found.values[:, 0]))
        level = level_of_rows(x.levels, found, strict)
        if x.contrasts is None:
            coded = level[:, None] == np.arange(0 if x.full else 1, len(x.levels))
        else:
            coded = np.array(x.contrasts)[level]
        return np.where(level[:, None] < 0, np.nan, coded)

    def marks(self, factor: Variable) -> np.ndarray:
        """Which level each row has, (n, k) booleans."""
        return self.columns(factor._replace(full=True, contrasts=None)) == 1

    def fill(
        self, X: np.ndarray, terms: Sequence[Term], needed: Sequence[bool], strict: bool
    ) -> None:
        """Write into the design X those `needed` of the `terms` that have a recipe."""
        for (term, at), need in zip(blocks(terms), needed, strict=True):
            if need and term.recipe:
                X[:, at] = _product([self.columns(x, strict) for x in variables_of(term.recipe)])


def _product(factors: Sequence[np.ndarray]) -> np.ndarray:
    """Every product of one column from each, with the first factor's varying fastest."""
    out = factors[0].astype(np.float64)
    gaps = np.isnan(out).any(axis=1, keepdims=True)
    for x in factors[1:]:
        gaps |= np.isnan(x).any(axis=1, keepdims=True)
        with quiet():
            out = (x[:, :, None] * out[:, None, :]).reshape(len(x), x.shape[1] * out.shape[1])
    if not out.shape[1]:  # A factor of one level leaves a column of zeros.
        out = np.zeros(gaps.shape)
    # An infinity times zero must fail its problem, and not pass for a gap.
    return np.where(gaps, np.nan, np.where(np.isnan(out), np.inf, out))
