"""Labelled grids: xarray's arrays as a batch of problems, whose axes are matched by name."""

import sys
from collections.abc import Hashable, Mapping, Sequence
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, namespace
from ..._status import DataWarning, warn
from . import coordinates
from .containers import is_table
from .reader import Source, label, listing


class Unwrapped(NamedTuple):
    """Arguments whose axes go by position."""

    given: dict[str, Any]
    names: tuple[str, ...] | None  # Of the columns, if X is an array that had them.
    grid: str  # As `coordinates.store` writes it.


def is_xarray(x: Any) -> bool:
    xr = sys.modules.get("xarray")
    return xr is not None and isinstance(x, xr.DataArray | xr.Dataset)


def is_data_array(x: Any) -> bool:
    xr = sys.modules.get("xarray")
    return xr is not None and isinstance(x, xr.DataArray)


def import_xarray(what: str) -> Any:
    if find_spec("xarray") is None:
        raise ImportError(f"{what} needs xarray; install it with pip install 'xpreg[xarray]'")
    import xarray

    return xarray


def unwrap(given: Mapping[str, Any], dim: Hashable) -> Unwrapped:
    """X, y and any weights with the rows along `dim`. The batch has y's other dimensions first."""
    import_xarray("dim")
    X, y = given["X"], given["y"]
    if not is_data_array(y):
        raise TypeError(
            f"with dim, y must be an xarray DataArray, but it is a {type(y).__name__}"
            + ("; pick one variable, or pass y.to_dataarray()" if is_xarray(y) else "")
        )
    labelled = {name: x for name, x in given.items() if is_xarray(x)}
    for name, x in labelled.items():
        if dim not in x.dims and name in ("X", "y"):
            raise ValueError(f"{name} has no dimension {dim!r}; it has {_dims(x.dims)}")
        if name != "X" and not is_data_array(x):
            raise TypeError(f"{name} must be a DataArray, not a Dataset; pick one variable")
    across = column_dimension(X, y.dims) if is_data_array(X) else None
    check_coordinates(labelled)
    sizes = {d: n for x in (y, *labelled.values()) for d, n in x.sizes.items() if d != across}
    if is_xarray(X) and not is_data_array(X):  # Its coordinates may have dimensions of their own.
        used = {
            d for x in (*X.data_vars.values(), *labelled.values()) if x is not X for d in x.dims
        }
        sizes = {d: n for d, n in sizes.items() if d in used}
    dims = [d for d in sizes if d != dim]

    out, names = dict(given), None
    for name, x in given.items():
        if name == "X" and name in labelled:
            out[name], names = design_of(X, dims, dim, across)
        elif name in labelled:
            out[name] = _along(by_position(x, [*dims, dim], name), sizes[dim])
        elif x is not None:
            out[name] = _unlabelled(name, x, y, dim)
    return Unwrapped(out, names, coordinates.store(dim, dims, sizes, [y, *labelled.values()]))


def column_dimension(X: Any, known: Sequence[Hashable]) -> Hashable | None:
    """The one dimension of X that is not `known`; None if X is a single column."""
    own = [d for d in X.dims if d not in known]
    if len(own) > 1:
        raise ValueError(
            f"X has the dimensions {_dims(own)}, which y lacks, so it is unclear which holds the "
            "columns; stack them into one, or pass X.to_dataset(that_dimension)"
        )
    return own[0] if own else None


def design_of(
    X: Any, dims: Sequence[Hashable], dim: Hashable, across: Hashable | None
) -> tuple[Any, tuple[str, ...] | None]:
    """X as an array (..., n, p), with its columns' names; or as a table, which may have factors."""
    names: tuple[str, ...] | None
    if is_data_array(X):
        if across is None:
            names = None if X.name is None else (str(X.name),)
            return by_position(X, [*dims, dim], "X")[..., None], names
        named = across in X.indexes
        names = tuple(map(label, X.indexes[across])) if named else None
        return by_position(X, [*dims, dim, across], "X"), names
    variables = {str(name): x for name, x in X.data_vars.items()}
    if all(x.dims == (dim,) and isinstance(x.data, np.ndarray) for x in variables.values()):
        return {name: x.data for name, x in variables.items()}, None
    for name, x in variables.items():
        if dim not in x.dims:
            raise ValueError(f"variable {name!r} of X does not vary along {dim!r}; leave it out")
        if isinstance(x.dtype, np.dtype) and x.dtype.kind not in "biuf":
            raise TypeError(
                f"variable {name!r} of X must hold numbers, but its dtype is {x.dtype}; a Dataset "
                f"may have factors only if all its variables are in memory, along {dim!r} alone"
            )
    xr = sys.modules["xarray"]
    sizes = {d: n for x in variables.values() for d, n in x.sizes.items()}
    columns = [x.variable.set_dims(sizes) for x in variables.values()]
    stacked = xr.Variable.concat(columns, "__columns__")
    return by_position(stacked, [*dims, dim, "__columns__"], "X"), tuple(variables)


