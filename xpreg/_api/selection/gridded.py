"""A `Selection` and xarray: its Dataset, and its predictions for labelled rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import Array, cast, is_traced, library, namespace, to_numpy
from ..arguments.inputs import as_real
from ..results.variables import column_names, response_names, term_names
from ..tables import coordinates, grids
from ..tables.containers import is_table
from ..tables.encoding import restore
from ..tables.formulas import responses_in
from ..tables.reader import Source
from .protocols import Searched

_PER_TERM = ("selected", "coef", "stderr", "f_ratio", "pvalue")
_PER_PROBLEM = (
    *("intercept", "intercept_stderr", "rss", "r2", "adj_r2", "aic", "bic", "df", "n"),
    *("n_dropped", "n_steps", "status", "ok"),
)


def cell_numbers(grid: str | None, status: Array, later_axes: int) -> Array | None:
    """Each problem's flat index in the `grid`, whose axes are followed by so many of the batch."""
    if grid is None:
        return None
    shape = coordinates.restore(grid).shape
    cells = np.arange(np.prod(shape, dtype=int)).reshape(shape + (1,) * later_axes)
    cells = namespace(status).broadcast_to(cast(cells, status, "int32"), status.shape)
    return cells.rechunk(status.chunks) if library(status) == "dask" else cells


def cell_labels(result: Searched) -> dict[str, np.ndarray]:
    """For each dimension of the grid, each problem's coordinate, (...)."""
    if result._grid is None:
        return {}
    return coordinates.restore(result._grid).labels(to_numpy(result._cell))


def place(result: Searched) -> str:
    """Words for the title of a summary: one problem's coordinates, or a batch's dimensions."""
    labels = cell_labels(result)
    if not labels or not result.status.size:
        return ""
    fixed = {dim: x.flat[0] for dim, x in labels.items() if (x == x.flat[0]).all()}
    spans = [
        f"{dim} ({_shown(x.flat[0])} to {_shown(x.flat[-1])})"
        for dim, x in labels.items()
        if dim not in fixed
    ]
    at = ", ".join(f"{dim}={_shown(x)}" for dim, x in fixed.items())
    return f" at {at}" * bool(at) + f" over {', '.join(spans)}" * bool(spans)


def _shown(x: Any) -> str:
    if isinstance(x, np.datetime64):
        return str(np.datetime_as_string(x, unit="auto"))
    return f"{x:g}" if isinstance(x, np.floating) else str(x)


def to_dataset(result: Searched, later: dict[str, np.ndarray] | None = None) -> Any:
    """The result's arrays. `later` has other labels of the problems, each of shape (...)."""
    xr = grids.import_xarray("to_xarray()")
    if is_traced(result.status):
        raise TypeError("to_xarray() reads the result's values; call it outside the JAX trace")
    dims, coords = _axes(result, later or {})
    fields = {name: getattr(result, name) for name in (*_PER_TERM, *_PER_PROBLEM)}
    if clash := {*dims, *coords} & {"term", *fields}:
        raise ValueError(
            f"the labels {min(clash)!r} have the name of a result's field; rename them"
        )
    coords["term"] = list(column_names(result))
    if term_names(result) != column_names(result):
        coords["variable"] = "term", list(term_names(result))
    data = {
        name: ((*dims, "term") if name in _PER_TERM else dims, _for_xarray(x))
        for name, x in fields.items()
        if x is not None
    }
    return xr.Dataset(data, coords)


def _for_xarray(x: Array) -> Array:
    return x if library(x) == "dask" else to_numpy(x)


def _axes(result: Searched, later: dict[str, np.ndarray]) -> tuple[list[str], dict[str, Any]]:
    """A name for each batch axis, and the coordinates. The result may have been indexed."""
    shape, labels = tuple(result.status.shape), dict[str, np.ndarray]()
    if result._response is not None or (result._responses and not result._grid):
        labels["response"] = response_names(result)  # type: ignore[assignment]
    if result._size is not None:
        labels["size"] = to_numpy(result._size)
    labels = {f"{name}_" if name in labels else name: x for name, x in later.items()} | labels
    grid = None if result._grid is None else coordinates.restore(result._grid)
    if grid is not None:
        labels = {f"{name}_" if name in grid.dims else name: x for name, x in labels.items()}
    at = {} if grid is None else grid.positions(to_numpy(result._cell))
    thin = {name: _thinned(np.broadcast_to(x, shape)) for name, x in (at | labels).items()}
    dims = ["problem"] if len(shape) == 1 else [f"problem_{i}" for i in range(len(shape))]
    if grid is not None and (start := _start_of(grid.shape, shape, [thin[d] for d in at])) >= 0:
        dims[start : start + len(grid.dims)] = grid.dims
    for i in (i for i in range(len(shape)) if dims[i].startswith("problem") and shape[i] != 1):
        along = [name for name, x in thin.items() if x.shape[i] > 1]
        if len(along) == 1 and thin[along[0]].size == shape[i]:
            dims[i] = along[0]

    def labelled(x: np.ndarray, own: tuple[str, ...]) -> tuple[list[str], np.ndarray]:
        kept = [i for i, dim in enumerate(dims) if x.shape[i] != 1 or dim in own]
        return [dims[i] for i in kept], x.reshape([x.shape[i] for i in kept])

    coords: dict[str, Any] = {name: labelled(thin[name], (name,)) for name in labels}
    for name, x in grid.coords.items() if grid else ():
        values = x.values[tuple(thin[d] for d in x.dims)] if x.dims else x.values
        found = labelled(np.asarray(values), x.dims) if x.dims else ((), values)
        coords[name] = *found, x.attrs
    return dims, coords


