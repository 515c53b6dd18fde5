"""Arguments that may be tables, as the arrays that a search takes.

`read_rows` is the way in for observations. Hand its `Columns` to `stepwise.select`, and the
options that pick columns, and the result, will speak of the table's own.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, is_concrete, to_numpy
from ..arguments.columns import Columns, whole_groups
from ..arguments.inputs import Rows, as_rows, precision
from .encoding import Stored, Term, design, learn, numbers, owners, refuse_disguised, restore
from .reader import Column, Source, check_labels, check_responses, common_index, is_table, listing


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
    drop_missing: bool = False,
    options: Mapping[str, Any] | None = None,
    whole: bool = True,
) -> Design:
    """Check and encode the arguments of `stepwise`. Arrays pass through untouched.

    Columns that the `options` exclude from every problem are not read. A factor has the levels
    that occur in the rows that some problem keeps. `whole` says that no more rows will follow.
    """
    if not any(map(is_table, (X, y, weights, frequencies))):
        rows = as_rows(X, y, weights, frequencies)
        return Design(rows, Columns(rows.X.shape[-1]))

    given = {"X": X, "y": y, "weights": weights, "frequencies": frequencies}
    sources = {name: Source(name, x) for name, x in given.items() if is_table(x)}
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
        values = _numeric(source)
        given[name] = values[0] if len(values) == 1 else values

    if table is None:
        rows = as_rows(**given)
        columns = Columns(rows.X.shape[-1])
    else:
        rows = as_rows(**given | {"X": np.empty((table.n, 0))})
        X, terms = _encode(table, rows, drop_missing, options or {}, whole)
        rows, columns = rows._replace(X=X), Columns.of(terms)
    return Design(rows, columns._replace(library=library, responses=responses), index)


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
    table: Source, rows: Rows, drop_missing: bool, options: Mapping[str, Any], whole: bool
) -> tuple[np.ndarray, list[Term]]:
    never, always = _in_play(table.names, options)
    columns = [None if skip else table.column(j) for j, skip in enumerate(never)]
    counts = _counted(rows, drop_missing)
    for column in (x for x, everywhere in zip(columns, always, strict=True) if x and everywhere):
        if whole and table.n and column.missing.all():
            raise ValueError(f"{column.title} has only missing values; leave it out")
        if drop_missing:
            counts[column.missing] = 0

    terms = [
        Term(name, ()) if column is None else learn(column, counts, whole=whole)
        for name, column in zip(table.names, columns, strict=True)
    ]
    return design(terms, columns, table.n, _precision(columns, rows.y), strict=False), terms


def _in_play(names: tuple[str, ...], options: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Which of a table's columns are surely in play in no problem, and which in all."""
    own = Columns(len(names), names)
    mask = whole_groups(
        own.mask("exclude", options.get("exclude")), own.groups(options.get("groups"))
    )
    if mask is None or not is_concrete(mask) or not mask.size:
        return np.zeros(own.p, bool), np.full(own.p, mask is None)
    mask = mask.reshape(-1, own.p)
    return mask.all(axis=0), ~mask.any(axis=0)


def _counted(rows: Rows, drop_missing: bool) -> np.ndarray:
    """The most observations that each row can stand for in a problem, (n,); 0 if none keeps it."""
    counts = np.ones(rows.X.shape[0])
    factors = [x for x in (rows.weights, rows.frequencies) if x is not None]
    tests = [to_numpy(x) != 0 for x in factors if is_concrete(x)]
    if drop_missing and is_concrete(rows.y):
        tests.append(~np.isnan(to_numpy(rows.y)))
    if not is_concrete(rows.frequencies):
        counts[:] = np.inf
    elif rows.frequencies is not None:
        often = to_numpy(rows.frequencies).astype(np.float64, copy=False)
        counts = np.fmax.reduce(often, axis=tuple(range(often.ndim - 1)), initial=1.0)
    for test in tests:
        counts[~test.any(axis=tuple(range(test.ndim - 1)))] = 0
    return counts


def check_text(terms: Sequence[Term], options: Mapping[str, Any]) -> None:
    """Judge the text of a table that was read in parts, now that all its levels are known."""
    never, _ = _in_play(tuple(term.name for term in terms), options)
    for term, skip in zip(terms, never, strict=True):
        if term.levels and not (skip or term.categorical):
            refuse_disguised(f"column {term.name!r} of X", term.levels)


