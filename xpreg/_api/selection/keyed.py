"""A `Selection` of keys or windows: its labels, and predictions by the model that a row has."""

from typing import Any, Generic, TypeVar

import numpy as np

from ..._arrays import (
    Array,
    cast,
    is_concrete,
    is_traced,
    library,
    namespace,
    on_input_device,
    to_numpy,
)
from ..._kernels.sums.spans import take
from ..._status import TOO_FEW_ROWS
from ..arguments.options import one_of, whole_number
from ..arguments.split import inverse, positions
from ..results import faults
from ..results.predict import Coding, predict_new
from ..tables import keys
from ..tables.containers import is_table
from ..tables.coordinates import restore as restore_grid
from ..tables.grids import is_xarray
from ..tables.new_rows import read_design
from ..tables.reader import indexes_disagree
from . import gridded
from .protocols import Searched
from .unseen import blanked, reusable

_Result = TypeVar("_Result", bound=Searched)


def places(status: Array, each_size: bool) -> Array:
    """Each problem's place on the last batch axis, or on the one before that of the sizes."""
    at = cast(np.arange(status.shape[-1 - each_size]), status, "int32")
    at = namespace(status).broadcast_to(at[:, None] if each_size else at, status.shape)
    return at.rechunk(status.chunks) if library(status) == "dask" else at


def _labels(result: Searched) -> keys.Axis:
    return keys.restore(result._axis) if result._axis else keys.Axis({})


def has_windows(result: Searched) -> bool:
    return _labels(result).window is not None


def problem_labels(result: Searched) -> keys.Labels:
    """Each problem's key, and the label of its window's last row, (...)."""
    return _labels(result).labels(to_numpy(result._place)) if result._axis else {}


def coordinates(result: Searched) -> keys.Labels:
    """`problem_labels`, unless the result has no values yet."""
    return {} if is_traced(result.status) else problem_labels(result)


def _line(result: Searched) -> tuple[int | None, np.ndarray]:
    """The batch axis of the keys or windows, if indexing has left one; and the places along it."""
    shape, labels = tuple(result.status.shape), _labels(result)
    usual = len(shape) - 1 - (result._size is not None and _has_size_axis(result))
    if is_traced(result._place):
        size = len(next(iter((labels.rows or labels.keys).values())))
        if result._size is not None and shape[-2:] == (size, size):
            raise TypeError(
                f"under a JAX trace, the {size} keys or windows cannot be told from as many sizes; "
                "predict outside the trace, or change max_features"
            )
        axis = usual if usual >= 0 and shape[usual] == size else len(shape) - 2
        if axis < 0 or shape[axis] != size:
            raise TypeError("under a JAX trace, keys and windows need a result that is not indexed")
        return axis, np.arange(size)
    at = gridded._thinned(to_numpy(result._place))
    varying = [i for i, length in enumerate(at.shape) if length > 1]
    if len(varying) > 1:
        raise ValueError("indexing has spread this result's keys or windows over several axes")
    if varying:
        return varying[0], at.ravel()
    return usual if usual >= 0 and shape[usual] == 1 else None, at.ravel()


def _has_size_axis(result: Searched) -> bool:
    if not result.status.ndim or is_traced(result._size):
        return False
    return gridded._thinned(to_numpy(result._size)).shape[-1] > 1


def varies(result: Searched) -> bool:
    return _line(result)[0] is not None


def keys_of(result: Searched) -> np.ndarray | None:
    labels = _labels(result)
    if not labels.keys:
        return None
    at = _line(result)[1]
    return labels.listed()[at if labels.codes is None else np.setdiff1d(labels.codes[at], -1)]


def title(result: Searched) -> str:
    """Words for the title of a summary: the windows, and the labels that all problems share."""
    if not (result._axis and result.status.size):
        return ""
    labels, found = _labels(result), problem_labels(result)
    fixed = {name: x.flat[0] for name, x in found.items() if (x == x.flat[0]).all()}
    at = ", ".join(f"{name}={keys.shown(x)}" for name, x in fixed.items())
    each = " and ".join(name for name in labels.keys if name not in fixed)
    return (
        f" at {at}" * bool(at)
        + f" for each {each}" * bool(each)
        + f" in {labels.window}" * bool(labels.window)
    )


