"""The summaries of a `Selection`."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import TypeAlias

import numpy as np

from ..._arrays import quiet, to_numpy
from ..._backends.special import f_tail
from ..._status import FAILED, Status
from ..results.coefficients import HEADER, baselines, coefficient_rows
from ..results.doubts import for_summary
from ..results.faults import MEANINGS
from ..results.text import Cell, Report, Table, printable, report, shortened
from ..results.variables import Variable, column_names, held, response_names, variables
from ..tables.encoding import restore
from ..tables.keys import shown
from ..tables.reader import listing
from . import keyed, size_reports
from .gridded import place
from .notes import all_notes
from .protocols import Searched

Parts: TypeAlias = list[Table | str]

_MODEL_ROWS = 100  # The most rows of a table about the model, or about the way to it.
_OTHER_ROWS = 20  # The most rows of any other.
_CRITERIA = {"f": "F ratio", "p": "p-value", "aic": "AIC", "aicc": "AICc", "bic": "BIC"}
_CAUTION = "These p-values are optimistic, because the same data chose the model."


def summarise(result: Searched) -> Report:
    """The summary of a batch, or of one problem whose arrays are NumPy's."""
    title = size_reports.title(result, _CRITERIA[result._criterion])
    title += printable(place(result) + keyed.title(result))
    with quiet():
        return _batch(result, title) if result.status.ndim else _one(result, title)


def _cut(heading: str, header: Sequence[str], rows: list[list[Cell]], most: int) -> Parts:
    """A table of at most so many rows under its heading, or nothing if it has no rows."""
    if not rows:
        return []
    return [heading + shortened(most, len(rows)), Table(header, rows[:most])]


def _count(x: float) -> float:
    """A count that is stored as a float, so that it prints in full."""
    return int(x) if float(x).is_integer() else float(x)


def _plural(count: float, noun: str) -> str:
    return f"{_count(count):,} {noun}{'s' * bool(count != 1)}"


def _meaning(flag: Status) -> str:
    return ("failed: " if flag & FAILED else "") + MEANINGS[flag]


def _one(result: Searched, title: str) -> Report:
    if (response := response_names(result)) is not None:
        title += f" for {printable(response.item())}"
    remarks = "\n".join(f"{flag.name}: {_meaning(flag)}." for flag in Status(int(result.status)))
    dropped = ""
    if result.n_dropped is not None:
        dropped = (
            f"{_plural(result.n_dropped, 'row')} dropped for missing values; "
            f"{_count(result.n):,} used."
        )
    if not result.ok:
        return report(
            title, remarks, size_reports.unreached(result), dropped, for_summary(all_notes(result))
        )

    found = variables(result)
    chosen = [x for x in found.values() if result.selected[x.columns].any()]
    others = [x for x in found.values() if not result.selected[x.columns].any()]
    return report(
        f"{title}: {len(chosen):,} of {_plural(len(found), 'variable')} chosen",
        for_summary(all_notes(result)),
        dropped,
        *_path(result, found),
        *_coefficients(result, chosen),
        *_fit(result),
        *_left_out(result, others),
        remarks,
        _CAUTION,
    )


def _path(result: Searched, found: dict[int, Variable]) -> Parts:
    if result.path is None:
        return []
    path = result.path._trimmed()
    if not len(path.direction):
        return ["Path: the search made no move."]
    moved, direction = [found[j] for j in path.variable.tolist()], to_numpy(path.direction)
    f_ratio, rss, rank = (to_numpy(x).astype(float) for x in (path.f_ratio, path.rss, path.df))
    later_moves = np.append((direction * rank)[1:], 0)
    n, df = float(result.n), float(result.df) + np.cumsum(later_moves[::-1])[::-1]
    if result._criterion in ("f", "p"):
        name, score = "p", f_tail(f_ratio, rank, np.where(direction > 0, df, df - rank))
    else:
        k = n - df
        penalty = {"aic": 2, "bic": np.log(n), "aicc": 2 * n / (df - 1)}[result._criterion]
        name, score = _CRITERIA[result._criterion], n * np.log(rss / n) + penalty * k
    rows: list[list[Cell]] = [
        [i + 1, "add" if way > 0 else "drop", x.name, f_ratio[i], rss[i], _known(score[i])]
        for i, (x, way) in enumerate(zip(moved, direction, strict=True))
    ]
    return _cut("Path", ["step", "move", "variable", "F", "rss", name], rows, _MODEL_ROWS)