def check_thresholds(responses: Sequence[str] | None, options: Mapping[str, Any]) -> None:
    """Refuse `enter` and `remove` if they are labelled by the responses, in another order."""
    labelled = {"y": responses} if responses and len(responses) > 1 else {}
    for name in ("enter", "remove"):
        if is_table(value := options.get(name)) and not isinstance(value, Mapping):
            table = Source(name, value)
            labels = table.index if table.is_series else table.names
            labelled[name] = () if labels is None else tuple(map(str, labels))
    check_responses(labelled)


def _precision(columns: Sequence[Column | None], other: Array) -> str:
    numeric = {x.values.dtype: x.values for x in columns if x and x.labels is None}
    return precision(np.empty(0), other, *numeric.values())


def _numeric(table: Source) -> np.ndarray:
    """A table that must hold only numbers, with its columns along the first axis: (m, n)."""
    table.require_columns()
    return np.stack([numbers(table.column(j)) for j in range(len(table.names))])


def read_cov(cov: Any, mean: Any) -> tuple[np.ndarray, Any, Columns]:
    """A covariance matrix that is a table, its means, and the names of the predictors."""
    table = Source("cov", cov)
    if table.n == len(table.names):
        check_labels("the rows of cov", table.index, table.names)
    if is_table(mean):
        means = Source("mean", mean)
        check_labels("mean", means.index if means.is_series else means.names, table.names)
        mean = _numeric(means).T
        mean = mean[:, 0] if means.is_series else mean[0] if means.n == 1 else mean
    columns = Columns.of([Term(name) for name in table.names[:-1]])
    columns = columns._replace(library=table.library, responses=table.names[-1:])
    return _numeric(table).T, mean, columns


def read_new_column(x: Any, n: int, weights: Array | None) -> tuple[np.ndarray, Term, Any]:
    """A table of one column, to go beside `n` rows: its design (n, k), its term, and its index."""
    table = Source("x", x)
    if len(table.names) != 1:
        raise ValueError(f"x must be one column, but it has {len(table.names)}; add them in turn")
    if table.n != n:
        raise ValueError(f"x must have {n} rows, as the model has, but it has {table.n}")
    rows = Rows(np.empty((n, 0)), np.empty(n), weights, None)
    X, (term,) = _encode(table, rows, False, {}, True)
    unnamed = table.is_series and term.name == "x" and getattr(x, "name", None) != "x"
    return X, term._replace(name="") if unnamed else term, table.index


def read_new_rows(
    X: Any, stored: Stored | None, names: Sequence[str] | None, used: Array, like: Array
) -> np.ndarray:
    """The design at the rows of a table, to go with the coefficients `like`.

    Its columns are `names`, which are some or all of those of the `stored` terms. A term is found
    by name, and only if some problem has `used` (..., p) it. Without terms, columns go by position.
    """
    table = Source("X", X)
    if stored is None or names is None:
        values = _numeric(table).T
        return values[:, 0] if table.is_series and like.shape[-1] > 1 else values
    terms, present = restore(stored), set(names)
    picked = np.flatnonzero([name in present for term in terms for name in term.names])
    needed = [term.levels != () for term in terms]
    if is_concrete(used):
        anywhere = to_numpy(used).any(axis=tuple(range(used.ndim - 1)))
        needed = np.isin(range(len(terms)), owners(terms)[picked[anywhere]]).tolist()
    position = {name: j for j, name in enumerate(table.names)}
    wanted = [term.name if need else None for term, need in zip(terms, needed, strict=True)]
    if table.is_series and [term.name for term in terms] != list(position):
        raise TypeError(
            "X is a series, but the model needs named columns; for one row of a pandas frame, "
            "pass frame.iloc[[i]]"
        )
    if absent := [name for name in wanted if name is not None and name not in position]:
        raise ValueError(
            f"X lacks {listing(absent)}, which the model needs; its columns are "
            f"{listing(table.names)}"
        )
    columns = [None if name is None else table.column(position[name]) for name in wanted]
    X = design(terms, columns, table.n, _precision(columns, like), strict=True)
    return X if X.shape[1] == len(picked) else X[:, picked]