def by_position(x: Any, dims: Sequence[Hashable], what: str) -> Array:
    """The data of `x` with an axis for each of `dims`, but for leading ones that it lacks."""
    if strange := [d for d in x.dims if d not in dims]:
        raise ValueError(f"{what} has the dimension {strange[0]!r}, which the grid lacks")
    first = next((i for i, d in enumerate(dims) if d in x.dims), len(dims))
    data = x.transpose(*(d for d in dims if d in x.dims)).data
    return data[(*(slice(None) if d in x.dims else None for d in dims[first:]), ...)]


def _along(x: Array, n: int) -> Array:
    """`x` with its last axis repeated to length `n`, if it has none or one of length 1."""
    return x if x.shape[-1:] == (n,) else namespace(x).broadcast_to(x, (*x.shape[:-1], n))


def _unlabelled(name: str, x: Any, y: Any, dim: Hashable) -> Any:
    """A table or an array that goes along `dim`, and has no batch axes that would need names."""
    if is_table(x):
        table = Source(name, x)
        check_index(name, table.index, "y", y, dim)
        if name != "X" and len(table.names) > 1:
            raise TypeError(f"with dim, {name} must be one column or a DataArray")
    elif np.ndim(x) > 1 + (name == "X"):
        raise TypeError(f"with dim, {name} must be a DataArray, so that its batch axes have names")
    return x


def check_index(name: str, index: Any, other: str, x: Any, dim: Hashable) -> None:
    """Refuse a table whose row labels are neither row numbers nor the coordinates of `dim`."""
    if _is_meaningful(index) and dim in x.indexes and not _same(index, x.indexes[dim]):
        raise ValueError(
            f"the index of {name} and the coordinate {dim!r} of {other} disagree, so their rows "
            f"may not match; align them, or pass {name}.to_numpy() to pair the rows by position"
        )


def _is_meaningful(index: Any) -> bool:
    return index is not None and not (
        index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
    )


def _same(a: Any, b: Any) -> bool:
    """Whether two indexes have equal labels. A result keeps objects as their text."""
    if len(a) != len(b) or a.equals(b):
        return len(a) == len(b)
    if a.dtype.kind == b.dtype.kind == "O":
        return list(map(str, a)) == list(map(str, b))
    return bool((a.to_numpy() == b.to_numpy()).all())  # Dates may be counted in different units.


def check_coordinates(labelled: Mapping[str, Any]) -> None:
    """Refuse arguments that differ in the length or the labels of a dimension."""
    lengths: dict[Hashable, tuple[str, int]] = {}
    labels: dict[Hashable, tuple[str, Any]] = {}
    for name, x in labelled.items():
        for dim, n in x.sizes.items():
            if _is_default(dim):
                continue
            first, length = lengths.setdefault(dim, (name, n))
            agree = length == n
            if agree and dim in x.indexes:
                first, index = labels.setdefault(dim, (name, x.indexes[dim]))
                agree = _same(index, x.indexes[dim])
            if not agree:
                raise ValueError(
                    f"the coordinates of {first} and {name} disagree along {dim!r}"
                    + (f", where they have {length} and {n} entries" if length != n else "")
                    + f"; align them, as with xarray.align({first}, {name})"
                )


