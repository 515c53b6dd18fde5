"""``missing="mean"``: a gap in a numeric column takes that column's mean in its problem."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..._arrays import (
    Array,
    asarray_like,
    cast,
    has_nan,
    is_concrete,
    library,
    namespace,
    on_device_of,
    quiet,
)
from ..._backends.blocks.memory import check_fits
from ..._kernels.sums.means import column_means
from ..._tuning import FILLED_CELLS, TILE_CELLS
from ..arguments.columns import Columns
from ..arguments.hierarchy import implied, structure
from ..arguments.inputs import Rows, leader, precision
from ..arguments.options import on_grid
from .encoding import owners
from .grids import is_data_array


def unfillable(columns: Columns) -> np.ndarray:
    """Which columns (p,) no mean can fill: dummies, and what a formula has computed."""
    if columns.terms is None:
        return np.zeros(columns.p, bool)
    return np.array([bool(x.levels or x.recipe) for x in columns.terms], bool)[
        owners(columns.terms)
    ]


def with_means(
    rows: Rows,
    columns: Columns,
    options: Mapping[str, Any] | None = None,
    keys: np.ndarray | None = None,
) -> Rows:
    """The `rows`, with the gaps filled if the `columns` ask for it. X is copied only if it has any.

    `keys` (n,) number the parts of a long table, which each have their own means.
    """
    if not columns.fills or not rows.X.shape[-2] or not _may_have_gaps(rows.X):
        return rows
    like, fixed = leader(rows.given()), unfillable(columns)
    X = rows.X if library(rows.X) == library(like) else asarray_like(rows.X, like)
    with quiet(), on_device_of(like):
        weight = _row_weights(rows, X, fixed, _excluded(columns, options or {}))
        if not isinstance(X, np.ndarray) or not isinstance(weight, np.ndarray):
            return rows._replace(X=_filled(X, weight, fixed, keys))
        return rows._replace(X=_filled_in_tiles(X, _shared_if_alike(weight), fixed, keys))


def for_search(
    rows: Rows, columns: Columns, options: Mapping[str, Any] | None
) -> tuple[Rows, Columns]:
    """`with_means`; but if a search would get too many copies of X, it is left to fill them."""
    if columns.fills and options is not None and _is_too_much(rows, columns, options):
        return rows, columns._replace(unfilled=True)
    return with_means(rows, columns, options), columns


def _is_too_much(rows: Rows, columns: Columns, options: Mapping[str, Any]) -> bool:
    X, given = rows.X, rows.given().values()
    on_host = all(isinstance(x, np.ndarray) for x in given) and all(
        is_concrete(x.data if is_data_array(x) else x) for x in options.values()
    )
    if not on_host or unfillable(columns).any() or not _may_have_gaps(X) or not rows.y.size:
        return False
    with quiet():
        weight = _shared_if_alike(_row_weights(rows, X, unfillable(columns), None))
    cells = math.prod(np.broadcast_shapes(X.shape, (*weight.shape, 1)))
    return cells > max(X.size, FILLED_CELLS)


def _shared_if_alike(weight: np.ndarray) -> np.ndarray:
    """Responses that lack the same rows go on sharing their design."""
    if weight.size and (weight == (first := weight[(0,) * (weight.ndim - 1)])).all():
        return first
    return weight


def refuse_merging() -> ValueError:
    return ValueError(
        'moments with missing="mean" cannot be merged, since each part has filled its gaps with '
        "its own means; fill the gaps first, or pass all the rows at once as a Dask array"
    )


def _may_have_gaps(x: Array) -> bool:
    xp = np if library(x) == "dask" else namespace(x)
    if not xp.isdtype(x.dtype, "real floating") or 0 in x.shape:
        return False
    with on_device_of(x):
        return not is_concrete(x) or has_nan(x)


def _excluded(columns: Columns, options: Mapping[str, Any]) -> Array | None:
    options = on_grid(options, columns)
    if options.get("exclude") is None:
        return None
    return implied(
        "exclude", columns.mask("exclude", options["exclude"]), *structure(columns, options)
    )


def _row_weights(rows: Rows, X: Array, fixed: np.ndarray, exclude: Array | None) -> Array:
    """Each row's share in the means, (..., n), with only those batch axes on which it varies."""
    lazy = exclude is not None and not is_concrete(exclude) and fixed.any()
    like = leader({"X": X, "exclude": exclude}) if lazy else X
    xp, dtype = namespace(like), precision(like, np.empty(0))
    weight = cast(np.ones(X.shape[-2]), like, dtype)
    for x in (rows.weights, rows.frequencies):
        if x is not None:
            x = cast(x, x, precision(x, np.empty(0)))
            x = namespace(x).where((x > 0) & (x < math.inf), x, 0.0)
            top = namespace(x).max(x, axis=-1, keepdims=True)
            weight = weight * cast(x / namespace(x).where(top > 0, top, 1.0), like, dtype)
    if _may_have_gaps(rows.y):
        weight = xp.where(cast(rows.y == rows.y, like, "bool"), weight, 0.0)
    if fixed.any():  # Then the rows came from a table, and are NumPy's.
        gaps = cast(np.isnan(rows.X[:, fixed]).T, like, dtype)
        counted = np.ones(len(fixed), bool) if exclude is None else ~exclude
        counted = cast(counted[..., np.flatnonzero(fixed)], like, dtype)
        weight = xp.where(counted @ gaps > 0, 0.0, weight)
    return weight


