"""The Python expressions of a formula, such as ``poly(t, 2)``, as formulaic evaluates them.

What a transform learns from the rows is kept as plain values, which JSON can hold.
"""

import re
import warnings
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import quiet
from ..arguments.inputs import likeliest
from .reader import Column, Source, label, listing, numbers_of

_WORDS = re.compile(
    r"""`([^`]*)` | \bQ\(\s*(?:'([^']*)'|"([^"]*)")    # Quoted names,
    | '[^']*' | "[^"]*"                                # other text, which names nothing,
    | (?<![\w.]) ([^\W\d]\w*) \b (?!\s*(?:\(|=[^=]))   # and no function, attribute or keyword.""",
    re.VERBOSE,
)
_ACROSS_ROWS = re.compile(r"\blag\(|\.(shift|diff|rolling|expanding|ewm|pct_change|cum\w+)\(")


class Numbers(NamedTuple):
    """The values of a numeric expression."""

    values: np.ndarray  # (n, k), with NaN for a gap
    names: tuple[str, ...]


class Contrasts(NamedTuple):
    """The coding of a factor beside the terms that it is part of."""

    levels: tuple[str, ...]
    names: tuple[str, ...]
    matrix: np.ndarray  # (levels, names)


def import_formulaic() -> Any:
    if find_spec("formulaic") is None:
        raise ImportError("a formula needs formulaic; install it with pip install 'xpreg[formula]'")
    import formulaic

    return formulaic


def inputs_of(expression: str, table: Source) -> tuple[str, ...]:
    """The columns of the table that an expression reads."""
    words = dict.fromkeys("".join(groups) for groups in _WORDS.findall(expression))
    return tuple(word for word in words if word and word in table.names)


def reads_other_rows(expression: str) -> bool:
    """Whether a row's value depends on its neighbours, as that of ``lag(x)`` does."""
    return bool(_ACROSS_ROWS.search(expression))


def no_such_column(name: str, table: Source) -> ValueError:
    close = likeliest(name, table.names)
    return ValueError(
        f"the formula has {name!r}, but the table has no such column; "
        + (f"did you mean {close!r}?" if close else f"its columns are {listing(table.names)}")
    )


class Expression:
    """One expression, on the columns `inputs` of one table."""

    def __init__(self, text: str, inputs: tuple[str, ...], table: Source) -> None:
        import_formulaic()
        import pandas as pd

        self.text, self._table = text, table
        series = {name: _series(table, name, text.startswith("C(")) for name in inputs}
        self._frame = pd.DataFrame(series, index=pd.RangeIndex(table.n))
        self.complete = ~self._frame.isna().to_numpy().any(axis=1)  # The rows with all its inputs.

    def learn(self, rows: np.ndarray) -> tuple[Any, Numbers | Column]:
        """What its transforms learn from the `rows` (n,), and then its values in every row."""
        rows = rows & self.complete
        if rows.all() or not rows.any():
            matrix = self._matrix(self._frame, {})
            state, found = _plain(matrix.model_spec.transform_state), self._read(matrix)
        else:
            state = _plain(self._matrix(self._frame[rows], {}).model_spec.transform_state)
            found = self.apply(state, rows)
        if rows.any() and not reads_other_rows(self.text):
            self._check_repeatable(state, found, np.flatnonzero(rows)[:3])
        return state, found

    def _check_repeatable(self, state: Any, found: Numbers | Column, few: np.ndarray) -> None:
        """Refuse an expression that gives a `few` rows other values when they come alone."""
        alone = self._read(self._matrix(self._frame.iloc[few], _revived(state)))
        if isinstance(found, Numbers) and isinstance(alone, Numbers):
            whole = found.values[few].astype(float)
            noise = 1e-6 * np.abs(whole).max(initial=0, where=np.isfinite(whole))
            same = whole.shape == alone.values.shape and np.allclose(
                whole, alone.values, 1e-5, noise, equal_nan=True
            )
        else:
            same = _labels(found, few) == _labels(alone, np.arange(len(few)))
        if not same:
            raise ValueError(
                f"the formula's {self.text!r} depends on the whole column, so new rows could not "
                "be predicted; use center() or scale(), or compute it as a column of the table"
            )

    def has_learnt(self, state: Any) -> bool:
        """Whether its `state` came from the rows, and not just from its arguments."""
        try:
            rows = np.flatnonzero(self.complete)
            alone = (self._matrix(self._frame.iloc[x], {}) for x in (rows[:1], rows[-1:]))
            with warnings.catch_warnings(action="ignore"):
                return any(_plain(x.model_spec.transform_state) != state for x in alone)
        except ValueError:
            return True

    def apply(self, state: Any, needed: np.ndarray | None = None) -> Numbers | Column:
        """Its values. If it cannot take every row, those that are not `needed` are gaps."""
        rows = self.complete if needed is None else needed
        try:
            return self._read(self._matrix(self._frame, _revived(state)))
        except ValueError:
            if rows.all() or reads_other_rows(self.text):
                raise
        found = self._read(self._matrix(self._frame[rows], _revived(state)))
        if isinstance(found, Numbers):
            return found._replace(values=_spread(found.values, rows, np.nan))
        return found._replace(
            values=_spread(found.values, rows, 0), missing=_spread(found.missing, rows, True)
        )

    def contrasts(self, state: Any, rows: np.ndarray, whole: bool) -> Contrasts | None:
        """How formulaic codes this factor in the `rows`; None if it takes it for no factor.

        Unless they are the `whole` table, the categories that they lack stay.
        """
        frame = self._frame if reads_other_rows(self.text) else self._frame[rows]
        for name in frame.select_dtypes("category") if whole else ():
            frame = frame.assign(**{name: frame[name].cat.remove_unused_categories()})
        spec = self._matrix(frame, _revived(state), coded=True).model_spec
        for found in spec.factor_contrasts.values():
            levels, names = tuple(map(label, found.levels)), tuple(spec.column_names[1:])
            matrix = found.get_coding_matrix(reduced_rank=True) if names else np.empty(0)
            return Contrasts(levels, names, np.asarray(matrix, float).reshape(len(levels), -1))
        return None

    def _matrix(self, frame: Any, state: dict[str, Any], coded: bool = False) -> Any:
        """Its columns. A factor has its contrasts if `coded`, and else a dummy for each value."""
        import formulaic
        from formulaic.parser.types import Factor, Term

        terms = [Term([Factor("1", eval_method="literal")])] if coded else []
        terms.append(Term([Factor(self.text, eval_method="python")]))
        spec = formulaic.ModelSpec(
            formulaic.SimpleFormula(terms), na_action="ignore", transform_state=state
        )
        try:
            with quiet():
                return spec.get_model_matrix(
                    frame.reset_index(drop=True), context={} if coded else {"C": _as_categories}
                )
        except (formulaic.errors.FormulaicError, ValueError, TypeError) as error:
            raise self._failure(error.__cause__ or error) from error

    def _failure(self, cause: BaseException) -> ValueError:
        if not isinstance(cause, NameError) or not (name := cause.name):
            reason = "it gives text, so put it in C()" if "string multiply" in str(cause) else cause
            return ValueError(f"the formula's {self.text!r} cannot be evaluated: {reason}")
        if re.search(rf"\b{re.escape(name)}\s*[(.]", self.text):
            return ValueError(
                f"the formula's {self.text!r} has the unknown name {name!r}; a formula knows the "
                "table's columns, formulaic's transforms and np, so add anything else as a column"
            )
        return no_such_column(name, self._table)

    def _read(self, matrix: Any) -> Numbers | Column:
        title, cells = f"the formula's {self.text!r}", matrix.to_numpy()
        for found in matrix.model_spec.factor_contrasts.values():
            labels = tuple(map(label, found.levels))
            codes = cells.argmax(axis=1) if labels else np.zeros(len(cells), np.intp)
            return Column(self.text, title, codes, ~cells.any(axis=1), labels, True)
        if cells.dtype.kind not in "biuf":
            columns = Source("the formula", dict(zip(matrix.columns, cells.T, strict=True)))
            if cells.shape[1] == 1 and (column := columns.column(0)).labels is not None:
                return column._replace(categorical=True)
            cells = columns.numbers().T
        return Numbers(cells, tuple(matrix.columns))


