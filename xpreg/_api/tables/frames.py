"""Arguments that may be tables, as the arrays that a search takes.

`read_rows` is the way in for observations. Hand its `Columns` to `stepwise.select`, and the
options that pick columns, and the result, will speak of the table's own.
"""

import sys
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence, Set
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, is_concrete, to_numpy
from ..arguments.columns import Columns
from ..arguments.hierarchy import implied, structure
from ..arguments.inputs import Rows, as_real, as_rows
from ..arguments.options import on_grid
from . import formulas, grids
from .containers import is_table
from .encoding import Term, design, design_type, learn, without_intercept
from .filling import unfillable
from .nested import check_indexes, check_series, common_names, holds, is_labelled, tables_in
from .reader import (
    Source,
    check_labels,
    check_responses,
    check_unique,
    common_index,
    is_null,
    numbers_of,
)
from .recipes import Reader, inner_factors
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
    fills: bool = False,
    names: Any = None,
    dim: Hashable | None = None,
    apart: Collection[str] = (),
) -> Design:
    """Check and encode the arguments of `stepwise`. Arrays pass through untouched.

    Columns that the `options` exclude from every problem are not read; with no `options` there is
    no search, and every column is in the model. A factor has the levels that occur in the rows
    that some problem keeps. `whole` says that no more rows will follow, and `fills` that gaps in
    numeric columns will be filled. X may be a formula on the table y, whose ``.`` does not stand
    for the columns `apart`.
    """
    given = {"X": X, "y": y, "weights": weights, "frequencies": frequencies}
    how, grid = _Reading(options, intercept, drop_missing, whole, fills), None
    if names is not None and (is_table(X) or formulas.is_formula(X)):
        raise TypeError("names is for an array, but X names its columns itself; rename those")
    if dim is not None and formulas.is_formula(X):
        raise TypeError("a formula cannot be used with dim; make its terms the variables of X")
    if formulas.is_formula(X):
        return _with_dummies(_read_formula(given, how, apart))
    if dim is not None:
        given, own, grid = grids.unwrap(given, dim)
        names = own if names is None else names
        how = how._replace(options=options and on_grid(options, _outline(given["X"], names, grid)))
    elif "xarray" in sys.modules:
        grids.check_positions(given)
    if (
        fills
        and isinstance(X, np.ma.MaskedArray)
        and X.mask.any()
        and X.itemsize == 1
        and _is_float(y)
    ):
        given["X"] = np.where(
            X.mask, np.float16("nan"), X.data
        )  # Genotypes, in a quarter the room.
    read = _read(given, how)
    if names is None and grid is None and not fills:
        return read
    columns = with_names(read.columns, names)._replace(grid=grid, fills=fills)
    index = read.index if dim is None else y.indexes.get(dim)
    return _with_dummies(Design(read.rows, columns, index))


def _with_dummies(read: Design) -> Design:
    """What was `read`, with `Columns.dummies` if it has gaps to fill."""
    if not (read.columns.fills and (fixed := unfillable(read.columns)).any()):
        return read
    if not np.isnan(read.rows.X).any():
        return read
    return read._replace(columns=read.columns._replace(dummies=np.where(fixed, read.rows.X, 0)))


class _Reading(NamedTuple):
    """The arguments of `read_rows` that say which rows and columns count."""

    options: Mapping[str, Any] | None
    intercept: bool
    drop_missing: bool
    whole: bool
    fills: bool = False


def _outline(X: Any, names: Sequence[str] | None, grid: str) -> Columns:
    return _named(Source("X", X).names if is_table(X) else names, 0)._replace(grid=grid)


def with_names(columns: Columns, names: Any) -> Columns:
    """The `columns` of an array, under the `names` that the caller gave, if any."""
    if names is None:
        return columns
    names = listed_names(names)
    if len(names) != columns.p:
        raise ValueError(
            f"names must have one entry for each of the {columns.p} columns, not {len(names)}"
        )
    return columns._replace(names=names, terms=tuple(map(Term, names)))


def listed_names(names: Any) -> tuple[str, ...]:
    if isinstance(names, str | bytes | Set | Mapping) or not isinstance(names, Iterable):
        raise TypeError(f"names must be a sequence with a name for each column, not {names!r}")
    cells: Any = Source("names", names).cells() if is_table(names) else names
    cells = list(cells.to_numpy() if grids.is_data_array(cells) else cells)
    if any(is_null(x) or np.ndim(x) for x in cells if not isinstance(x, str)):
        raise ValueError("names must be flat, with no missing value")
    check_unique("names", found := tuple(map(str, cells)))
    return found