def _filled(X: Array, weight: Array, fixed: np.ndarray, keys: np.ndarray | None) -> Array:
    """On any library."""
    X = X if library(X) == library(weight) else asarray_like(X, weight)
    xp = namespace(X)
    wide = xp.astype(X, weight.dtype)
    if keys is None:
        means = column_means(wide, weight)[..., None, :]
    else:
        parts = []
        for members in _members(keys):
            at = asarray_like(members.ravel(), X)
            own, share = (
                xp.take(wide, at, axis=X.ndim - 2),
                xp.take(weight, at, axis=weight.ndim - 1),
            )
            own = xp.reshape(own, (*X.shape[:-2], *members.shape, X.shape[-1]))
            parts.append(column_means(own, xp.reshape(share, (*weight.shape[:-1], *members.shape))))
        means = xp.concat(parts, axis=-2)
        means = xp.take(means, asarray_like(_ranks(keys), X), axis=means.ndim - 2)
    return xp.where(xp.isnan(X) & asarray_like(~fixed, X), xp.astype(means, X.dtype), X)


def _members(keys: np.ndarray) -> Iterator[np.ndarray]:
    """The rows of each key. Keys of one length come together, (keys, length), shortest first."""
    _, codes, counts = np.unique(keys, return_inverse=True, return_counts=True)
    order = np.lexsort((codes, counts[codes]))
    lengths, many = np.unique(counts, return_counts=True)
    for length, rows in zip(lengths, np.split(order, np.cumsum(lengths * many)[:-1]), strict=True):
        yield rows.reshape(-1, length)


def _ranks(keys: np.ndarray) -> np.ndarray:
    """For each row, the place of its key among those that `_members` gives."""
    _, codes, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return np.argsort(np.argsort(counts, kind="stable"))[codes]


def _filled_in_tiles(
    X: np.ndarray, weight: np.ndarray, fixed: np.ndarray, keys: np.ndarray | None
) -> np.ndarray:
    """`_filled`, a few columns at a time, so that the result is the only large array."""
    shape, dtype = np.broadcast_shapes(X.shape, (*weight.shape, 1)), np.result_type(X, np.float32)
    check_fits(
        math.prod(shape) * dtype.itemsize,
        f'with missing="mean", a filled X for each of {math.prod(shape[:-2]):,} problems',
        "pass fewer responses at a time, or fill the gaps of X first",
    )
    out, step = np.empty(shape, dtype), max(8, TILE_CELLS // max(1, math.prod(shape[:-1])))
    for at in (slice(j, j + step) for j in range(0, shape[-1], step)):
        part = X[..., at].astype(dtype, copy=False)
        out[..., at] = _filled(part, weight, fixed[at], keys) if _may_have_gaps(part) else part
    return out