def _labels(found: Numbers | Column, rows: np.ndarray) -> list[str | None]:
    if isinstance(found, Numbers):  # Labels that are all gaps pass for numbers.
        return [None] * len(rows)
    return [None if found.missing[i] else (found.labels or ())[found.values[i]] for i in rows]


def _as_categories(data: Any, *contrasts: Any, **options: Any) -> Any:
    """In place of ``C``: the values alone, since new rows need not have the fitted levels."""
    import pandas as pd

    return pd.Series(getattr(data, "__wrapped__", data)).astype("category")


def _series(table: Source, name: str, are_labels: bool) -> Any:
    """A column as pandas holds it. Integers become floats, whose powers do not overflow."""
    import pandas as pd

    j = table.names.index(name)
    try:
        column = table.column(j)
    except TypeError:  # Dates and the like, from which the expression may yet make numbers.
        return pd.Series(table.cells(j))
    if column.labels is None:
        values = numbers_of(column)
        whole = values.dtype.kind in "iu"
        return pd.Series(values.astype(np.int64 if are_labels else float) if whole else values)
    if isinstance(own := table.native(j), pd.Series) and column.categorical:
        return own.reset_index(drop=True)  # Its categories may be numbers.
    labels = pd.Categorical.from_codes(np.where(column.missing, -1, column.values), column.labels)
    return pd.Series(labels, dtype=None if column.categorical else object)


def _spread(values: np.ndarray, rows: np.ndarray, filler: Any) -> np.ndarray:
    out = np.full((len(rows), *values.shape[1:]), filler, np.result_type(values, filler))
    out[rows] = values
    return out


def _plain(state: Any) -> Any:
    """A transform's state for JSON, which has neither arrays nor numbers for keys."""
    if isinstance(state, dict):
        return {"items": [[_plain(key), _plain(x)] for key, x in state.items()]}
    if isinstance(state, np.ndarray):
        return {"array": state.tolist()}
    if isinstance(state, list | tuple):
        return [_plain(x) for x in state]
    return state.item() if isinstance(state, np.generic) else state


def _revived(state: Any) -> Any:
    if not isinstance(state, dict):
        return [_revived(x) for x in state] if isinstance(state, list) else state
    if "array" in state:
        return np.array(state["array"])
    return {key: _revived(x) for key, x in state["items"]}
