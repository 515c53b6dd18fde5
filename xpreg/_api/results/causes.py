"""Why one problem failed, in terms of its input. This runs on the host, and only for an error."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from ..._arrays import Array, quiet, to_numpy
from ..._status import Status
from ..arguments.columns import Columns
from ..tables.reader import listing
from .gaps import counted, deletions, input_names

Host: TypeAlias = dict[str, np.ndarray]

_MOST_PIVOTS = 1000


def diagnose(
    cause: Status,
    arrays: Mapping[str, Array],
    columns: Columns,
    dtype: str = "float64",
    drop_missing: bool = False,
    tol: float = 0.0,
) -> str:
    """Clauses that go on from the meaning of `cause`, each after a semicolon; perhaps none.

    `arrays` are the rows, the covariance or the sums that were searched, and the options' masks.
    """
    host = {name: to_numpy(x) for name, x in arrays.items()}
    with quiet():
        if "X" in host:
            return _in_rows(cause, host, columns, dtype, drop_missing)
        if "cov" in host:
            return _in_matrix(cause, host, columns, tol)
        return _in_sums(cause, host, columns)


def _in_play(host: Host, p: int) -> np.ndarray:
    return ~host.get("exclude", np.zeros(p, bool))


def _places(columns: Columns, in_x: np.ndarray, in_y: object) -> str:
    places = [listing(input_names(columns, np.flatnonzero(in_x))), "y" if in_y else ""]
    return " and in ".join(filter(None, places))


def _in_rows(cause: Status, host: Host, columns: Columns, dtype: str, drop_missing: bool) -> str:
    if cause == Status.BAD_WEIGHTS:
        return _bad_weights(host, dtype, drop_missing)
    if cause == Status.NONFINITE:
        return not_finite(host, columns, drop_missing) or _out_of_range(host, columns, dtype)
    text = deletions(host, columns, drop_missing)
    if cause == Status.TOO_FEW_ROWS and "frequencies" in host:
        often = host["frequencies"]
        if (total := np.nansum(often)) < np.count_nonzero(often > 0):
            text += f"; frequencies count rows, and sum to {total:g}: pass precisions as weights"
    return text


def not_finite(host: Host, columns: Columns, drop_missing: bool) -> str:
    """Clauses that name the columns with a NaN or an infinity in a row that counts."""
    X, in_play = host["X"], _in_play(host, host["X"].shape[-1])
    y = host.get("y", np.zeros(len(X)))
    kept = np.broadcast_to(counted(host) > 0, y.shape)
    if drop_missing:
        kept = kept & ~(np.isnan(X) & in_play).any(axis=1) & ~np.isnan(y)
    text = ""
    for kind, test in (("missing", np.isnan), ("infinite", np.isinf)):
        if places := _places(columns, test(X)[kept].any(axis=0) & in_play, test(y[kept]).any()):
            text += f"; values are {kind} in {places}"
    return text


def _out_of_range(host: Host, columns: Columns, dtype: str) -> str:
    """Clauses that name the columns whose weighted squares leave the range of `dtype`."""
    info, data = np.finfo(dtype), np.column_stack([host["X"], host["y"]]).astype(float)
    weight = np.broadcast_to(counted(host) * host.get("weights", 1), len(data))
    kept = (weight > 0) & ~np.isnan(data[:, [*_in_play(host, columns.p), True]]).any(axis=1)
    size = np.max(abs(data[kept]) * np.sqrt(weight[kept, None]), axis=0, initial=0)
    text = ""
    for kind, wrong in [
        ("large", size > np.sqrt(info.max / max(1, 4 * kept.sum()))),
        ("small", (size > 0) & (size < np.sqrt(float(info.tiny)) * 2**10)),
    ]:
        if places := _places(columns, wrong[:-1] & _in_play(host, columns.p), wrong[-1]):
            text += f"; values are too {kind} for {dtype} in {places}"
    return text


def _bad_weights(host: Host, dtype: str, drop_missing: bool) -> str:
    for name in ("weights", "frequencies"):
        x = host.get(name, np.ones(1))
        if (wrong := (x < 0) | np.isinf(x) | (np.isnan(x) & (not drop_missing))).any():
            i = int(np.argmax(wrong))
            hint = ', a row that missing="drop" would delete' if np.isnan(x[i]) else ""
            return f"; {name}[{i}] is {x[i]:g}{hint}"
    return f"; their scale is out of the range of {dtype}, so rescale them"


def _in_sums(cause: Status, host: Host, columns: Columns) -> str:
    if cause == Status.NONFINITE:
        wrong = ~np.isfinite(np.diagonal(host["xx"]) + host["x_mean"]) & _in_play(host, columns.p)
        places = _places(columns, wrong, ~np.isfinite(host["yy"]))
        return places and f"; the sums are not finite in {places}"
    if cause != Status.BAD_WEIGHTS and (dropped := float(host["dropped"])):
        total = dropped + float(host["n"])
        return f'; missing="drop" deleted {dropped:,.0f} of the {total:,.0f} rows for their gaps'
    return ""


def _in_matrix(cause: Status, host: Host, columns: Columns, tol: float) -> str:
    at = np.flatnonzero([*_in_play(host, columns.p), True])
    cov = host["cov"][np.ix_(at, at)].astype(float)
    names = [*map(repr, input_names(columns, at[:-1])), "the response"]
    if cause == Status.TOO_FEW_ROWS:
        return f"; n is {float(host['n']):g}, which must be above both 1 and ddof"
    if cause == Status.NONFINITE:
        if (wrong := ~np.isfinite(cov)).any():
            i = np.argmax(wrong.sum(axis=0) + wrong.sum(axis=1))
            return f"; cov is not finite for {names[i]}"
        return next((f"; {x} is not finite" for x in ("n", "mean") if _spoilt(host, x, at)), "")
    if cause != Status.NOT_COVARIANCE:
        return ""
    if (variance := np.diagonal(cov)).min() < 0:
        return f"; the variance of {names[np.argmin(variance)]} is {variance.min():g}"
    scale = np.where(variance > 0, 1 / np.sqrt(variance), 0)
    corr = np.nan_to_num(cov * scale * scale[:, None])
    if (skew := abs(corr - corr.T)).max() > max(1e-6, 1024 * _eps(host["cov"])):
        i, j = np.unravel_index(np.argmax(skew), skew.shape)
        return (
            f"; it is asymmetric, with {cov[i, j]:g} and {cov[j, i]:g} for {names[i]} and "
            f"{names[j]}: are both triangles filled in?"
        )
    first = [np.flatnonzero(host[x][at[:-1]]) for x in ("force", "start") if x in host]
    return _indefinite(corr, names, [int(j) for some in first for j in some], tol)


def _eps(x: np.ndarray) -> float:
    return float(np.finfo(x.dtype).eps) if x.dtype.kind == "f" else 0.0


def _spoilt(host: Host, name: str, at: np.ndarray) -> bool:
    x = host.get(name, np.zeros(()))
    return not np.isfinite(x[at] if x.ndim else x).all()


def _indefinite(corr: np.ndarray, names: list[str], first: list[int], tol: float) -> str:
    """Name the column at which a forward search, after the columns `first`, meets a negative."""
    remedy = (
        ". If it was rounded, or computed from pairwise-complete rows, a larger tol may serve"
        f" (it is {tol:.2g})"
    )
    left, response = np.diagonal(corr).copy(), corr[-1].copy()
    rows, model = np.zeros((0, len(corr))), list[str]()
    for _ in range(min(len(corr), _MOST_PIVOTS)):
        given = f", given {', '.join(model[:5])}{' and more' * (len(model) > 5)}," if model else ""
        if left[j := np.argmin(left[:-1])] < -tol:
            return (
                f"; it is not positive semi-definite, since {names[j]}{given} has {left[j]:.2g} "
                f"of its variance left{remedy}"
            )
        excess = (response**2 - (left + tol) * (left[-1] + tol))[:-1]
        if excess[j := np.argmax(excess)] > 0:
            return (
                f"; it is not positive semi-definite, since {names[j]}{given} would explain more "
                f"of the response than there is left{remedy}"
            )
        if not (able := left[:-1] > tol).any():
            break
        gain = np.where(able, response[:-1] ** 2 / left[:-1], -1)
        k = next((j for j in first if able[j]), int(np.argmax(gain)))
        row = (corr[k] - rows[:, k] @ rows) / np.sqrt(left[k])
        rows, left, response = np.vstack([rows, row]), left - row**2, response - row[-1] * row
        left[k] = response[k] = 0
        model.append(names[k])
    return f"; it is not positive semi-definite{remedy}"
