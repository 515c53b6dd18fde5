"""The summaries of a `LinearModel`."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arrays import to_numpy
from ..._status import Status
from ..results.coefficients import HEADER, baselines, coefficient_rows
from ..results.text import Cell, Report, Table, report

if TYPE_CHECKING:
    from .model import LinearModel

_LISTED = 20  # problems of a batch
_STATISTICS = ("n", "rank", "df", "rss", "mse", "r2")


def flag_names(status: Any) -> str:
    """The flags that are set, such as "COLLINEAR|PERFECT_FIT"."""
    return "|".join(str(flag.name) for flag in Status(int(status)))


def summarise(model: "LinearModel", kept: np.ndarray) -> Report:
    """One problem's terms. `kept` marks those that are not collinear, the intercept first."""
    flags = flag_names(to_numpy(model.status))
    if not to_numpy(model.ok):
        return report("Linear model", f"The fit failed: {flags}.")

    names = model.names or [f"x{j}" for j in range(model._p)]
    rows: list[list[Cell]] = [
        row if keep else [f"{row[0]} (collinear)", 0, None, None, None]
        for row, keep in zip(coefficient_rows(model, names, range(model._p)), kept, strict=True)
    ]
    return report(
        "Linear model",
        Table(HEADER, rows),
        baselines(model._terms),
        Table(_STATISTICS, [[to_numpy(getattr(model, name)).item() for name in _STATISTICS]]),
        flags and f"Status: {flags}",
    )


def summarise_batch(model: "LinearModel") -> Report:
    """A line for each of the first problems."""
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
    )
