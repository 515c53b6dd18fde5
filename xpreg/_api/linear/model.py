"""Least squares by QR."""

from dataclasses import replace
from numbers import Real
from typing import Any, Literal

import numpy as np

from ..._arrays import Array, asarray_like, is_concrete, namespace, on_device_of, to_numpy
from ..._status import TOO_FEW_ROWS
from ..arguments.inputs import working_type
from ..arguments.options import one_of, switch
from ..results.doubts import warn_of
from ..results.faults import report_failures
from ..tables import encoding
from ..tables.absent import absent_from_rows
from ..tables.filling import unfillable
from ..tables.formulas import has_intercept
from ..tables.frames import read_rows
from ..tables.reader import checksum
from .arrays import in_memory
from .building import (
    check_size,
    factor_of_rows,
    in_blocks,
    prepare,
    why_failed,
)
from .notes import about_deletions, about_terms
from .result import LinearModel
from .storage import store

_WIDE = 256  # From this many columns, a design is first tried in parts if it has far fewer rows.


def fit(
    X: Any,
    y: Any,
    *,
    weights: Any = None,
    intercept: bool = True,
    missing: Literal["raise", "drop", "mean"] = "raise",
    tol: float | None = None,
) -> LinearModel:
    """Fit a linear regression by Householder QR, ready to have columns added and dropped.

    It minimises ``sum(weights * (y - intercept - X @ coef) ** 2)`` without forming ``XᵀX``, so
    the condition number is never squared. All batch axes broadcast, and a design that several
    responses share is factorised once.

    Parameters
    ----------
    X : array_like, shape (..., n, p), data frame, dict of columns, or formula
        The predictors. ``p`` may be 0. A table is read as by `stepwise`: its text and categorical
        columns become dummies, with the first level as the baseline. Without an intercept, the
        first of them has a dummy for every level. A formula is code, and is followed by its table
        in place of y.
    y : array_like, shape (..., n), series, or data frame
        The response. A data frame of m columns is a batch of m.
    weights : array_like, shape (..., n), optional
        Precisions. A zero weight deletes its row, whatever the row holds.
    intercept : bool, default True
        Whether to fit a constant term.
    missing : {"raise", "drop", "mean"}, default "raise"
        "drop" deletes, in each problem separately, the rows with a NaN in X, y or `weights`. The
        rows then stay as they are through adds and drops. With "raise" such a problem fails.
        "mean" is like "drop", but a gap in a numeric column of X takes that column's mean.
    tol : float, optional
        A column is collinear if its part outside the span of the columns before it is not above
        `tol` times its norm. The default allows only for rounding: ``64 * eps``, a little more
        for the error of sums, and the errors of the columns that it depends on.

    Returns
    -------
    LinearModel
        In the array library and on the device of the input.

    Raises
    ------
    ValueError
        If the only problem fails; `Status` lists the causes. In a batch, the problems that fail
        give one `SelectionWarning`, and NaN.
    MemoryError
        At once, if the factorisation would not fit in the host's memory.

    Warns
    -----
    DataWarning
        If the input is legal, but probably not what was meant. The summary repeats it.

    See Also
    --------
    stepwise : Choose the columns.

    Notes
    -----
    The default `tol` has three parts, and stops growing with n at one block of rows:

    - 64 eps of the column's norm, for its own digits;
    - ``min(n, max(256, 8p))`` eps / 8 of its centred norm, since errors of sums add up in indicator
      columns;
    - the errors of the columns before it, times its coefficients on them, up to (64 eps)^¼ of its
      centred norm. A dummy for a rare level inherits more error than it has.

    So a float32 column with a variance inflation of a million stays in a fit of 400,000 rows, while
    the last of a full set of dummies is found out even if its level has one row.

    A design of over 256 columns and under half as many rows is refused at once if it leaves no
    problem a degree of freedom: it has usually been transposed. Dask arrays are refused. The CuPy
    path has run only in an emulator, and turns ``CUPY_TF32`` off for the process while it launches
    its products.

    Examples
    --------
    >>> import numpy as np, xpreg
    >>> t = np.arange(6.0)
    >>> line = xpreg.fit(t[:, None], [1.0, 2.5, 6.5, 11.0, 19.5, 28.0])
    >>> parabola = line.add_variable(t**2)
    >>> parabola.coef.round(2)
    array([0.71, 0.95])
    >>> print(f"{line.rss:.2f} {parabola.rss:.2f} {parabola.drop_variable(0).rss:.2f}")
    34.28 0.84 1.53
    """
    intercept = switch("intercept", intercept)
    one_of("missing", missing, ("raise", "drop", "mean"))
    if tol is not None:
        if isinstance(tol, bool) or not isinstance(tol, Real):
            raise TypeError(f"tol must be a number or None, but it is {tol!r}")
        if not 0 <= (tol := float(tol)) < 1:
            raise ValueError(f"tol must be at least 0 and below 1, but it is {tol}")

    how: dict[str, Any] = {"drop_missing": missing != "raise", "fills": missing == "mean"}
    rows, columns, index = read_rows(X, y, weights, intercept=intercept, **how)
    intercept = intercept and has_intercept(columns.terms)
    given = rows.given()
    like = in_memory(given)
    dtype = working_type(like, given, given["X"], given["y"])
    *batch, n, p = rows.X.shape
    check_size(given, (*batch, n, min(p, 3 * n + _WIDE)), like, dtype, missing)
    X, y, root = prepare(given, like, dtype, missing, unfillable(columns))
    if p > max(2 * n, _WIDE):
        _refuse_wide(X, y, root, intercept, tol)
        check_size(given, (*batch, n, p), like, dtype, missing)
    model = LinearModel(
        store(factor_of_rows(X, y, root, intercept)),
        intercept,
        tol,
        columns.names,
        None if columns.terms is None else encoding.store(columns.terms),
        checksum(index),
        in_blocks(X),
        _fills_gaps=missing == "mean",
    )
    report_failures(
        model.status,
        can_drop=True,
        why=lambda cause: why_failed(cause, given, columns, dtype, missing),
    )
    if root is not None:
        absent = absent_from_rows(columns.terms, {"X": rows.X, "weights": root}, False)
        model = model._with_absent(absent)
    notes = about_deletions(given, columns, model.n) if missing == "drop" else ()
    warn_of([*about_terms(columns.terms), *notes])
    return replace(model, _notes=notes) if notes else model


