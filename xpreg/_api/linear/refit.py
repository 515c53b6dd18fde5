"""Fit by QR the columns that a search chose."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from ..._arrays import Array, cast, is_concrete, move, namespace, on_device_of, to_numpy
from ..._backends.linalg import run
from ..._kernels.qr import subsets
from ..._status import FAILED, NONFINITE, TOO_FEW_ROWS, Status
from ..arguments.columns import Columns
from ..arguments.inputs import Rows, batch_shape, working_type
from ..results.doubts import warn_of
from ..results.faults import report_failures
from ..results.protocols import Labelled
from ..tables.absent import Absent, factors, level_shares
from ..tables.containers import is_table
from ..tables.encoding import Term, restore
from ..tables.filling import unfillable
from ..tables.frames import Design, read_rows
from ..tables.nested import check_indexes, tables_in
from ..tables.new_rows import read_design
from ..tables.reader import Source, checksum, common_index, listing
from .arrays import in_memory, lead
from .building import (
    Missing,
    check_size,
    factor_of_rows,
    in_blocks,
    prepare,
    why_failed,
)
from .notes import about_deletions
from .result import LinearModel
from .storage import store


class Chosen(Labelled, Protocol):
    """What a refit reads from the result of a search."""

    @property
    def coef(self) -> Array: ...
    @property
    def n_dropped(self) -> Array | None: ...
    @property
    def _has_intercept(self) -> bool: ...
    @property
    def _size(self) -> Array | None: ...


def refit(
    result: Chosen, X: Any, y: Any, *, weights: Any = None, missing: Missing | None = None
) -> LinearModel:
    """The `LinearModel` of each problem's chosen columns, with zeros for the others.

    `missing` is the search's; by default, "drop" if that counted the rows that it deleted.
    """
    missing = missing or ("raise" if result.n_dropped is None else "drop")
    rows, columns, index = _read(result, X, y, weights)
    rows = _beside_sizes(rows, result)
    given = rows.given()
    like = in_memory(given | {"the result": result.selected})
    dtype = working_type(like, given, rows.X, rows.y)
    model = _fit_chosen(result, Design(rows, columns, index), like, dtype, missing)
    if not is_concrete(model.status):
        return model

    def why(cause: Status) -> str:
        if to_numpy(result.status) & FAILED:
            return "; the search failed for that reason, and so chose nothing to refit"
        if cause == NONFINITE and missing == "raise":
            _design(result, X, strict=True)  # It raises if the gap is an unknown level.
        return why_failed(cause, given, columns, dtype, missing)

    given["exclude"], status = ~to_numpy(result.selected), to_numpy(model.status)
    if status.ndim:  # The search has warned of its own failures.
        status = np.where(to_numpy(result.status) & FAILED, 0, status)
    report_failures(status, why=why)
    notes = about_deletions(given, columns, model.n) if missing == "drop" else ()
    warn_of(notes)
    return replace(model, _notes=notes) if notes else model


def _fit_chosen(
    result: Chosen, design: Design, like: Array, dtype: str, missing: Missing
) -> LinearModel:
    given, intercept, index = design.rows.given(), result._has_intercept, checksum(design.index)
    batches = {name: tuple(x.shape[: -2 if name == "X" else -1]) for name, x in given.items()}
    axes = len(batch_shape(**batches, result=tuple(result.status.shape)))
    n = given["X"].shape[-2]
    k = _width(result.selected, n)
    designs = np.broadcast_shapes(batches["X"], tuple(result.status.shape))
    check_size(given, (*designs, n, k), like, dtype, missing)

    with on_device_of(like):
        selected = lead(move(result.selected, like), axes + 1)
        status = lead(cast(result.status, like, "int32"), axes)
        whole = lead(move(given["X"], like), axes + 2)
        dummies = lead(move(unfillable(design.columns), like), axes + 1)
    layout = run(subsets.lay_out, like, selected, k=k)
    X = run(subsets.pick, like, whole, layout.columns[..., None, :])
    dummies = run(subsets.pick, like, dummies, layout.columns)
    X, y, root = prepare(given | {"X": X}, like, dtype, missing, dummies)
    factor = factor_of_rows(X, y, root, intercept)
    fault, layout = run(_inherit, like, factor.fault, status, selected, layout)
    state = store(factor._replace(fault=fault), layout)
    model = LinearModel(
        state, intercept, None, result.names, result._terms, index, in_blocks(X), missing == "mean"
    )
    with on_device_of(like):
        return model._with_absent(_absent(restore(result._terms or ()), whole, root))


def _read(result: Chosen, X: Any, y: Any, weights: Any) -> Design:
    """The observations, with a table's columns encoded as they were for the search."""
    given = {"X": X, "y": y, "weights": weights}
    sources = {name: Source(name, x) for name, x in given.items() if is_table(x)}
    index = common_index(sources.values())
    if (listed := tables_in("X", X)) is not None:
        others = {name: np.array(x, object) for name, x in sources.items()}
        if (responses := tables_in("y", y)) is not None:
            others["y"] = responses
        check_indexes({"X": listed} | others)
    rows, columns, _ = read_rows(_design(result, X, strict=False), y, weights)
    if columns.p != (p := result.selected.shape[-1]):
        raise ValueError(
            f"X must have the {p} columns that were searched, chosen or not, but it has {columns.p}"
        )
    _check_responses(result, columns.responses)
    return Design(
        rows, columns if result._terms is None else Columns.of(restore(result._terms)), index
    )