def changes(result: Searched, selected: np.ndarray) -> np.ndarray:
    """The windows whose model is not that of their key's last one with any, the latest first."""
    good, codes = np.flatnonzero(to_numpy(result.ok)), _labels(result).codes
    own = np.zeros(len(good)) if codes is None else codes[to_numpy(result._place)[good]]
    order = np.argsort(own, kind="stable")
    good, own, new = good[order], own[order], np.ones(len(good), bool)
    new[1:] = (own[1:] != own[:-1]) | (selected[good[1:]] != selected[good[:-1]]).any(axis=1)
    return np.sort(good[new])[::-1]


def report_failures(result: Searched) -> None:
    """Warn of problems that failed, by their labels. Short windows are to be expected."""
    if not is_concrete(result.status):
        return
    status = to_numpy(result.status)

    def where(index: tuple[int, ...]) -> str:
        found = problem_labels(result).items()
        return f" ({', '.join(f'{name}={keys.shown(x[index])}' for name, x in found)})"

    faults.report_failures(status & ~TOO_FEW_ROWS if has_windows(result) else status, where=where)


def refuse_doubtful_pairs(result: Searched, X: Array) -> None:
    """Refuse designs that could go with the keys or windows, or with the axis before those."""
    if not result._axis or not 0 < X.ndim - 2 < result.status.ndim:
        return
    count, shape = X.shape[-3], tuple(result.status.shape)
    if count > 1 and (axis := _line(result)[0]) and shape[axis - 1 : axis + 1] == (count, count):
        raise ValueError(
            f"X has {count} designs, which could go with the {count} keys or windows, or with the "
            f"batch axis before them; give X all {len(shape)} batch axes of the result, or pair "
            "each row with its own model, by predict(X, by=labels) or forecast(X)"
        )


def refuse_refit(result: Searched) -> None:
    if result._axis and len(_line(result)[1]) > 1:
        raise ValueError(
            "refit cannot be used on keys or windows, which each have rows of their own; refit one "
            "of them on its rows, as with result.loc[key].refit(X[rows], y[rows])"
        )


class Locator(Generic[_Result]):
    """Picks a result's problems by their keys."""

    def __init__(self, result: _Result) -> None:
        self._result = result

    def __getitem__(self, key: Any) -> _Result:
        result: Any = self._result
        if result._axis is None:
            raise TypeError("loc needs a search with by or window; index this result by position")
        labels, (axis, at) = _labels(result), _line(result)
        many = isinstance(key, list | np.ndarray) or is_table(key)
        wanted = list(key) if many else [key]
        if labels.keys:
            table, own = labels, at if labels.codes is None else labels.codes[at]
        else:
            found, own = keys.factorise(labels.labels(at))
            table = keys.Axis(found)
        if any(isinstance(x, slice) for x in (key if isinstance(key, tuple) else wanted)):
            raise TypeError("loc takes one label or a list of them; slice the result by position")
        columns = zip(*(x if isinstance(x, tuple) else (x,) for x in wanted), strict=True)
        codes: Any = table.find([keys.as_labels(x) for x in columns]) if wanted else []
        picked = [np.flatnonzero((own == code) & (code >= 0)) for code in codes]
        for label, found_at in zip(wanted, picked, strict=True):
            if not len(found_at):
                raise KeyError(table.unknown(label))
        if axis is None:
            return result
        index: Any = np.concatenate([np.empty(0, np.intp), *picked])
        if many or len(index) > 1 or (labels.keys and labels.window):
            return result._map(lambda x: take(x, index, axis))
        return result[(*[slice(None)] * axis, int(index[0]))]


@on_input_device
def predict_by(result: Searched, X: Any, by: Any, unseen: str) -> Array:
    """Each row's fitted value, by the model of its key."""
    one_of("unseen", unseen, ("raise", "nan"))
    labels = _labels(result)
    if labels.window or not labels.keys:
        raise ValueError(
            "by needs a result with one model for each key; "
            + ("for windows, use forecast" if labels.window else "search with by")
        )
    given, own = keys.read_labels(by, X)
    index = None if own is None else _row_index(result, X)
    if index is not None and len(index) == len(own) and not index.equals(own):
        raise indexes_disagree("X", "by")
    columns = [given[name] for name in (labels.keys if {*given} == {*labels.keys} else given)]
    axis, at = _line(result)
    chosen = _among(at, labels.find(columns))
    strict = unseen == "raise" and (chosen < 0).any()
    if strict and (unknown := (chosen < 0) & (keys.factorise(given)[1] >= 0)).any():
        key = tuple(x[np.argmax(unknown)] for x in columns)
        raise ValueError(labels.unknown(key if key[1:] else key[0]) + '; unseen="nan" gives NaN')
    return _by_own_models(result, X, axis, at, chosen, "by must have one label for each row of X")


