"""Tell the caller about problems that failed."""

from collections.abc import Callable

import numpy as np

from ..._arrays import Array, is_concrete, to_numpy
from ..._status import FAILED, SelectionWarning, Status, warn

MEANINGS = {
    Status.NONFINITE: "the input holds a NaN or an infinity",
    Status.NOT_COVARIANCE: "cov is not a covariance matrix",
    Status.CONSTANT_RESPONSE: "the response is constant",
    Status.TOO_FEW_ROWS: "there are too few rows",
    Status.BAD_WEIGHTS: "weights and frequencies must be finite and not negative",
    Status.COLLINEAR: "a forced, starting or constant column was left out, or one that tol barred",
    Status.PERFECT_FIT: "the model fits exactly",
    Status.STEP_LIMIT: "the search stopped at max_steps",
    Status.INCONSISTENT: "a column whose score contradicts its correlations was passed over",
}

_DETAILS = {  # How an error goes on from the meaning.
    Status.NONFINITE: ", or values whose squares overflow or underflow; remove or rescale them",
    Status.CONSTANT_RESPONSE: ", so there is nothing to explain",
    Status.TOO_FEW_ROWS: " to leave a residual degree of freedom",
}


def report_failures(
    status: Array,
    *,
    can_drop: bool = False,
    why: Callable[[Status], str] | None = None,
    where: Callable[[tuple[int, ...]], str] = lambda _: "",
) -> None:
    """Raise if a lone problem failed, and warn once if some of a batch did.

    `can_drop` says that the caller has a ``missing`` argument worth mentioning. Only for an error,
    `why` is asked to `diagnose` the cause. `where` gives more words for a problem's index.
    """
    if not is_concrete(status):
        return
    flags = to_numpy(status) & FAILED
    if not np.count_nonzero(flags):
        return
    if flags.ndim == 0:
        cause = Status(int(flags))
        raise ValueError(failure(cause, why(cause) if why else "", can_drop))
    counts = {cause.name: np.count_nonzero(flags & cause) for cause in Status(FAILED)}
    first = tuple(map(int, np.unravel_index(np.argmax(flags != 0), flags.shape)))
    warn(
        f"{np.count_nonzero(flags)} of {flags.size} problems failed "
        f"({', '.join(f'{count} {name}' for name, count in counts.items() if count)}), "
        f"the first at index {first[0] if len(first) == 1 else first}{where(first)}; "
        "their results are NaN, and `ok` and `status` mark them",
        SelectionWarning,
    )


def failure(cause: Status, detail: str = "", can_drop: bool = False) -> str:
    """The message for one problem that failed, which ends in the clauses of `detail`."""
    hint = can_drop and cause == Status.NONFINITE and "missing in" in detail
    return (
        f"{cause.name}: {MEANINGS[cause]}{_DETAILS.get(cause, '')}"
        + (', or pass missing="drop" to leave out the rows with a NaN' if hint else "")
        + detail
    )
