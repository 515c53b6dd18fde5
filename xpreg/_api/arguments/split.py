"""The arguments that split a table's rows among problems: ``by`` and ``window``."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.sums.spans import Spans
from ..._kernels.sums.windows import Windows
from ..tables import coordinates, keys
from ..tables.containers import is_table, opened
from ..tables.filling import for_search, with_means
from ..tables.formulas import has_intercept, is_formula
from ..tables.frames import read_rows
from ..tables.grids import is_data_array, is_xarray
from ..tables.reader import Source, indexes_disagree, listing
from ..tables.recipes import refuse_lags, refuse_learning
from .columns import Columns
from .hierarchy import follows_formula
from .inputs import Rows, as_real
from .options import on_grid, whole_number


class Split(NamedTuple):
    """Which rows each problem has. Windows come sorted by key; `axis` has the table's order."""

    spans: Spans
    windows: Windows | None
    axis: keys.Axis

    @property
    def size(self) -> int:
        return len(self.spans.stop)

    @property
    def longest(self) -> int:
        return int(np.max(self.spans.stop - self.spans.start))

    @property
    def places(self) -> np.ndarray | None:
        """For each place on the `axis`, its span; None if they are in one order."""
        if self.windows is None or self.spans.order is None:
            return None
        return inverse(self.spans.order)


def inverse(order: np.ndarray) -> np.ndarray:
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return places


class Splitting(NamedTuple):
    """The caller's arguments."""

    by: Any
    window: Any
    min_rows: Any
    halflife: Any


def read_split(
    X: Any, y: Any, weights: Any, frequencies: Any, asked: Splitting, **how: Any
) -> tuple[Rows, Columns, Split | None]:
    """`read_rows`, with any gaps filled, and the split of those rows if one is `asked` for."""
    if asked.window is None:
        for name in ("min_rows", "halflife"):
            if getattr(asked, name) is not None:
                raise ValueError(f'{name} needs a window; pass one, such as window="expanding"')
        if asked.by is None:
            rows, columns, _ = read_rows(X, y, weights, frequencies, **how)
            return *for_search(rows, columns, how.get("options")), None
    elif how["fills"]:
        raise ValueError(
            'missing="mean" cannot be used with window, since each window would need a copy of X; '
            'fill the gaps first, or use missing="drop"'
        )
    labels, own_index, apart = keys.Labels(), None, []
    if asked.by is not None:
        table = y if is_formula(X) else X
        (labels, own_index), apart = (
            keys.read_labels(asked.by, table),
            keys.names_in(asked.by, table),
        )
        if apart and table is X:
            X = _without(X, apart)
    rows, columns, index = read_rows(X, y, weights, frequencies, apart=apart, **how)
    axis, codes = _keys(labels, columns, rows.X.shape[-2], how["drop_missing"])
    if own_index is not None and index is not None and not index.equals(own_index):
        raise indexes_disagree("X", "by")
    if is_formula(X):
        _check_formula(columns.terms, y, how.get("options"))
    if asked.window is None:
        rows = with_means(rows, columns, how.get("options"), codes)
        order, sizes = sorted_by(codes + 1)
        stop = np.cumsum(sizes)
        return rows, columns, Split(Spans(order, stop[:-1], stop[1:]), None, axis)
    index = own_index if index is None else index
    return rows, columns, _windows(asked, axis, codes, index, columns.p)


def _check_formula(terms: Any, data: Any, options: Mapping[str, Any] | None) -> None:
    """Refuse a formula that cannot be split."""
    table = Source("data", data)
    # Moments have no options, and do not know yet whether their search will have an intercept.
    intercept = options is not None and has_intercept(terms)
    refuse_learning(terms, table, intercept, follows_formula((options or {}).get("hierarchy")))


def _without(table: Any, names: list[str]) -> Any:
    if is_xarray(table):
        return table.drop_vars([name for name in table.data_vars if str(name) in names])
    table = opened("X", table)
    if isinstance(table, Mapping):
        return {name: x for name, x in table.items() if str(name) not in names}
    import narwhals.stable.v2 as nw

    frame = nw.from_native(table, eager_only=True)
    return frame.drop([name for name in frame.columns if str(name) in names]).to_native()


