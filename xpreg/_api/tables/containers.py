"""Which objects are tables, and how to get at the table inside each. Nothing is imported to tell.

A *table* is anything whose labels or nulls `numpy.asarray` would lose: a frame, a series, a
dictionary of columns, an Arrow container, a structured array, or a wrapper of one of those.
"""

import sys
from collections.abc import Mapping
from functools import lru_cache
from importlib.util import find_spec
from typing import Any

import numpy as np

from ..._arrays import is_array

_LIBRARIES = {"pandas", "polars", "pyarrow", "modin", "cudf", "narwhals"}
_NATIVE = frozenset({"DataFrame", "LazyFrame", "Table", "Series", "ChunkedArray"})
_UNLABELLED = frozenset({"ExtensionArray", "Index"})  # Pandas' columns with no index of their own.
_PLAIN = (type(None), list, tuple, str, int, float)


def is_table(x: Any) -> bool:
    """Whether `x` has to be read column by column."""
    if type(x) in _PLAIN:
        return False
    if isinstance(x, np.ndarray):
        return x.dtype.names is not None or _matrix_names(x) is not None
    if type(x) is dict:
        return True
    if _is_one_of(x, _NATIVE | _UNLABELLED):
        return True
    if isinstance(x, Mapping):
        return not hasattr(x, "toarray")  # A sparse matrix may be a dictionary.
    if is_array(x) or any(hasattr(x, name) for name in ("to_dask_array", "toarray", "dims")):
        return False
    return _is_arrow(x) or hasattr(x, "columns") or _pandas_index(x) is not None


def is_plain_pandas(x: Any) -> bool:
    """Whether `x` is a pandas frame or series, and of no subclass."""
    pd = sys.modules.get("pandas")
    return pd is not None and type(x) in (pd.DataFrame, pd.Series)


def is_polars_frame(x: Any) -> bool:
    return type(x) is getattr(sys.modules.get("polars"), "DataFrame", None)


def has_row_labels(x: Any) -> bool:
    """False for a table that gets an index only from being opened."""
    return not _is_one_of(x, _UNLABELLED)


def opened(argument: str, x: Any) -> Any:
    """The table `x` as a mapping of columns, or as a frame or a series that Narwhals reads."""
    if isinstance(x, np.ndarray):
        return _columns_of_array(argument, x)
    if _is_one_of(x, frozenset({"LazyFrame"})):
        raise TypeError(f"{argument} is lazy; pass {argument}.collect()")
    if type(x) is not x.__class__ and hasattr(x, "__wrapped__"):  # A proxy, such as formulaic's.
        return opened(argument, x.__wrapped__)
    if _is_one_of(x, _UNLABELLED):
        return sys.modules["pandas"].Series(getattr(x, "to_flat_index", lambda: x)())
    if isinstance(x, Mapping) or _is_one_of(x, _NATIVE):
        return x
    index = _pandas_index(x)
    if _is_arrow(x) and index is None:
        return _from_arrow(argument, x)
    return _from_wrapper(argument, x, index)


def _is_one_of(x: Any, names: frozenset[str]) -> bool:
    return not names.isdisjoint(_library_classes(x.__class__))  # A proxy has its target's class.


@lru_cache(maxsize=64)
def _library_classes(cls: type) -> tuple[str, ...]:
    return tuple(x.__name__ for x in cls.__mro__ if x.__module__.partition(".")[0] in _LIBRARIES)


def _is_arrow(x: Any) -> bool:
    return hasattr(x, "__arrow_c_stream__") or hasattr(x, "__arrow_c_array__")


def _pandas_index(x: Any) -> Any:
    index = getattr(x, "index", None)
    return index if hasattr(index, "get_loc") else None


def _matrix_names(x: np.ndarray) -> list[str] | None:
    """The names of the columns of a design matrix that formulaic or Patsy made."""
    if type(x) is np.ndarray:
        return None
    spec = getattr(x, "model_spec", None) or getattr(x, "design_info", None)
    names = getattr(spec, "column_names", None)
    return list(names) if names is not None and x.shape[1:] == (len(names),) else None


def _columns_of_array(argument: str, x: np.ndarray) -> dict[str, np.ndarray]:
    if (names := _matrix_names(x)) is not None:
        return dict(zip(names, np.asarray(x).T, strict=True))
    if x.ndim != 1:
        raise TypeError(
            f"{argument} is a structured array, so it must have one axis, with a record for each "
            f"row; its shape is {x.shape}"
        )
    return {name: x[name] for name in x.dtype.names or ()}


def _from_arrow(argument: str, x: Any) -> Any:
    """A frame of the fields if `x` holds records, and otherwise a series."""
    if find_spec("pyarrow"):
        import pyarrow as pa

        cells = pa.chunked_array(x if hasattr(x, "__arrow_c_stream__") else [pa.array(x)])
        if not pa.types.is_struct(cells.type):
            return cells
        return pa.table(cells.flatten(), names=[field.name for field in cells.type])
    if find_spec("polars"):
        import polars as pl

        series = pl.Series(x)
        return series.struct.unnest() if series.dtype == pl.Struct else series
    raise ImportError(f"{argument} holds Arrow data; install PyArrow or Polars to read it")


def _from_wrapper(argument: str, x: Any, index: Any) -> Any:
    """An object of no known library that has ``columns``, a pandas ``index``, or both."""
    pd = sys.modules.get("pandas")
    if pd and not hasattr(x, "columns"):
        return pd.Series(np.asarray(x), index, name=getattr(x, "name", None))
    try:
        names = list(x.columns)
        if hasattr(x, "__getitem__"):
            columns = [x[name] for name in names]
        else:
            columns = list(np.asarray(x).reshape(-1, len(names)).T)
        if len(set(names)) < len(names):
            raise ValueError("some have one name")
    except (TypeError, ValueError, LookupError) as error:
        raise TypeError(
            f"{argument} is a {type(x).__name__}, whose columns cannot be read by name ({error}); "
            "convert it to a pandas or Polars frame"
        ) from None
    if pd and index is not None:
        columns = [cells if is_table(cells) else pd.Series(cells, index) for cells in columns]
    return dict(zip(names, columns, strict=True))
