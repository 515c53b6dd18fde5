"""Arguments that may be tables, as the arrays that a search takes.

`read_rows` is the way in for observations. Hand its `Columns` to `stepwise.select`, and the
options that pick columns, and the result, will speak of the table's own.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, is_concrete, to_numpy
from ..arguments.columns import Columns
from ..arguments.hierarchy import implied, structure
from ..arguments.inputs import Rows, as_real, as_rows
from .containers import is_table
from .encoding import Term, design, design_type, learn, without_intercept
from .nested import check_indexes, check_series, common_names, holds, is_labelled, tables_in
from .reader import Source, check_labels, check_responses, common_index
from .spelling import refuse_disguised


class Design(NamedTuple):
    """Observations as arrays, and what their columns are called."""

    rows: Rows
    columns: Columns
    index: Any = None  # The row labels, if any argument has them.


def read_rows(
    X: Any,
    y: Any,
    weights: Any = None,
    frequencies: Any = None,
    *,
    intercept: bool = True,
    drop_missing: bool = False,
    options: Mapping[str, Any] | None = None,
    whole: bool = True,
) -> Design:
    """Check and encode the arguments of `stepwise`. Arrays pass through untouched.

    Columns that the `options` exclude from every problem are not read; with no `options` there is
    no search, and every column is in the model. A factor has the levels that occur in the rows
    that some problem keeps. `whole` says that no more rows will follow.
    """
    given = {"X": X, "y": y, "weights": weights, "frequencies": frequencies}
    if not any(is_table(x) or holds(x, is_labelled) for x in given.values() if not _is_bare(x)):
        rows = as_rows(X, y, weights, frequencies)
        return Design(rows, Columns(rows.X.shape[-1]))

    sources = {name: Source(name, x) for name, x in given.items() if is_table(x)}
    listed = {name: found for name, x in given.items() if (found := tables_in(name, x)) is not None}
    if "X" in sources:
        for name, x in given.items():
            _refuse_names(name, x, sources["X"].n)
    if len({source.n for source in sources.values()}) > 1:
        sizes = ", ".join(f"{name} has {source.n}" for name, source in sources.items())
        raise ValueError(f"the arguments must have the same number of rows, but {sizes}")
    index = common_index(sources.values())
    library = next((x.library for x in sources.values() if x.library), None)
    named = "y" in sources and sources["y"].names != ("y",)  # A series with no name is called y.
    responses = sources["y"].names if named else None
    table = sources.pop("X", None)
    check_responses({name: x.names for name, x in sources.items() if len(x.names) > 1})
    for name, source in sources.items():
        values = source.numbers()
        given[name] = values[0] if len(values) == 1 else values

    if table is None:
        rows = as_rows(**given)
        columns = _named(common_names("X", listed.get("X")), rows.X.shape[-1])
    else:
        rows = as_rows(**given | {"X": np.empty((table.n, 0))})
        X, terms = _encode(table, rows, options, intercept, drop_missing, whole)
        rows, columns = rows._replace(X=X), Columns.of(terms)
    if listed:
        _check_listed(listed, [*sources.values(), *([table] if table else [])])
    return Design(rows, columns._replace(library=library, responses=responses), index)


def _is_bare(x: Any) -> bool:
    """A quick test for the commonest arguments, which carry no labels."""
    return x is None or (type(x) is np.ndarray and x.dtype.kind == "f")


def _named(names: Sequence[str] | None, p: int) -> Columns:
    return Columns(p) if names is None else Columns.of([Term(name) for name in names])


def _check_listed(listed: dict[str, np.ndarray], sources: list[Source]) -> None:
    """Check the labels of arguments that are lists of tables, and of the other `sources`."""
    if "X" in listed and any(x and x.is_series for x in listed["X"].flat):  # These are rows.
        check_series("X", listed.pop("X"), None)
    check_indexes(listed | {x.argument: np.array(x, object) for x in sources})


def _refuse_names(argument: str, value: Any, n: int) -> None:
    """Refuse the name of a column, or a list of names, where its `n` values belong."""
    names = value if isinstance(value, list) else [value]
    if names and all(isinstance(name, str) for name in names) and len(names) != n:
        key = ", ".join(f'"{name}"' for name in names)
        raise TypeError(
            f"{argument} must hold numbers, not the name of a column; pass the column itself, as "
            + (f"in df[[{key}]]" if names is value else f"in df[{key}]")
            + (", and leave it out of X" if argument == "y" else "")
        )


def _encode(
    table: Source,
    rows: Rows,
    options: Mapping[str, Any] | None,
    intercept: bool,
    drop_missing: bool,
    whole: bool,
) -> tuple[np.ndarray, list[Term]]:
    excluded, forced = (_picked(table.names, x, options or {}) for x in ("exclude", "force"))
    columns = [None if skip else table.column(j) for j, skip in enumerate(excluded.always)]
    kept = _kept(rows, drop_missing)
    total = float(np.sum(_most_often(rows))) if whole else None
    for column in (x for x, skip in zip(columns, excluded.ever, strict=True) if x and not skip):
        if whole and table.n and column.missing.all():
            raise ValueError(f"{column.title} has only missing values; leave it out")
        if drop_missing:
            kept &= ~column.missing

    terms = [
        Term(name, ()) if column is None else learn(column, kept, total, is_forced)
        for name, column, is_forced in zip(table.names, columns, forced.ever, strict=True)
    ]
    if not intercept:
        terms = without_intercept(terms, forced.always | (options is None))
    return design(terms, columns, table.n, design_type(columns, rows.y)), terms


class _Picked(NamedTuple):
    """Which of a table's columns an option surely picks in all problems, and may pick in some."""

    always: np.ndarray
    ever: np.ndarray