def _known(x: float) -> float | None:
    return None if math.isnan(x) else x


def _coefficients(result: Searched, chosen: list[Variable]) -> Parts:
    names = column_names(result)
    rows = coefficient_rows(result, names, np.flatnonzero(result.selected).tolist())
    parts = _cut("Coefficients", HEADER, rows, _MODEL_ROWS)

    if aliased := [names[j] for x in chosen for j in x.columns if not result.selected[j]]:
        parts.append(f"Collinear within a chosen group, so left at zero: {listing(aliased)}.")
    parts += _levels(result)
    if result._f_df is not None:
        pvalue = result.pvalue
        firsts = [(x.name, x.columns[0]) for x in chosen if len(x.columns) > 1]
        tests: list[list[Cell]] = [
            [name, _count(result._f_df[j]), result.f_ratio[j], pvalue[j]] for name, j in firsts
        ]
        parts += _cut("Groups", ["variable", "df", "F to remove", "p"], tests, _MODEL_ROWS)
    return parts or ["The model has no terms."]


def _levels(result: Searched) -> Parts:
    """The baselines of the chosen factors, and the levels that this problem of a batch lacks."""
    named, absent, lacked = set(result.terms), result._absent or {}, []
    for term in restore(result._terms or ()):
        if term.name in named and term.name in absent:
            lacked += [f"{term.name}[{x}]" for x in compress(term.levels or (), absent[term.name])]
            if absent[term.name][0]:  # Another level has taken its place, and is left at zero.
                named.remove(term.name)
    missing = f"Levels that no row of this problem has: {listing(lacked)}." if lacked else ""
    return list(filter(None, [baselines(result._terms, named), missing]))


def _fit(result: Searched) -> Parts:
    names = ("rss", "mse", "r2", "adj_r2", "aic", "bic")
    row = [_count(result.n), _count(result.df), *(float(getattr(result, x)) for x in names)]
    return ["Fit", Table(["n", "df", *names], [row])]


def _left_out(result: Searched, others: list[Variable]) -> Parts:
    f_ratio, pvalue = result.f_ratio, result.pvalue
    rank = np.ones_like(f_ratio) if result._f_df is None else result._f_df
    r2 = 1 - (1 - result.r2) / (1 + f_ratio * rank / (result.df - rank))
    firsts = [(x.name, x.columns[0]) for x in others]
    able = [(name, j) for name, j in firsts if not np.isnan(f_ratio[j])]
    able.sort(key=lambda x: (pvalue[x[1]], -f_ratio[x[1]]))
    rows: list[list[Cell]] = [
        [name, _count(rank[j]), f_ratio[j], pvalue[j], r2[j]] for name, j in able
    ]
    header = ["variable", "df", "F to enter", "p", "r2 if added"]
    parts = _cut("Variables left out, strongest first", header, rows, _OTHER_ROWS)
    if unable := [name for name, j in firsts if np.isnan(f_ratio[j])]:
        parts.append(
            f"Could not enter (excluded, constant, collinear, or too few rows): {listing(unable)}."
        )
    return parts


