"""Read the columns of a data frame, a series or a dictionary into NumPy arrays."""

import datetime
import numbers
import sys
import zlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import is_array, to_numpy
from .containers import has_row_labels, is_plain_pandas, is_polars_frame, is_table, opened

_TEMPORAL = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


class Column(NamedTuple):
    """One column of n rows: numbers, or text and categories as indices into `labels`."""

    name: str
    title: str  # What an error calls it.
    values: np.ndarray  # (n,), arbitrary where `missing`
    missing: np.ndarray  # (n,) booleans
    labels: tuple[str, ...] | None = None  # In the column's own order if it has one, else sorted.
    categorical: bool = False


def numbers_of(column: Column) -> np.ndarray:
    """The values of a column that must be numeric, with NaN for the missing ones."""
    if column.missing.all():
        return np.full(len(column.missing), np.nan)
    if column.labels is not None:
        present = [column.labels[i] for i in np.unique(column.values[~column.missing])]
        example = next((x for x in present if not _is_number(x)), present[0])
        raise TypeError(
            f"{column.title} must hold numbers, but it holds "
            f"{'categories' if column.categorical else 'text'} such as {example!r}; convert it"
        )
    return (
        np.where(column.missing, np.nan, column.values) if column.missing.any() else column.values
    )


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


class Source:
    """The table that was passed as `argument`. A column is read only when it is asked for."""

    library: str | None  # None for a dictionary.
    index: Any  # The row labels, if the library has them.

    def __init__(self, argument: str, table: Any) -> None:
        self.argument, self.is_series = argument, False
        self._table = opened(argument, table)
        if isinstance(self._table, Mapping):
            self._open_mapping()
        elif is_plain_pandas(self._table):
            self._open_pandas()
        elif is_polars_frame(self._table):
            self._open_polars()
        else:
            self._open_frame()
        if not has_row_labels(table):
            self.index = None
        self.names = tuple(map(str, self._keys))
        check_unique(argument, self.names)
        if not self.n:  # With no column either, it cannot tell how many rows are meant.
            self.require_columns()

    def require_columns(self) -> None:
        if not self.names:
            raise ValueError(f"{self.argument} must have at least one column, but it has none")

    def _open_mapping(self) -> None:
        self._keys, self.library = list(self._table), None
        self._table, series = dict(self._table), []
        for key, cells in self._table.items():
            if is_table(cells) and (source := Source(f"{self.argument}[{key!r}]", cells)).is_series:
                self._table[key] = source._table[source._keys[0]]
                series.append(source)
            elif is_table(cells) or isinstance(cells, str | bytes | set) or not _is_sequence(cells):
                raise TypeError(
                    f"column {str(key)!r} of {self.argument} must be a list or a one-dimensional "
                    "array, with one value for each row"
                )
        first_of_length = {len(x): str(key) for key, x in reversed(list(self._table.items()))}
        if len(first_of_length) > 1:
            sizes = ", ".join(f"{name!r} has {n}" for n, name in first_of_length.items())
            raise ValueError(f"the columns of {self.argument} differ in length: {sizes}")
        self.n = next(iter(first_of_length), 0)
        self.index = common_index(series)

    def _open_pandas(self) -> None:
        """Columns of NumPy's numbers are taken as they are, which is several times quicker."""
        frame = self._table
        self.n, self.library, self.index = len(frame), "pandas", frame.index
        self.is_series = frame.ndim == 1
        if self.is_series:
            self._keys = [self.argument if frame.name in (None, "") else frame.name]
            columns = [_unwrapped(frame)]
        else:
            self._keys, types = frame.columns.tolist(), set(frame.dtypes.tolist())
            alike = len(types) == 1 and _is_numpy_number(types.pop())
            columns = frame.to_numpy().T if alike else [_unwrapped(x) for _, x in frame.items()]
        self._table = dict(zip(self._keys, columns, strict=True))

    def _open_polars(self) -> None:
        frame, pl = self._table, sys.modules["polars"]
        self.n, self.library, self.index, self._keys = len(frame), "polars", None, frame.columns
        self._table = {
            x.name: x.to_numpy() if x.dtype in (pl.Float64, pl.Float32) else _for_narwhals(x)
            for x in frame.get_columns()
        }

    def _open_frame(self) -> None:
        import narwhals.stable.v2 as nw

        try:
            frame = nw.from_native(self._table, eager_only=True, allow_series=True)
        except nw.exceptions.DuplicateError:
            keys = getattr(self._table, "column_names", self._table.columns)
            check_unique(self.argument, map(str, keys))
            raise
        self.n, self.library = len(frame), str(frame.implementation)
        self.index = nw.maybe_get_index(frame)
        self.is_series = isinstance(frame, nw.Series)
        if self.is_series:
            key = self.argument if frame.name in (None, "") else frame.name
            self._table = {key: frame}
        else:
            self._table = dict(zip(frame.columns, frame.iter_columns(), strict=True))
        self._keys = list(self._table)

    def column(self, j: int) -> Column:
        """Column `j`, or an error that names it if it holds neither numbers nor labels."""
        name, cells = self.names[j], self._table[self._keys[j]]
        title = name if name == self.argument else f"column {name!r} of {self.argument}"
        read = _from_series if is_table(cells) else _from_sequence
        return read(name, title, cells)

    def numbers(self) -> np.ndarray:
        """A table that must hold only numbers, with its columns along the first axis: (m, n)."""
        self.require_columns()
        return np.stack([numbers_of(self.column(j)) for j in range(len(self.names))])

    def is_numeric(self) -> bool:
        """Whether it is a frame whose columns all have a type for numbers or booleans."""
        import narwhals.stable.v2 as nw

        return self.library is not None and all(
            isinstance(x, np.ndarray) or x.dtype.is_numeric() or x.dtype == nw.Boolean
            for x in self._table.values()
        )

    def cells(self, j: int = 0) -> list[Any]:
        """The values of a series, or of column `j`, as Python's, with None for a null."""
        cells = self._table[self._keys[j]]
        listed = (
            cells.tolist()
            if isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf"
            else cells
        )
        listed = listed.to_list() if hasattr(listed, "to_list") else listed
        return [None if is_null(x) else x for x in listed]

    def native(self, j: int) -> Any:
        """Column `j` as its own library holds it."""
        cells = self._table[self._keys[j]]
        return cells.to_native() if hasattr(cells, "to_native") else cells