def _picked(names: tuple[str, ...], option: str, options: Mapping[str, Any]) -> _Picked:
    own = Columns(len(names), names)
    mask = implied(option, own.mask(option, options.get(option)), *structure(own, options))
    if mask is None or not is_concrete(mask) or not mask.size:
        return _Picked(np.zeros(own.p, bool), np.full(own.p, mask is not None))
    mask = mask.reshape(-1, own.p)
    return _Picked(mask.all(axis=0), mask.any(axis=0))


def _most_often(rows: Rows) -> np.ndarray:
    """The most observations that each row can stand for in a problem, and at least 1: (n,)."""
    if rows.frequencies is None or not is_concrete(rows.frequencies):
        return np.full(rows.X.shape[0], 1.0 if rows.frequencies is None else np.inf)
    often = to_numpy(rows.frequencies).astype(np.float64, copy=False)
    return np.fmax.reduce(often, axis=tuple(range(often.ndim - 1)), initial=1.0)


def _kept(rows: Rows, drop_missing: bool) -> np.ndarray:
    """Which rows some problem may keep, whatever X holds: (n,)."""
    known = [to_numpy(x) for x in rows[2:] if x is not None and is_concrete(x)]
    tests = [(x != 0) & ~(np.isnan(x) & drop_missing) for x in known]
    if drop_missing and is_concrete(rows.y):
        tests.append(~np.isnan(to_numpy(rows.y)))
    kept = np.ones(rows.X.shape[0], bool)
    for test in tests:
        kept &= test.any(axis=tuple(range(test.ndim - 1)))
    return kept


def terms_for_search(
    terms: Sequence[Term], intercept: bool, options: Mapping[str, Any]
) -> Sequence[Term]:
    """The terms of a table that was read in parts, judged and coded as if it were read whole."""
    names = tuple(term.name for term in terms)
    for term, skip in zip(terms, _picked(names, "exclude", options).always, strict=True):
        if term.levels and not (skip or term.categorical):
            refuse_disguised(f"column {term.name!r} of X", term.levels)
    return terms if intercept else without_intercept(terms, _picked(names, "force", options).always)


def check_thresholds(responses: Sequence[str] | None, options: Mapping[str, Any]) -> None:
    """Refuse `enter` and `remove` if they are labelled by the responses, in another order."""
    labelled = {"y": responses} if responses and len(responses) > 1 else {}
    for name in ("enter", "remove"):
        if is_table(value := options.get(name)) and not isinstance(value, Mapping):
            table = Source(name, value)
            labels = table.index if table.is_series else table.names
            labelled[name] = () if labels is None else tuple(map(str, labels))
    check_responses(labelled)


def read_cov(cov: Any, mean: Any) -> tuple[Array, Any, Columns | None]:
    """A covariance matrix and its means, and the predictors' names if it is a table or a list."""
    table = Source("cov", cov) if is_table(cov) else None
    tables = tables_in("cov", cov) if table is None else np.array(table, object)
    names = common_names("cov", tables)
    cov = as_real("cov", cov if table is None else table)
    if tables is None or names is None:
        check_series("cov", tables, None)
        check_series("mean", tables_in("mean", mean), None)
        return cov, mean, None
    for matrix in tables.flat:
        if matrix is not None and matrix.n == len(names):
            check_labels("the rows of cov", matrix.index, names)
    check_series("mean", tables_in("mean", mean), names)
    if is_table(mean):
        means = Source("mean", mean)
        check_labels("mean", means.index if means.is_series else means.names, names)
        mean = means.numbers().T
        mean = mean[:, 0] if means.is_series else mean[0] if means.n == 1 else mean
    library = None if table is None else table.library
    return cov, mean, _named(names[:-1], 0)._replace(library=library, responses=names[-1:])


def read_new_column(
    x: Any, n: int, weights: Array | None, *, intercept: bool = True
) -> tuple[np.ndarray, Term, Any]:
    """A table of one column, to go beside `n` rows: its design (n, k), its term, and its index.

    `intercept` says that the model spans the constant, so that a factor needs a baseline.
    """
    table = Source("x", x)
    if len(table.names) != 1:
        raise ValueError(f"x must be one column, but it has {len(table.names)}; add them in turn")
    if table.n != n:
        raise ValueError(f"x must have {n} rows, as the model has, but it has {table.n}")
    rows = Rows(np.empty((n, 0)), np.empty(n), weights, None)
    X, (term,) = _encode(table, rows, None, intercept, False, True)
    unnamed = table.is_series and term.name == "x" and getattr(x, "name", None) != "x"
    return X, term._replace(name="") if unnamed else term, table.index
