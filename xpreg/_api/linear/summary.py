"""The summaries of a `LinearModel`."""

import itertools
from typing import Any, Protocol

import numpy as np

from ..._arrays import Array, to_numpy
from ..._status import Status
from ..results.coefficients import HEADER, baselines, coefficient_rows
from ..results.doubts import for_summary
from ..results.protocols import Estimates
from ..results.text import Cell, Report, Table, report
from ..tables.encoding import Stored, Term, restore
from .notes import about_terms

_LISTED = 20  # problems of a batch
_STATISTICS = ("n", "rank", "df", "rss", "mse", "r2")


class Fitted(Estimates, Protocol):
    """What a summary reads from a model, besides its `_STATISTICS`."""

    @property
    def status(self) -> Array: ...
    @property
    def ok(self) -> Array: ...
    @property
    def names(self) -> tuple[str, ...] | None: ...
    @property
    def _terms(self) -> Stored | None: ...
    @property
    def _notes(self) -> tuple[str, ...]: ...


def flag_names(status: Any) -> str:
    """The flags that are set, such as "COLLINEAR|PERFECT_FIT"."""
    return "|".join(str(flag.name) for flag in Status(int(status)))


def summarise(model: Fitted, held: np.ndarray, used: np.ndarray) -> Report:
    """One problem's terms. It has the columns `held`, of which those `used` are not collinear."""
    flags = flag_names(to_numpy(model.status))
    if not to_numpy(model.ok):
        return report("Linear model", f"The fit failed: {flags}.")

    names = model.names or [f"x{j}" for j in range(len(held))]
    columns = np.flatnonzero(held).tolist()
    kept = [True] * model._has_intercept + used[columns].tolist()
    terms = _terms_of(model, held)
    rows: list[list[Cell]] = [
        row if keep else [f"{row[0]} (collinear)", 0, None, None, None]
        for row, keep in zip(coefficient_rows(model, names, columns), kept, strict=True)
    ]
    return report(
        "Linear model",
        Table(HEADER, rows),
        baselines(model._terms, [term.name for term in terms]),
        Table(_STATISTICS, [[to_numpy(getattr(model, name)).item() for name in _STATISTICS]]),
        flags and f"Status: {flags}",
        for_summary([*about_terms(terms), *model._notes]),
    )


def summarise_batch(model: Fitted, held: np.ndarray) -> Report:
    """A line for each of the first problems, all of which have the columns `held`."""
    status, ok = to_numpy(model.status), to_numpy(model.ok)
    columns = [to_numpy(getattr(model, name)) for name in _STATISTICS]
    rows = [
        [", ".join(map(str, i)), *(c[i].item() for c in columns), flag_names(status[i]) or "OK"]
        for i in itertools.islice(np.ndindex(status.shape), _LISTED)
    ]
    return report(
        f"Linear models: {ok.size} problems, {np.count_nonzero(~ok)} failed",
        Table(["problem", *_STATISTICS, "status"], rows),
        f"... and {ok.size - _LISTED} more" if ok.size > _LISTED else "",
        for_summary([*about_terms(_terms_of(model, held)), *model._notes]),
    )


def _terms_of(model: Fitted, held: np.ndarray) -> list[Term]:
    names = set(itertools.compress(model.names or (), held))
    return [term for term in restore(model._terms or ()) if names.intersection(term.names)]