def _keys(
    labels: keys.Labels, columns: Columns, n: int, drop_missing: bool
) -> tuple[keys.Axis, np.ndarray]:
    if not labels:
        return keys.Axis({}), np.zeros(n, np.intp)
    refuse_lags(columns.terms, "where two keys meet")
    if (length := len(next(iter(labels.values())))) != n:
        raise ValueError(f"by must have one label for each of the {n} rows, but it has {length}")
    found, codes = keys.factorise(labels)
    if not (known := np.count_nonzero(codes >= 0)):
        raise ValueError("by has no key: there are no rows, or all their labels are missing")
    if known < n and not drop_missing:
        raise ValueError(
            f"by is missing in {n - known:,} of the {n:,} rows, first in row {np.argmin(codes)}; "
            'fill it in, or pass missing="drop" to leave those rows out'
        )
    return keys.Axis(found), codes


def sorted_by(codes: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """The stable order of `codes`, or None if they are in it; and how often each occurs."""
    sizes = np.bincount(codes)
    if (codes[1:] >= codes[:-1]).all():
        return None, sizes
    if len(sizes) <= 2**16:  # NumPy sorts so few bits by radix.
        return np.argsort(codes.astype(np.uint16), kind="stable"), sizes
    # With its row in the low bits each code is unique, and a plain sort is far quicker.
    bits = len(codes).bit_length()
    both = codes.astype(np.int64)
    both <<= bits
    both |= np.arange(len(codes), dtype=both.dtype)
    both.sort()
    both &= (1 << bits) - 1
    return both, sizes


def positions(codes: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """The order of the rows by key, and in it how many rows of its key come before each."""
    order, sizes = sorted_by(codes + 1)
    return order, np.arange(len(codes)) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def _windows(asked: Splitting, axis: keys.Axis, codes: np.ndarray, index: Any, p: int) -> Split:
    window, halflife, n = asked.window, asked.halflife, len(codes)
    if not n:
        raise ValueError("there are no rows to make windows of")
    order, position = positions(codes)
    keyless = np.count_nonzero(codes < 0)
    position[:keyless] = 0
    length = longest = int(position.max()) + 1
    if isinstance(window, str):
        if window != "expanding":
            raise ValueError(f'window must be a number of rows or "expanding", not {window!r}')
        words, min_rows = "expanding windows", whole_number("min_rows", asked.min_rows, 2, p + 2)
    else:
        length = whole_number("window", window, 2, 0)
        words, min_rows = (
            f"windows of {length:,} rows",
            whole_number("min_rows", asked.min_rows, 2, length),
        )
        if min_rows > length:
            raise ValueError(f"min_rows is {min_rows}, but a window has only {length} rows")
    for name, rows in (("window", length), ("min_rows", min_rows)):
        if rows > longest:
            whose = "the longest key has" if axis.keys else "the data have"
            raise ValueError(f"{name} is {rows}, but {whose} only {longest} rows")
    decay = None
    if halflife is not None:
        if isinstance(halflife, bool) or not isinstance(halflife, numbers.Real):
            raise TypeError(f"halflife must be a number of rows, but it is {halflife!r}")
        if not 0.01 <= float(halflife) < math.inf:
            raise ValueError(f"halflife must be finite and at least 0.01, but it is {halflife}")
        decay, words = 0.5 ** (1 / float(halflife)), f"{words} with a half-life of {halflife:g}"
    stop = np.arange(1, n + 1)
    spans = Spans(order, stop - np.minimum(position + 1, length), stop)
    labels = {f"{k}_" if k in axis.keys else k: x for k, x in keys.row_labels(index, n).items()}
    axis = keys.Axis(axis.keys, codes.astype(np.int32) if axis.keys else None, labels, words)
    return Split(spans, Windows(position, length, min_rows, decay), axis)


def labelled_options(options: Mapping[str, Any], columns: Columns, axis: keys.Axis) -> Any:
    """The options, with the new batch axis in those whose labels say that they lack it."""
    found = dict(on_grid(options, columns))
    for name, x in options.items():
        if columns.grid is not None and is_data_array(x):
            of_terms = name in ("force", "start", "exclude")
            if np.ndim(found[name]) > of_terms and coordinates.restore(columns.grid).dims:
                found[name] = found[name][..., None, :] if of_terms else found[name][..., None]
        elif name in ("enter", "remove") and is_table(x) and (own := Source(name, x)).is_series:
            labels = () if own.index is None else tuple(map(str, own.index))
            if labels and labels == columns.responses:
                found[name] = as_real(name, x)[:, None]
            elif labels and axis.window is None:
                given = keys.read_labels(own.index.to_frame(), None)[0]
                if not np.array_equal(axis.find([*given.values()]), range(len(axis.listed()))):
                    raise ValueError(
                        f"the labels of {name} must be the sorted keys, but they are "
                        f"{listing(labels)}; reorder it, or pass {name}.to_numpy()"
                    )
    return found