def _refuse_wide(
    X: Array, y: Array, root: Array | None, intercept: bool, tol: float | None
) -> None:
    """Raise if a part of the columns already leaves no problem a degree of freedom.

    The whole would take O(p³) to say so. The parts take O(n²p), and usually the first is enough.
    """
    if not all(map(is_concrete, (X, y, root))):
        return
    xp, (n, p) = namespace(X), X.shape[-2:]
    held, step = np.arange(0), n + _WIDE // 8
    for start in range(0, p, step):
        held = np.append(held, np.arange(start, min(start + step, p)))
        with on_device_of(X):
            part = xp.take(X, asarray_like(held, X), axis=-1)
        state = store(factor_of_rows(part, y, root, intercept))
        model = LinearModel(state, intercept, tol, None, None, None, in_blocks(X))
        if not to_numpy(model.ok).any() and (to_numpy(model.status) == TOO_FEW_ROWS).any():
            raise ValueError(
                f"TOO_FEW_ROWS: X has {n:,} rows and {p:,} columns, which leaves no residual "
                "degree of freedom; transpose it if the observations are its columns, or choose "
                "among the columns with xpreg.stepwise"
            )
        held = held[to_numpy(model._used).reshape(-1, len(held)).any(axis=0)]
        if len(held) > 2 * n:
            return
