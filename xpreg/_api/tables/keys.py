"""The keys of a long table, and the labels of its rows, as a result keeps them."""

import base64
import datetime
import json
from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import is_array, is_concrete, to_numpy
from ..arguments.inputs import likeliest
from .containers import is_table
from .grids import is_data_array, is_xarray
from .reader import Source, is_null, listing

Labels = dict[str, np.ndarray]
"""Columns of labels, by their names."""


class Axis(NamedTuple):
    """The batch axis that `by` or `window` adds: it has a place for each key, or for each row."""

    keys: Labels  # The sorted keys; empty without `by`.
    codes: np.ndarray | None = None  # With windows: each row's place among the keys, or -1.
    rows: Labels | None = None  # With windows: the rows' labels, under one name.
    window: str | None = None  # In words.

    def labels(self, places: np.ndarray) -> Labels:
        """The keys and the rows' labels at `places`. A row with no key has None."""
        codes = places if self.codes is None else self.codes[places]
        found = {name: x[codes, ...] for name, x in self.keys.items()}
        if (codes < 0).any():
            found = {name: np.where(codes < 0, None, x) for name, x in found.items()}  # type: ignore[call-overload]
        return found | {name: x[places, ...] for name, x in (self.rows or {}).items()}

    def listed(self) -> np.ndarray:
        """The keys in one array: of tuples, if they have several columns."""
        first, *rest = self.keys.values()
        tuples = zip(
            *(x if x.dtype.kind in "mM" else x.tolist() for x in (first, *rest)), strict=True
        )
        return np.fromiter(tuples, object, len(first)) if rest else first

    def find(self, labels: Sequence[np.ndarray]) -> np.ndarray:
        """The place among the keys of each row of `labels`, or -1."""
        if len(labels) != len(self.keys):
            names = listing(list(self.keys))
            raise ValueError(f"a key has a label for each of {names}, but this has {len(labels)}")
        count, both = len(next(iter(self.keys.values()))), {}
        for (name, own), x in zip(self.keys.items(), labels, strict=True):
            values, codes = np.unique(own, return_inverse=True)
            both[name] = np.concatenate([codes, _places(values, x)])
        codes = factorise(both)[1]
        place = np.full(codes.max() + 1, -1)
        place[codes[:count]] = np.arange(count)
        return place[codes[count:]]

    def unknown(self, key: Any) -> str:
        known = [shown(x) for x in self.listed()]
        close = likeliest(key, known) if isinstance(key, str) else None
        hint = f"did you mean {close!r}?" if close else f"the keys are {listing(known)}"
        name = repr(str(key)) if isinstance(key, str) else shown(key)
        return f"the result has no key {name}; {hint}"


def shown(label: Any) -> str:
    if isinstance(label, tuple):
        return f"({', '.join(map(shown, label))})"
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    return str(label)