def _beside_sizes(rows: Rows, result: Chosen) -> Rows:
    """Rows with fewer batch axes than the result are as they were searched: without its sizes."""
    given, sizes = rows.given(), result._size
    axes = max(x.ndim - (2 if name == "X" else 1) for name, x in given.items())
    if sizes is None or not 0 < axes < sizes.ndim:
        return rows
    if not is_concrete(sizes):
        raise ValueError(
            "under a trace, refit cannot tell which axis holds the sizes; give X or y all "
            f'{sizes.ndim} batch axes of the result, as in y[..., None, :] after size="each"'
        )
    if not np.diff(to_numpy(sizes), axis=-1).any():
        return rows
    per_row = {name: x[..., None, :] for name, x in given.items() if name != "X"}
    return rows._replace(X=rows.X[..., None, :, :], **per_row)


def _design(result: Chosen, X: Any, *, strict: bool) -> Array:
    """Unless `strict`, a level that the search never saw is a gap, which a deleted row may have."""
    terms, names = result._terms, result.names
    return read_design(X, terms, names, result.selected, result.coef, strict=strict)[0]


def _check_responses(result: Chosen, given: tuple[str, ...] | None) -> None:
    """Refuse a table of responses in which some problem would meet another's."""
    known, own = result._responses, result._response
    if not (known and given) or own is None or not is_concrete(own) or len(given) == 1:
        return
    own = to_numpy(own)
    if own.ndim > 1 and result._size is not None and np.diff(to_numpy(result._size)).any():
        own = own[..., 0]
    wanted, offered = np.broadcast_arrays(np.array(known)[own], np.array(given))
    if own.ndim and ((wanted != offered) & np.isin(offered, known)).any():
        raise ValueError(
            f"the labels of y ({listing(given)}) are not in the order of the result's problems; "
            "responses are paired by position, so reorder them"
        )


def _width(selected: Array, n: int) -> int:
    """How many columns to make room for. A model of more than `n` could only fail."""
    most = selected.shape[-1]
    if is_concrete(selected):
        xp = namespace(selected)
        with on_device_of(selected):
            sizes = xp.sum(xp.astype(selected, xp.int8), axis=-1, dtype=xp.int32)
        most = int(to_numpy(sizes).max(initial=0))
    return max(min(most, n), 1)


def _inherit(
    fault: Array, status: Array, selected: Array, layout: subsets.Layout
) -> tuple[Array, subsets.Layout]:
    """The faults, with those of the search; and the layout, with an entry for each design."""
    xp = namespace(fault)
    left_over = xp.any(selected & (layout.slots < 0), axis=-1)
    fault = xp.where(left_over & (fault == 0), TOO_FEW_ROWS, fault)
    fault = xp.where(status & FAILED != 0, status & FAILED, fault)
    return fault, subsets.Layout(*(xp.broadcast_to(x, (*fault.shape, x.shape[-1])) for x in layout))


def _absent(terms: Sequence[Term], X: Array, root: Array | None) -> Absent:
    """The levels that each problem's rows lack. They need not be the rows that were searched."""
    xp, absent = namespace(X), {}
    for term, at in factors(terms):
        rows = level_shares(term, xp.astype(X[..., at], xp.float32)) > 0
        absent[term.name] = ~xp.any(rows if root is None else rows & (root[..., None] > 0), axis=-2)
    return absent
