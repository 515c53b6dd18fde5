"""Formulas: formulaic parses them and evaluates their expressions, and each term becomes a `Term`.

A term is coded by R's rule, which looks only at the terms that it contains. So its columns span
what they should in every model that a search with a hierarchy can visit.
"""

import itertools
import json
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..arguments.inputs import precision
from . import expressions
from .containers import is_table
from .encoding import Term, design, learn
from .expressions import Expression, Numbers, import_formulaic, no_such_column
from .reader import Column, Source, numbers_of
from .recipes import Reader, Variable, left_side, written


class Formula(NamedTuple):
    """A parsed formula. A term is the texts of its variables, in order."""

    table: Source
    responses: tuple[str, ...]
    terms: tuple[tuple[str, ...], ...]
    code: frozenset[str]  # The variables that are expressions, and not just columns.
    intercept: bool

    @property
    def outline(self) -> list[Term]:
        """The terms, with their names and their parts alone."""
        names = {frozenset(term): ":".join(term) for term in self.terms}

        def parts(term: tuple[str, ...]) -> tuple[str, ...]:
            smaller = (itertools.combinations(term, k) for k in range(1, len(term)))
            return tuple(names[x] for x in map(frozenset, itertools.chain(*smaller)) if x in names)

        return [Term(":".join(term), formula="{}", parts=parts(term)) for term in self.terms]


def is_formula(x: Any) -> bool:
    return isinstance(x, str) or (
        type(x).__module__.startswith("formulaic.") and "Formula" in type(x).__name__
    )


def parse(text: Any, data: Any, intercept: bool, apart: Collection[str] = ()) -> Formula:
    """The formula on the table `data`. Its ``.`` does not stand for the columns `apart`."""
    if not (isinstance(data, Source) or is_table(data)):
        raise TypeError(
            'a formula must be followed by the table of its columns, as in ("y ~ a + b", df), '
            f"but it is followed by {type(data).__name__}"
        )
    formulaic = import_formulaic()
    table = data if isinstance(data, Source) else Source("data", data)
    context = {"__formulaic_variables_available__": [x for x in table.names if x not in apart]}
    try:
        parsed = formulaic.Formula.from_spec(text, context=context)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(f"the formula {text!r} cannot be parsed: {reason}") from error
    sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides) or not len(parsed.lhs):
        raise ValueError(
            f'a formula must have a response and one set of terms, as "y ~ a + b" has, not {text!r}'
        )
    terms = [term.factors for term in parsed.rhs if str(term) != "1"]
    code = _check_variables([*itertools.chain(*terms, *(x.factors for x in parsed.lhs))], table)
    if joint := [str(term) for term in parsed.lhs if len(term.factors) > 1]:
        raise ValueError(f"the response {joint[0]!r} is an interaction; write a product as I(a*b)")
    responses = tuple(term.factors[0].expr for term in parsed.lhs)
    used = {name for x in responses for name in expressions.inputs_of(x, table)}
    if not used <= {*responses, *apart}:  # formulaic's `.` would keep the y of scale(y).
        return parse(text, table, intercept, {*apart, *used})
    texts = tuple(tuple(x.expr for x in term) for term in terms)
    if both := [x for x in responses if (x,) in texts]:
        raise ValueError(f"the formula has its response {both[0]!r} among its terms too")
    return Formula(table, responses, texts, code, intercept and len(terms) < len(parsed.rhs))


def _check_variables(factors: Sequence[Any], table: Source) -> frozenset[str]:
    """The texts of the expressions among formulaic's `factors`. The rest must be columns."""
    names = set(table.names)
    for x in factors:
        if x.eval_method.value == "literal":
            raise ValueError(f"the formula has the constant {x.expr}; write it as in I(2 * a)")
        if x.eval_method.value == "lookup" and x.expr not in names:
            raise no_such_column(x.expr, table)
    return frozenset(x.expr for x in factors if x.eval_method.value == "python")