def _batch(result: Searched, title: str) -> Report:
    status, ok = to_numpy(result.status), to_numpy(result.ok)
    good = int(ok.sum())
    shape = f" in a batch of shape {status.shape}" if status.ndim > 1 else ""
    title += f": {_plural(ok.size, 'problem')}{shape}, {ok.size - good:,} failed"
    if not ok.size:
        return report(title)

    parts: Parts = [for_summary(all_notes(result))]
    if result.n_dropped is not None:
        dropped = to_numpy(result.n_dropped)
        least, most = _count(dropped.min()), _count(dropped.max())
        span = f"{least:,}" if least == most else f"{least:,} to {most:,}"
        parts.append(f"Rows dropped for missing values: {span} in each problem.")
    selected = to_numpy(result.selected).reshape(ok.size, -1)
    found = variables(result)
    if size_reports.is_one_of_each(result):
        parts += size_reports.by_size(result)
    elif good:
        parts += _inclusion(selected, found, good)
        parts += _sizes(selected.sum(axis=1)[ok.ravel()])
    parts += _keys(result, selected, found)
    parts += [*_responses(result, selected, found), size_reports.unreached(result)]

    counts: list[list[Cell]] = [["OK", int(np.sum(status == 0)), None]]
    for flag in MEANINGS:
        if count := int(np.count_nonzero(status & flag.value)):
            counts.append([flag.name, count, _meaning(flag)])
    return report(title, *parts, "Status", Table(["status", "problems", ""], counts))


def _inclusion(selected: np.ndarray, found: dict[int, Variable], good: int) -> Parts:
    counts, names = held(selected, found).sum(axis=0), [x.name for x in found.values()]
    rows: list[list[Cell]] = [
        [names[i], counts[i], counts[i] / good] for i in np.argsort(-counts, kind="stable")
    ]
    heading = "Variables, most often chosen first"
    return _cut(heading, ["variable", "chosen", "share"], rows, _OTHER_ROWS)


def _sizes(sizes: np.ndarray) -> Parts:
    """How many models have each number of columns; in ranges, if there are many numbers."""
    least, most = int(sizes.min()), int(sizes.max())
    width = (most - least) // _OTHER_ROWS + 1
    counts = np.bincount((sizes - least) // width)
    rows: list[list[Cell]] = [
        [low if width == 1 else f"{low} to {low + width - 1}", count, count / len(sizes)]
        for low, count in zip(range(least, most + 1, width), counts, strict=True)
        if count
    ]
    return ["Model sizes", Table(["columns", "problems", "share"], rows)]


def _responses(result: Searched, selected: np.ndarray, found: dict[int, Variable]) -> Parts:
    names = response_names(result)
    if names is None or result._response is None or names.ndim > 1 or len({*names}) < len(names):
        return []
    return _models(result, selected, found, "Responses", "response", names)


def _keys(result: Searched, selected: np.ndarray, found: dict[int, Variable]) -> Parts:
    """The model of each key; or of the windows at which it changes, the latest first."""
    if result._axis is None or result.status.ndim != 1 or not keyed.varies(result):
        return []
    labels, order, heading = keyed.problem_labels(result), np.arange(len(selected)), "Keys"
    if keyed.has_windows(result):
        order, heading = keyed.changes(result, selected), "Changes of model, the latest first"
    names = [", ".join(shown(x[i]) for x in labels.values()) for i in order[:_OTHER_ROWS]]
    return _models(result, selected, found, heading, ", ".join(labels), names, order)


def _models(
    result: Searched,
    selected: np.ndarray,
    found: dict[int, Variable],
    heading: str,
    label: str,
    names: Sequence[str] | np.ndarray,
    order: np.ndarray | None = None,
) -> Parts:
    """A table of the first problems in `order`, under their `names`."""
    order = np.arange(len(selected)) if order is None else order
    n, r2, status = (to_numpy(x) for x in (result.n, result.r2, result.status))
    rows: list[list[Cell]] = []
    for i, name in zip(order, names[:_OTHER_ROWS], strict=False):
        chosen = [x.name for x in found.values() if selected[i, x.columns].any()]
        model = f"failed: {Status(int(status[i])).name}" if np.isnan(r2[i]) else listing(chosen, 5)
        rows.append([name, _count(n[i]), _known(r2[i]), model])
    heading += shortened(len(rows), len(order))
    return [heading, Table([label, "n", "r2", "chosen"], rows)] if rows else []
