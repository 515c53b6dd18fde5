"""Lists of tables and of masked arrays, whose labels and masks `numpy.asarray` would lose."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np

from .containers import is_table
from .reader import Source, check_labels, indexes_disagree, listing


def _is_list(value: Any) -> bool:
    """Whether `value` is a sequence that may hold more than numbers, words and lists of those."""
    if type(value) is list:
        if not value or type(value[0]) in (float, int):
            return False
        if set(map(type, value)) == {list} and all(value):  # Rows of plain numbers are common.
            return not {type(row[0]) for row in value} <= {float, int}
    elif isinstance(value, np.ndarray):
        if value.dtype.kind != "O" or not value.ndim:
            return False
    elif value is None or isinstance(value, str | bytes) or not isinstance(value, Sequence):
        return False
    return len(value) > 0 and not isinstance(value[0], Number | str | np.generic)


def holds(value: Any, test: Callable[[Any], bool]) -> bool:
    """Whether `value` is a list, perhaps of lists, with an item that passes the `test`."""
    return _is_list(value) and any(test(x) or holds(x, test) for x in value)


def is_labelled(x: Any) -> bool:
    return isinstance(x, Source) or (is_table(x) and not isinstance(x, Mapping))


def tables_in(argument: str, value: Any) -> np.ndarray | None:
    """The tables in a list, in an array of its shape with None for other items; None if none is."""
    if not holds(value, is_labelled):
        return None

    def open_all(x: Any) -> Any:
        if is_labelled(x):
            return x if isinstance(x, Source) else Source(argument, x)
        return [open_all(item) for item in x] if holds(x, is_labelled) else None

    tables = np.array(open_all(value), object)
    if any(isinstance(x, list) for x in tables.flat):
        raise TypeError(f"{argument} must be rectangular, but its lists of tables differ in length")
    return tables


def common_names(argument: str, tables: np.ndarray | None) -> tuple[str, ...] | None:
    """The names of the columns of listed `tables`, which must agree; None if they have none."""
    known = [] if tables is None else [x for x in tables.flat if x is not None]
    names = [x.names for x in known if not x.is_series]
    if other := next((x for x in names if x != names[0]), None):
        raise ValueError(
            f"the tables in {argument} must have the same columns in the same order, but one has "
            f"{listing(names[0])} and another {listing(other)}"
        )
    return names[0] if names else None


def check_series(what: str, tables: np.ndarray | None, names: tuple[str, ...] | None) -> None:
    """Refuse listed series, each with an entry for each column, unless their labels agree."""
    series = [] if tables is None else [x for x in tables.flat if x is not None and x.is_series]
    labels = [x.index for x in series if x.index is not None]
    if labels and names is not None:
        for index in labels:
            check_labels(what, index, names)
    elif any(is_reordered(labels[0], index) for index in labels[1:]):
        raise ValueError(f"the series in {what} have their labels in different orders; align them")


def is_reordered(a: Any, b: Any) -> bool:
    """Whether two pandas indexes have the same labels, in different orders."""
    return len(a) == len(b) and not a.equals(b) and bool(a.isin(b).all() and b.isin(a).all())


def check_indexes(tables: Mapping[str, np.ndarray]) -> None:
    """Refuse arguments whose tables, problem by problem, have different row labels."""
    for problem in np.broadcast(*tables.values()) if len(tables) > 1 else ():
        indexed = [x for x in problem if x is not None and x.index is not None]
        for other in indexed[1:]:
            if not indexed[0].index.equals(other.index):
                raise indexes_disagree(indexed[0].argument, other.argument)