@on_input_device
def forecast(result: Searched, X: Any, horizon: int) -> Array:
    """Each row's fitted value, by the model that ends so many of its key's rows earlier."""
    labels, horizon = _labels(result), whole_number("horizon", horizon, 0, 1)
    if labels.rows is None:
        raise ValueError("forecast needs a search with window; use predict")
    (axis, at), (index,) = _line(result), labels.rows.values()
    if (own := _row_index(result, X)) is not None and len(own) == len(at):
        (found,) = keys.row_labels(own, len(at)).values()
        numbered = any(np.array_equal(x, np.arange(len(x))) for x in (index, found))
        if (
            result._library == "pandas"
            and found.dtype.kind in "iu"
            and np.diff(found).min(initial=0) < 0
        ):
            numbered = False  # The rows that were searched, perhaps, in another order.
        if not numbered and not np.all((found == index[at]) | (found != found)):
            raise ValueError(
                "the index of X is not that of the rows that were searched, so its rows may not "
                "match the windows; align it, or pass an array to pair them by position"
            )
    order, position = positions(np.zeros(len(index), int) if labels.codes is None else labels.codes)
    order = np.arange(len(index)) if order is None else order
    earlier = np.where(position >= horizon, np.roll(order, horizon), -1)[inverse(order)]
    chosen = _among(at, earlier[at])
    return _by_own_models(result, X, axis, at, chosen, "X must have one row for each window")


def _row_index(result: Searched, X: Any) -> Any:
    if not is_xarray(X):
        return keys.row_index(X)
    return keys.row_index(X, restore_grid(result._grid).dim) if result._grid else None


def _among(at: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of the places `wanted` is among `at`; -1 if it is not, or is -1 itself."""
    where = np.full(max(at.max(initial=0), wanted.max(initial=0)) + 2, -1)
    where[at] = np.arange(len(at))
    return where[wanted]


def _by_own_models(
    result: Searched, X: Any, axis: int | None, at: np.ndarray, chosen: np.ndarray, rule: str
) -> Array:
    """Predict row i by the model at ``chosen[i]`` along `axis`, or as NaN where that is -1."""
    batch = result.status.ndim - (axis is not None)
    if by_name := result._grid is not None and is_xarray(X):
        whole: Any = result
        first = whole if axis is None else whole[(*[slice(None)] * axis, 0)]
        X = gridded.rows_to_refit(first, X, (), None)[0]
    X, _ = read_design(
        table := reusable(result, X),
        result._terms,
        result.names,
        result.selected,
        result.coef,
        strict=False,
    )
    if X.ndim < 2 or X.shape[-2] != len(chosen):
        raise ValueError(f"{rule}, but there are {len(chosen)} and X has shape {tuple(X.shape)}")
    if axis is not None and not by_name and X.ndim > 2:
        X = X[(..., *[None] * (batch - axis), slice(None), slice(None))]
    xp, safe = namespace(result.status), np.maximum(chosen, 0)

    def own(x: Array) -> Array:
        if axis is None:
            return take(x[(*[slice(None)] * batch, None, ...)], safe, batch)
        return xp.moveaxis(take(x, safe, axis), axis, batch)

    absent = {name: own(x) for name, x in (result._absent or {}).items()}
    coef, intercept, used = map(own, (result.coef, result.intercept, result.selected))
    coding = Coding(result._terms, result.names, absent)
    fitted = predict_new(X[..., None, :], coef, intercept, used, coding, "nan")[..., 0]
    fitted = blanked(result, table, fitted, own)
    known = cast(chosen >= 0, fitted, "bool")
    if is_traced(result._place):  # Its order could not be read.
        known = known & (own(result._place) == at[safe])
    return namespace(fitted).where(known, fitted, np.nan)