def _thinned(x: np.ndarray) -> np.ndarray:
    """`x` with length 1 on the axes along which it does not change."""
    for axis in range(x.ndim):
        first = x[(slice(None),) * axis + (slice(1),)]
        x = first if x.size and (x == first).all() else x
    return x


def _start_of(whole: tuple[int, ...], shape: tuple[int, ...], positions: list[np.ndarray]) -> int:
    """The axis of the batch at which the whole grid begins; -1 if indexing has changed it."""
    for start in reversed(range(len(shape) - len(whole) + 1)):
        if shape[start : start + len(whole)] == whole and all(
            x.size == x.shape[start + i] == whole[i] or not all(shape)
            for i, x in enumerate(positions)
        ):
            return start
    return -1


def predict_on_grid(result: Searched, X: Any, predict: Callable[[Any], Array]) -> Any:
    """The DataArray of fitted values for xarray's X, which `predict` gives for a plain one."""
    xr = grids.import_xarray("a DataArray")
    dims, coords = _axes(result, {})
    plain, rows = _by_name(result, X, dims, coords)
    fitted = _for_xarray(predict(plain))
    own = {name: x.variable for name, x in X.coords.items() if set(x.dims) <= {rows}}
    if rows not in X.dims:
        return xr.DataArray(fitted[..., 0], own | coords, dims)
    return xr.DataArray(fitted, own | coords, [*dims, rows])


def rows_to_refit(result: Searched, X: Any, y: Any, weights: Any) -> tuple[Any, Any, Any]:
    """The arguments of a refit, with the axes of any DataArray in the order of the result's.

    Without y, it is the left side of the result's formula.
    """
    if y is None:
        y = responses_in(X, restore(result._terms or ()))
    given = {"X": X, "y": y, "weights": weights}
    labelled = {name: x for name, x in given.items() if grids.is_xarray(x)}
    if result._grid is None or not labelled:
        return X, y, weights
    dims, coords = _axes(result, {})
    grids.check_coordinates({"the result": _template(result, dims, coords)} | labelled)
    dim = coordinates.restore(result._grid).dim
    if is_table(X) and "y" in labelled:
        grids.check_index("X", Source("X", X).index, "y", y, dim)
    for name, x in labelled.items():
        given[name] = (
            _by_name(result, x, dims, coords)[0]
            if name == "X"
            else grids.by_position(x, [*dims, dim], name)
        )
    return given["X"], given["y"], given["weights"]


def _template(result: Searched, dims: list[str], coords: dict[str, Any]) -> Any:
    xr = grids.import_xarray("a DataArray")
    return xr.DataArray(np.broadcast_to(False, result.status.shape), coords, dims)


def _by_name(result: Searched, X: Any, dims: list[str], coords: dict[str, Any]) -> tuple[Any, str]:
    """xarray's X as a table or an array that goes with the result, and its dimension of rows."""
    assert result._grid is not None
    grid = coordinates.restore(result._grid)
    grids.check_coordinates({"the result": _template(result, dims, coords), "X": X})
    X = X if grid.dim in X.dims else X.expand_dims(grid.dim)
    names, across = result.names, None
    if grids.is_data_array(X):
        across = grids.column_dimension(X, [*dims, *grid.dims, grid.dim])
        if names is not None and across in X.indexes:
            X = grids.in_order("X", X, across, names)
    elif names is not None:
        wanted = dict.fromkeys(term_names(result))
        X = X[[name for name in X.data_vars if str(name) in wanted]]
    plain, found = grids.design_of(X, dims, grid.dim, across)
    if names is None or found is None or grids.is_data_array(X):
        return plain, grid.dim
    order = grids.places("X", found, names)
    return as_real("X", plain)[..., order], grid.dim
