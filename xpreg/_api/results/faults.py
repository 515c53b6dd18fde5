"""Tell the caller about problems that failed."""

from collections.abc import Callable, Mapping

import numpy as np

from ..._arrays import Array, is_concrete, to_numpy
from ..._kernels.sums.moments import missing_rows
from ..._status import FAILED, SelectionWarning, Status, warn
from ..arguments.columns import Columns
from ..tables.encoding import owners
from ..tables.reader import listing

MEANINGS = {
    Status.NONFINITE: "the input holds a NaN or an infinity",
    Status.NOT_COVARIANCE: "cov is not a covariance matrix",
    Status.CONSTANT_RESPONSE: "the response is constant",
    Status.TOO_FEW_ROWS: "there are too few rows",
    Status.BAD_WEIGHTS: "weights and frequencies must be finite and not negative",
    Status.COLLINEAR: "a forced, starting or constant column was left out",
    Status.PERFECT_FIT: "the model fits exactly",
    Status.STEP_LIMIT: "the search stopped at max_steps",
}

_DETAILS = {  # How an error goes on from the meaning.
    Status.NONFINITE: ", or values whose squares overflow or underflow; remove or rescale them",
    Status.NOT_COVARIANCE: (
        ": it is asymmetric (are both triangles filled in?), has a negative variance, "
        "or is not positive semi-definite"
    ),
    Status.CONSTANT_RESPONSE: ", so there is nothing to explain",
    Status.TOO_FEW_ROWS: " to leave a residual degree of freedom",
    Status.BAD_WEIGHTS: "; beside float32 data, 0 or from 1.2e-38 to 3.4e38",
}


def report_failures(
    status: Array, *, can_drop: bool = False, where: Callable[[], str] = str
) -> None:
    """Raise if a lone problem failed, and warn once if some of a batch did.

    `can_drop` says that the caller has a ``missing`` argument worth mentioning. `where` is asked
    to `locate` the values that are not finite, and only for an error.
    """
    if not is_concrete(status):
        return
    flags = to_numpy(status) & FAILED
    if not np.count_nonzero(flags):
        return
    if flags.ndim == 0:
        cause = Status(int(flags))
        hint = can_drop and cause == Status.NONFINITE
        raise ValueError(
            f"{cause.name}: {MEANINGS[cause]}{_DETAILS.get(cause, '')}"
            + (', or pass missing="drop" to leave out the rows with a NaN' if hint else "")
            + (where() if cause == Status.NONFINITE else "")
        )
    counts = {cause.name: np.count_nonzero(flags & cause) for cause in Status(FAILED)}
    first = tuple(map(int, np.unravel_index(np.argmax(flags != 0), flags.shape)))
    warn(
        f"{np.count_nonzero(flags)} of {flags.size} problems failed "
        f"({', '.join(f'{count} {name}' for name, count in counts.items() if count)}), "
        f"the first at index {first[0] if len(first) == 1 else first}; "
        "their results are NaN, and `ok` and `status` mark them",
        SelectionWarning,
    )


def locate(arrays: Mapping[str, Array], columns: Columns, drop_missing: bool = False) -> str:
    """Clauses for an error, that name the columns of one problem with a NaN or an infinity."""
    if "X" not in arrays:
        return ""
    host = {name: to_numpy(x) for name, x in arrays.items()}
    X, in_play = host["X"], np.logical_not(host.get("exclude", False))
    y = host.get("y", np.zeros(len(X)))
    kept = np.ones(len(X), bool) & (host.get("weights", 1) != 0) & (host.get("frequencies", 1) != 0)
    if drop_missing:
        kept &= ~missing_rows(X, y, host.get("exclude"))

    text = ""
    for kind, test in (("missing", np.isnan), ("infinite", np.isinf)):
        at = np.flatnonzero(test(X)[kept].any(axis=0) & in_play)
        if columns.terms is None:
            names = [f"x{j}" for j in at]
        else:
            names = [columns.terms[i].name for i in np.unique(owners(columns.terms)[at])]
        places = [listing(names), "y" if test(y[kept]).any() else ""]
        if any(places):
            text += f"; values are {kind} in {' and in '.join(filter(None, places))}"
    return text