def _is_numpy_number(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _unwrapped(series: Any) -> Any:
    """A pandas series as an array, if that loses nothing; and otherwise as Narwhals reads it."""
    return series.to_numpy() if _is_numpy_number(series.dtype) else _for_narwhals(series)


def _for_narwhals(series: Any) -> Any:
    import narwhals.stable.v2 as nw

    return nw.from_native(series, series_only=True)


def check_unique(argument: str, names: Iterable[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(
                f"{argument} has {count} columns named {name!r}; duplicate names are ambiguous, "
                "so rename or drop all but one"
            ) from None


def check_labels(what: str, labels: Any, names: tuple[str, ...]) -> None:
    """Refuse `labels`, such as a pandas index, that are neither `names` nor just row numbers."""
    found = () if labels is None else tuple(map(str, labels))
    if found not in (names, tuple(map(str, range(len(found))))):
        raise ValueError(
            f"the labels of {what} must be the names of the columns, in order "
            f"({listing(names)}), but they are {listing(found)}"
        )


def check_responses(labelled: Mapping[str, Sequence[str]]) -> None:
    """Refuse arguments with an entry for each response, if they put one label in two places."""
    seen: dict[str, tuple[str, int]] = {}
    for argument, labels in labelled.items():
        for i, name in enumerate(labels):
            first, place = seen.setdefault(name, (argument, i))
            if first != argument and place != i:
                raise ValueError(
                    f"the labels of {argument} ({listing(labels)}) are not in the order of those "
                    f"of {first} ({listing(labelled[first])}); responses are paired by position, "
                    "so reorder them"
                )


def listing(names: Sequence[str], most: int = 8) -> str:
    """The first few of `names`, quoted."""
    more = f", and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more


def common_index(sources: Iterable[Source]) -> Any:
    """The row labels of those `sources` that have any. They must agree."""
    indexed = [x for x in sources if x.index is not None]
    if not indexed:
        return None
    first, *rest = indexed
    for other in rest:
        if not first.index.equals(other.index):
            raise indexes_disagree(first.argument, other.argument)
    return first.index


def indexes_disagree(a: str, b: str) -> ValueError:
    return ValueError(
        f"the indexes of {a} and {b} disagree, so their rows may not match; align them "
        f"with {b}.loc[{a}.index], or pass {b}.to_numpy() to pair the rows by position"
    )


def checksum(index: Any) -> int | None:
    """What a result keeps of row labels, to know them again. Stored results depend on its value."""
    if index is None:
        return None
    labels = index.to_numpy()
    if labels.dtype.kind in "mM":
        labels = labels.astype(f"{labels.dtype.kind}8[ns]").view(np.int64)
    if labels.dtype.kind in "iu":
        return zlib.crc32(labels.astype("<i8").tobytes())
    return zlib.crc32(ascii([label(x) for x in labels.tolist()]).encode())


def _is_sequence(cells: Any) -> bool:
    return hasattr(cells, "__len__") and len(getattr(cells, "shape", (0,))) == 1


def _from_series(name: str, title: str, series: Any) -> Column:
    import narwhals.stable.v2 as nw

    if not isinstance(series, nw.Series):
        series = nw.from_native(series, series_only=True)
    dtype = series.dtype
    if dtype.is_temporal():
        raise _date(title)
    if dtype in (nw.Decimal, nw.Int128, nw.UInt128):
        series, dtype = series.cast(nw.Float64), nw.Float64()
    if dtype.is_float():
        return _from_sequence(name, title, series.to_numpy())

    if dtype == nw.Categorical and series.implementation.is_pyarrow():
        cells = series.to_list()  # A dictionary may have a null among its values.
        missing = np.fromiter(map(is_null, cells), bool, len(cells))
        labels = [x for x, gap in zip(cells, missing, strict=True) if not gap]
        return _from_labels(name, title, labels, missing)._replace(categorical=True)

    missing = series.is_null().to_numpy()
    present = series.drop_nulls() if missing.any() else series
    if dtype.is_integer() or dtype == nw.Boolean:
        return Column(name, title, _spread(present.to_numpy(), missing), missing)
    if dtype not in (nw.Categorical, nw.Enum):
        return _from_cells(name, title, present.to_list(), missing)
    # In the others, the order of the categories is an accident of how they were read.
    ordered = dtype == nw.Enum or series.implementation.is_pandas_like()
    order = series.cat.get_categories().to_list() if ordered else None
    return _from_labels(name, title, present.to_list(), missing, order)._replace(categorical=True)


def _from_sequence(name: str, title: str, cells: Any) -> Column:
    if type(cells) is np.ndarray and cells.dtype.kind in "biuf":
        return Column(name, title, cells, np.isnan(cells))
    masked = np.ma.getmask(cells)
    values = to_numpy(cells) if is_array(cells) else np.fromiter(cells, object, len(cells))
    if values.dtype.kind in "mM":
        raise _date(title)
    if values.dtype.kind in "biuf":
        return Column(name, title, values, np.isnan(values) | masked)
    missing = np.fromiter(map(is_null, values), bool, len(values)) | masked
    return _from_cells(name, title, values[~missing].tolist(), missing)


def is_null(cell: Any) -> bool:
    """Whether `cell` is some library's mark for a missing value."""
    if isinstance(cell, float | np.floating | np.datetime64 | np.timedelta64):
        return bool(cell != cell)
    if isinstance(cell, str | int):
        return False
    kind = type(cell).__name__
    if kind == "Decimal":
        return bool(cell.is_nan())
    return (
        cell is None
        or kind in ("NAType", "NaTType", "MaskedConstant")
        or getattr(cell, "is_valid", True) is False  # An Arrow scalar.
    )


def _from_cells(name: str, title: str, cells: list[Any], missing: np.ndarray) -> Column:
    """A column of Python objects; `cells` are those that are not `missing`."""
    types = set(map(type, cells))
    for cls in types:
        if issubclass(cls, _TEMPORAL) or cls.__name__ == "Period":
            raise _date(title)
        if not (issubclass(cls, (str, numbers.Real, np.bool)) or cls.__name__ == "Decimal"):
            raise TypeError(
                f"{title} holds values of type {cls.__name__}, but only real numbers, booleans, "
                "text and categories can be used; convert it or leave it out"
            )
    text = [issubclass(cls, str) for cls in types]
    if not any(text):
        return Column(name, title, _spread(np.array(cells, np.float64), missing), missing)
    if not all(text):
        word = next(cell for cell in cells if isinstance(cell, str))
        raise ValueError(
            f"{title} mixes numbers with text such as {word!r}; convert it to numbers, with nulls "
            "for the gaps, or make it categorical"
        )
    return _from_labels(name, title, cells, missing)


def _from_labels(
    name: str, title: str, cells: list[Any], missing: np.ndarray, order: list[Any] | None = None
) -> Column:
    """Text or categories. Spaces around a value do not count, and a blank is missing."""
    distinct = set(cells) if order is None else order
    trimmed = {x: x.strip() if isinstance(x, str) else x for x in distinct}
    levels = [x for x in dict.fromkeys(trimmed.values()) if x != ""]
    if order is None:
        levels.sort()
    labels = tuple(map(label, levels))
    if len(set(labels)) < len(labels):
        raise ValueError(f"{title} has different categories that are spelt alike; rename them")
    position = {level: i for i, level in enumerate(levels)} | {"": -1}
    code = {x: position[level] for x, level in trimmed.items()}
    codes = _spread(np.fromiter(map(code.__getitem__, cells), np.intp, len(cells)), missing)
    return Column(name, title, codes, missing | (codes < 0), labels)


def label(category: Any) -> str:
    """A level's name. A gap turns a column of integers into floats, so 2.0 is spelt as 2 is."""
    whole = isinstance(category, float) and category.is_integer()
    return str(int(category) if whole else category).strip()


def _spread(present: np.ndarray, missing: np.ndarray) -> np.ndarray:
    if len(present) == len(missing):
        return present
    values = np.zeros(len(missing), present.dtype)
    values[~missing] = present
    return values


def _date(title: str) -> TypeError:
    return TypeError(
        f"{title} holds dates, times or durations; convert it to a number, such as days since a "
        "start, or leave it out"
    )