def _places(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Where each label is among the sorted `values`, or -1."""
    found, codes = _distinct("by", labels)
    if values.dtype.kind == "M" and found.dtype.kind == "U":
        found = found.astype("M8")
    kinds = {"f" if x.dtype.kind in "biu" else x.dtype.kind for x in (values, found)}
    if len(kinds) > 1:
        return np.full(len(labels), -1)
    at = np.minimum(np.searchsorted(values, found), len(values) - 1)
    return np.append(np.where(values[at] == found, at, -1), -1)[codes]


def names_in(by: Any, table: Any) -> list[str]:
    """The columns of `table` that `by` names; none, if it holds the labels themselves."""
    names = [by] if isinstance(by, str) else by
    if not (isinstance(names, list | tuple) and names and all(isinstance(x, str) for x in names)):
        return []
    if not is_table(table := _plain(table)):
        if isinstance(by, str):
            raise TypeError(f"by is the name {by!r}, but X is no table; pass the labels themselves")
        return []
    source = table if isinstance(table, Source) else Source("X", table)
    absent = [name for name in names if name not in source.names]
    if not isinstance(by, str) and len(names) == source.n and (absent or len({*names}) < source.n):
        return []
    if absent:
        raise ValueError(
            f"by names the column {absent[0]!r}, but the table has only {listing(source.names)}; "
            f"as labels, there must be one for each of the {source.n} rows"
        )
    return list(dict.fromkeys(names))


def read_labels(by: Any, table: Any) -> tuple[Labels, Any]:
    """The labels that `by` holds, or names in the `table`; and their own index, if any."""
    if names := names_in(by, table):
        source = Source("X", _plain(table))
        return {x: as_labels(source.native(source.names.index(x))) for x in names}, None
    if is_table(by):
        source = Source("by", by)
        names = ["key" if name == "by" else name for name in source.names]
        return {x: as_labels(source.native(j)) for j, x in enumerate(names)}, source.index
    if not is_concrete(by):
        raise TypeError("by shapes the computation, so it must be known values: not traced or lazy")
    if (labels := as_labels(by)).ndim != 1:
        raise ValueError(f"by must have one label for each row, but its shape is {labels.shape}")
    return {str(getattr(by, "name", None) or "key"): labels}, row_index(by)


def row_index(rows: Any, dim: Hashable | None = None) -> Any:
    """The labels of a table's rows, or xarray's along `dim` or its only dimension; or None."""
    if is_xarray(rows):
        return rows.indexes.get(next(iter(rows.dims), None) if dim is None else dim)
    return Source("X", rows).index if is_table(rows) else None


def _plain(table: Any) -> Any:
    """Of a Dataset, the variables that could be labels, as a table."""
    if not is_xarray(table) or is_data_array(table):
        return table
    return {str(name): x.data for name, x in table.data_vars.items() if x.ndim == 1}


def as_labels(cells: Any) -> np.ndarray:
    """A column as an array. Integers with gaps become objects, since floats could merge them."""
    if isinstance(cells, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(cells), None, cells.data)  # type: ignore[call-overload]
    if isinstance(cells, list | tuple):
        return np.fromiter(cells, object, len(cells))
    labels = to_numpy(cells) if is_array(cells) else np.asarray(cells)
    if labels.dtype.kind == "f" and is_table(cells) and (abs(labels) >= 2**53).any():
        return np.array(Source("by", cells).cells(), object)
    return labels


def _distinct(name: str, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted values of a column, and each row's place among them: -1 for a null."""
    if labels.dtype.kind in "OT":
        seen: dict[Any, int] = {}
        codes = np.fromiter((seen.setdefault(x, len(seen)) for x in labels.tolist()), np.intp)
        known = np.array([not is_null(x) for x in seen], bool)
        values, places = np.unique(_typed(name, [x for x in seen if not is_null(x)]), False, True)
        place = np.full(len(seen), -1)
        place[known] = places
        return values, place[codes]
    counted = labels.dtype.kind in "iu" and len(labels) > 0
    if counted and int(labels.max()) - int(least := labels.min()) < 4 * len(labels):  # No sort.
        wide = labels.astype(f"{labels.dtype.kind}8", copy=False)
        offset = (wide - least if least else wide).astype(np.intp, copy=False)
        present = np.bincount(offset) > 0
        values = np.flatnonzero(present).astype(labels.dtype) + least
        return values, offset if present.all() else (np.cumsum(present) - 1)[offset]
    labels = labels.astype(str) if labels.dtype.kind == "S" else labels
    known, codes = labels == labels, np.full(len(labels), -1)
    values, codes[known] = np.unique(labels[known], return_inverse=True)
    return values, codes


def _typed(name: str, cells: list[Any]) -> np.ndarray:
    """Python's objects as numbers, times or text. A time with a zone keeps its local reading."""
    if cells and all(isinstance(x, datetime.date) for x in cells):
        local = [x.replace(tzinfo=None) if isinstance(x, datetime.datetime) else x for x in cells]
        if len(set(local)) == len(set(cells)):
            return np.array(local, "M8")
    plain = all(isinstance(x, int | float | np.number | np.bool | np.datetime64) for x in cells)
    if plain and (values := np.array(cells)).dtype != object:
        return values
    if len({*map(str, cells)}) < len(set(cells)):
        raise ValueError(f"{name} has different labels that are spelt alike; give them one type")
    return np.array([*map(str, cells)], str)


def factorise(labels: Labels) -> tuple[Labels, np.ndarray]:
    """The sorted keys, and each row's place among them: -1 if any of its labels is null."""
    (name, first), *rest = labels.items()
    values, codes = _distinct(name, first)
    keys = {name: values}
    for name, x in rest:
        values, own = _distinct(name, x)
        known = (codes >= 0) & (own >= 0)
        pairs, places = np.unique((codes * len(values) + own)[known], return_inverse=True)
        codes = np.full(len(own), -1)
        codes[known], (outer, inner) = places, np.divmod(pairs, max(len(values), 1))
        keys = {k: x[outer] for k, x in keys.items()} | {name: values[inner]}
    return keys, codes


def end_to_end(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Two parts' labels. NumPy would make text of numbers that meet text."""
    return np.concatenate([a, b], dtype=None if a.dtype.kind == b.dtype.kind else object)


def row_labels(index: Any, n: int) -> Labels:
    """The labels of n rows, under the name of their `index`; their numbers, if there is none."""
    if index is None:
        return {"row": np.arange(n)}
    name = str(getattr(index, "name", None) or "row")
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    index = index.tz_localize(None) if getattr(index, "tz", None) else index
    labels = np.asarray(index)
    return {name: _typed("the index", labels.tolist()) if labels.dtype == object else labels}


def store(axis: Axis) -> str:
    """As JSON, which is hashable and names no class."""

    def packed(x: np.ndarray) -> dict[str, Any]:
        if x.dtype.kind == "U":
            return {"text": x.tolist()}
        if x.dtype == np.int64 and np.array_equal(x, np.arange(len(x))):
            return {"count": len(x)}
        return {"dtype": x.dtype.str, "bytes": base64.b64encode(x.tobytes()).decode()}

    return json.dumps(axis._asdict(), default=lambda x: {"": packed(x)})


@lru_cache(maxsize=4)
def restore(stored: str) -> Axis:
    def unpacked(found: dict[str, Any]) -> Any:
        if not isinstance(x := found.get(""), dict):
            return found
        if "bytes" in x:
            return np.frombuffer(base64.b64decode(x["bytes"]), x["dtype"])
        labels = np.array(x["text"], str) if "text" in x else np.arange(x["count"], dtype=np.int64)
        labels.setflags(write=False)
        return labels

    return Axis(**json.loads(stored, object_hook=unpacked))