def has_intercept(terms: Sequence[Term] | None) -> bool:
    """False if the terms come from a formula that leaves the intercept out."""
    return not (terms and terms[0].formula) or json.loads(terms[0].formula).get("intercept", True)


def responses_in(table: Any, terms: Sequence[Term] | None) -> np.ndarray:
    """The left side of the formula that gave the `terms`, in another table: (n,) or (m, n)."""
    if not (terms and terms[0].formula and is_table(table)):
        raise TypeError("y may be left out only for a table, if the result came from a formula")
    reader = Reader(Source("X", table))
    return _stacked([reader.columns(x) for x in left_side(terms[0])])


def _stacked(responses: Sequence[np.ndarray]) -> np.ndarray:
    y = np.concatenate(responses, axis=1).T
    return y[0] if len(y) == 1 else y


class Encoder:
    """It learns a formula's variables from the rows that count, and then makes the design."""

    def __init__(self, formula: Formula, whole: bool) -> None:
        self.formula, self.reader, self._whole = formula, Reader(formula.table), whole
        self._variables: dict[str, Variable] = {}
        self._expressions: dict[str, Expression] = {}
        self._names: dict[str, tuple[str, ...]] = {}  # Of each one's columns; a factor's contrasts.
        self._alone: dict[str, Term] = {}  # What each would be as the column of a table.

    def responses(self) -> tuple[np.ndarray, tuple[str, ...]]:
        """y, and the names along its batch axis."""
        every = np.ones(self.formula.table.n, bool)
        found = [self._evaluate(text, every) for text in self.formula.responses]
        y = [x.values if isinstance(x, Numbers) else numbers_of(x)[:, None] for x in found]
        names = (x.names if isinstance(x, Numbers) else (x.name,) for x in found)
        return _stacked(y), tuple(itertools.chain(*names))

    def rows_kept(
        self, in_play: np.ndarray, kept: np.ndarray, deletes: np.ndarray, fills: bool
    ) -> np.ndarray:
        """Evaluate the terms `in_play`, and take from `kept` the rows with a gap that `deletes`.

        If it `fills`, gaps in numbers delete nothing.
        """
        left, deleting = kept.copy(), self._texts(deletes)
        gaps = {text: _gaps(self._evaluate(text, kept)) for text in self._texts(in_play)}
        for text, missing in gaps.items():
            if self._whole and len(missing) and missing.all():
                raise ValueError(f"the formula's {text!r} has only missing values; leave it out")
            if text in deleting and not (fills and not self._is_factor(text)):
                left &= ~missing
        if fills:
            self._refuse_inner_gaps(in_play, {text: x & left for text, x in gaps.items()})
        for text in gaps if (left != kept).any() else ():
            if text in self.formula.code:
                self._evaluate(text, left)
        return left

    def design(
        self,
        in_play: np.ndarray,
        forced: np.ndarray,
        kept: np.ndarray,
        total: float | None,
        y: Array,
    ) -> tuple[np.ndarray, list[Term]]:
        """X and its terms. The terms `forced` are in every model; `total` is as for `learn`."""
        formula, table = self.formula, self.formula.table
        for text in self._texts(in_play):
            self._learn_levels(text, kept, total, text in self._texts(forced))
        responses = written(self._variables[text] for text in formula.responses)
        about = json.dumps({"intercept": formula.intercept, "y": responses})
        present = set(map(frozenset, formula.terms))
        mains = [x for x in itertools.compress(formula.terms, forced & in_play) if len(x) == 1]
        constant = next((x for x in mains if self._is_factor(x[0])), None)  # It stands in for one.
        terms = []
        for texts, term, plays in zip(formula.terms, formula.outline, in_play, strict=True):
            spanned = formula.intercept or constant not in (None, texts)
            margins = [frozenset(texts) - {text} for text in texts]
            full = [x not in present if x else not spanned for x in margins]
            term = self._coded(texts, full, term) if plays else term._replace(levels=())
            terms.append(term._replace(formula=about))
        columns: list[Any] = [
            self.reader.known[x.name] if plays and not x.recipe else None
            for x, plays in zip(terms, in_play, strict=True)
        ]
        numbers = [
            self.reader.known[x].values for x in self._texts(in_play) if not self._is_factor(x)
        ]
        dtype = precision(np.empty(0), y, *{x.dtype: x for x in numbers}.values())
        X = design(terms, columns, table.n, dtype)
        self.reader.fill(X, terms, in_play.tolist(), False)
        return X, terms

    def _texts(self, which: np.ndarray) -> dict[str, None]:
        """The variables of some of the terms, in order."""
        return dict.fromkeys(itertools.chain(*itertools.compress(self.formula.terms, which)))

    def _is_factor(self, text: str) -> bool:
        found = self.reader.known[text]
        return isinstance(found, Column) and found.labels is not None

    def _evaluate(self, text: str, rows: np.ndarray) -> Numbers | Column:
        if text not in self.formula.code:
            self._variables[text] = Variable(text, (text,))
            return self.reader.values(self._variables[text])
        inputs = expressions.inputs_of(text, self.formula.table)
        if text not in self._expressions:
            self._expressions[text] = Expression(text, inputs, self.formula.table)
        state, self.reader.known[text] = self._expressions[text].learn(rows)
        self._variables[text] = Variable(text, inputs, state)
        return self.reader.known[text]

    def _refuse_inner_gaps(self, in_play: np.ndarray, gaps: dict[str, np.ndarray]) -> None:
        for term in itertools.compress(self.formula.terms, in_play):
            inner = [x for x in term if len(term) > 1 or x in self.formula.code]
            if gappy := [x for x in inner if gaps[x].any() and not self._is_factor(x)]:
                raise ValueError(
                    f'missing="mean" fills only a term that is a column, but {gappy[0]!r} has '
                    f'gaps in the term {":".join(term)!r}; fill the table, or use missing="drop"'
                )

    def _learn_levels(self, text: str, kept: np.ndarray, total: float | None, forced: bool) -> None:
        found, x = self.reader.known[text], self._variables[text]
        if isinstance(found, Numbers):
            self._names[text], self._alone[text] = found.names, Term(text)
            return
        term = learn(found, kept, total, forced)
        if found.categorical and found.labels and not self._whole:  # So that all parts agree.
            term = term._replace(levels=found.labels)
        names = tuple(f"{text}[T.{level}]" for level in term.dummies)
        if x.state is not None and kept.any():
            own = self._expressions[text].contrasts(x.state, kept, self._whole)
            if own is not None:
                term, names = term._replace(levels=own.levels), own.names
                if not np.array_equal(own.matrix, np.eye(len(own.levels))[:, 1:]):
                    x = x._replace(contrasts=own.matrix.tolist())
        self._names[text] = names if found.labels is not None else (text,)
        self._variables[text] = x._replace(levels=None if found.labels is None else term.levels)
        self._alone[text] = term

    def _coded(self, texts: tuple[str, ...], full: list[bool], outline: Term) -> Term:
        """The term of these variables, of which the factors that are `full` have every dummy."""
        variables, names = [], []
        for text, every in zip(texts, full, strict=True):
            x = self._variables[text]
            if every and x.levels is not None:
                x = x._replace(full=True, contrasts=None)
            variables.append(x)
            names.append([f"{text}[{y}]" for y in x.levels or ()] if x.full else self._names[text])
        first, term = variables[0], outline
        if len(texts) == 1 and first.contrasts is None:
            term = self._alone[first.text]._replace(full=first.full, parts=outline.parts)
            if first.state is None:
                return term
        columns = tuple(":".join(x[::-1]) for x in itertools.product(*names[::-1]))
        return term._replace(columns=columns, recipe=written(variables))


def _gaps(found: Numbers | Column) -> np.ndarray:
    return np.isnan(found.values).any(axis=1) if isinstance(found, Numbers) else found.missing