def check_positions(given: Mapping[str, Any]) -> None:
    """Refuse DataArrays whose names or coordinates say that their axes do not go by position."""
    if is_xarray(X := given["X"]) and not is_data_array(X) and X.data_vars:
        given = {**given, "X": next(iter(X.values())).expand_dims("variable", -1)}
    arrays = {name: x for name, x in given.items() if is_data_array(x) and x.ndim}
    if not arrays:
        return
    axes = {name: x.dims[:-1] if name == "X" else x.dims for name, x in arrays.items()}
    X, y = given["X"], arrays.get("y")
    if y is not None and y.shape[1:] == (1,) and np.ndim(X) == 2 and len(y) > 1:
        axes["y"] = y.dims[:1]  # A column is one response.
    places: dict[Hashable, tuple[str, int]] = {}
    for name, dims in axes.items():
        own = [*enumerate(dims[::-1]), *([(-1, X.dims[-1])] if name == "X" else [])]
        for place, dim in own:
            first, known = places.setdefault(dim, (name, place))
            if known != place and not _is_default(dim):
                raise _misplaced(f"{first} has {_dims(arrays[first].dims)}", name, arrays[name])
    check_coordinates(arrays)
    tables = {name: x.index for name, x in given.items() if _has_index(x)}
    for name, x in arrays.items():
        for other, index in tables.items() if axes[name] else ():
            rows, others = axes[name][-1], axes[name][:-1]
            if index.name in others or any(_labels(index, x, dim) for dim in others):
                if not _labels(index, x, rows):
                    raise _misplaced(f"the index of {other} is another dimension's", name, x)
            elif len(index) == x.sizes[rows]:
                check_index(other, index, name, x, rows)
    if y is not None and "X" not in arrays and not _is_meaningful(tables.get("X")):
        _doubt_time(y, axes["y"])


def _has_index(x: Any) -> bool:
    return is_table(x) and hasattr(getattr(x, "index", None), "get_loc")


def _labels(index: Any, x: Any, dim: Hashable) -> bool:
    return _is_meaningful(index) and dim in x.indexes and _same(index, x.indexes[dim])


def _doubt_time(y: Any, dims: Sequence[Hashable]) -> None:
    """Warn if nothing tells which axis of y has the rows, and time fits as well as the last."""
    if "time" in dims[:-1] and y.sizes["time"] == y.sizes[dims[-1]]:
        warn(
            f"y has the dimensions {_dims(y.dims)}, so the regressions run along {dims[-1]!r}; "
            'pass dim="time" if they should run along that',
            DataWarning,
        )


def _misplaced(evidence: str, name: str, x: Any) -> ValueError:
    return ValueError(
        f"without dim, axes go by position, with the rows last in y and last but one in X; but "
        f"{evidence}, and {name} has {_dims(x.dims)}. Pass dim= to name the dimension of the rows, "
        "or transpose them"
    )


def _is_default(dim: Hashable) -> bool:
    """Whether xarray made the name up, so that it says nothing."""
    return isinstance(dim, str) and dim.startswith("dim_") and dim[4:].isdigit()


def _dims(dims: Sequence[Hashable]) -> str:
    return f"({listing([str(d) for d in dims])})"


def aligned_option(option: str, value: Any, grid: str, names: Sequence[str] | None) -> Any:
    """An option that is a DataArray, with its axes in the order of the `grid`'s."""
    known = coordinates.restore(grid)
    check_coordinates({"the grid": known.template(), option: value})
    own = [d for d in value.dims if d not in known.dims]
    if option in ("force", "exclude", "start") and value.dtype == bool and len(own) == 1:
        if names is not None and own[0] in value.indexes:
            value = in_order(option, value, own[0], names)
        return by_position(value, [*known.dims, *own], option)
    if option in ("enter", "remove"):
        return by_position(value, known.dims, option)
    return value.to_numpy()


def in_order(what: str, x: Any, across: Hashable, names: Sequence[str]) -> Any:
    """`x` with the entries of its dimension `across` in the order of `names`."""
    order = places(what, [label(name) for name in x.indexes[across]], names)
    return x if order == list(range(x.sizes[across])) else x.isel({across: order})


def places(what: str, own: Sequence[str], names: Sequence[str]) -> list[int]:
    """Where each of `names` is among the `own`."""
    position = {name: j for j, name in enumerate(own)}
    if absent := [name for name in names if name not in position]:
        raise ValueError(f"{what} lacks {listing(absent)}; it has {listing(own)}")
    return [position[name] for name in names]