def _read_formula(given: dict[str, Any], how: _Reading, apart: Collection[str]) -> Design:
    """`weights` and `frequencies` may be names of the table's columns here."""
    counts = {name: given[name] for name in ("weights", "frequencies")}
    named = {name: x for name, x in counts.items() if isinstance(x, str)}
    formula = formulas.parse(given["X"], given["y"], how.intercept, [*apart, *named.values()])
    table, encoder = formula.table, formulas.Encoder(formula, how.whole)
    for name, x in named.items():
        if x not in table.names:
            raise ValueError(f"{name} is {x!r}, but the table has no such column")
        counts[name] = numbers_of(table.column(table.names.index(x)))
    index = common_index([table, *(Source(k, x) for k, x in counts.items() if is_table(x))])
    y, responses = encoder.responses()
    rows = as_rows(np.empty((table.n, 0)), y, **counts)
    if not formula.terms:
        raise ValueError(f"the formula {given['X']!r} has no term but the intercept")

    excluded, forced = (
        _picked(formula.outline, x, how.options or {}) for x in ("exclude", "force")
    )
    in_play, deletes = ~excluded.always, ~excluded.ever & how.drop_missing
    kept = encoder.rows_kept(in_play, _kept(rows, how.drop_missing), deletes, how.fills)
    total = float(np.sum(_most_often(rows))) if how.whole else None
    fixed = forced.always | (how.options is None and how.whole)
    X, terms = encoder.design(in_play, fixed, kept, total, y)
    columns = Columns.of(terms)._replace(library=table.library, responses=responses)
    levels = {x.text: partial(Reader(table).marks, x) for x, _ in inner_factors(terms)}
    return Design(rows._replace(X=X), columns._replace(fills=how.fills, levels=levels), index)


def _read(given: dict[str, Any], how: _Reading) -> Design:
    if not any(is_table(x) or holds(x, is_labelled) for x in given.values() if not _is_bare(x)):
        rows = as_rows(**given)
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
        X, terms = _encode(table, rows, how)
        rows, columns = rows._replace(X=X), Columns.of(terms)
    if listed:
        _check_listed(listed, [*sources.values(), *([table] if table else [])])
    return Design(rows, columns._replace(library=library, responses=responses), index)


def _is_float(x: Any) -> bool:
    return getattr(getattr(x, "dtype", None), "kind", None) == "f"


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


def _encode(table: Source, rows: Rows, how: _Reading) -> tuple[np.ndarray, list[Term]]:
    options, intercept, drop_missing, whole, fills = how
    outline = [Term(name) for name in table.names]
    excluded, forced = (_picked(outline, x, options or {}) for x in ("exclude", "force"))
    columns = [None if skip else table.column(j) for j, skip in enumerate(excluded.always)]
    kept = _kept(rows, drop_missing)
    total = float(np.sum(_most_often(rows))) if whole else None
    for column in (x for x, skip in zip(columns, excluded.ever, strict=True) if x and not skip):
        if whole and table.n and column.missing.all():
            raise ValueError(f"{column.title} has only missing values; leave it out")
        if drop_missing and not (fills and column.labels is None):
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


def _picked(terms: Sequence[Term], option: str, options: Mapping[str, Any]) -> _Picked:
    if options.get(option) is None:
        return _Picked(np.zeros(len(terms), bool), np.zeros(len(terms), bool))
    own = Columns.of([Term(x.name, formula=x.formula, parts=x.parts) for x in terms])
    mask = implied(option, own.mask(option, options[option]), *structure(own, options))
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
    for term, skip in zip(terms, _picked(terms, "exclude", options).always, strict=True):
        if term.levels and not (skip or term.categorical):
            refuse_disguised(f"column {term.name!r} of X", term.levels)
    if terms[0].formula:
        if not intercept and formulas.has_intercept(terms):
            raise ValueError("these moments have their formula's intercept; write - 1 in that")
        return terms
    return terms if intercept else without_intercept(terms, _picked(terms, "force", options).always)


def check_thresholds(responses: Sequence[str] | None, options: Mapping[str, Any]) -> None:
    """Refuse `enter` and `remove` if they are labelled by the responses, in another order."""
    labelled = {"y": responses} if responses and len(responses) > 1 else {}
    for name in ("enter", "remove"):
        if is_table(value := options.get(name)) and not isinstance(value, Mapping):
            table = Source(name, value)
            labels = table.index if table.is_series else table.names
            labelled[name] = () if labels is None else tuple(map(str, labels))
    check_responses(labelled)


def read_cov(cov: Any, mean: Any, names: Any = None) -> tuple[Array, Any, Columns | None]:
    """A covariance matrix and its means, and the predictors' names if it is a table or a list.

    The `names` of an array's columns may end with the response's.
    """
    cov, mean, columns = _read_cov(cov, mean)
    if names is None or cov.ndim < 2:
        return cov, mean, columns
    if columns is not None:
        raise TypeError("names is for an array, but cov names its columns itself; rename those")
    names, p = listed_names(names), cov.shape[-1] - 1
    if len(names) == p + 1:
        return cov, mean, with_names(Columns(p, responses=names[p:]), names[:p])
    return cov, mean, with_names(Columns(p), names)


def _read_cov(cov: Any, mean: Any) -> tuple[Array, Any, Columns | None]:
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
    X, (term,) = _encode(table, rows, _Reading(None, intercept, False, True))
    unnamed = table.is_series and term.name == "x" and getattr(x, "name", None) != "x"
    return X, term._replace(name="") if unnamed else term, table.index
