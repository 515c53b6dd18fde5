"""Stepwise selection from data or from a covariance matrix."""

import math
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, Unpack

import numpy as np

from ..._arrays import Array, Shape, is_concrete, library, on_device_of, to_numpy
from ..._kernels.problem.inputs import batch_of
from ..._status import Status
from ..arguments.columns import Columns
from ..arguments.inputs import as_real, batch_shape, guard_weights, leader, working_type
from ..arguments.options import Options, one_of, parse, with_options
from ..arguments.split import Split, Splitting, labelled_options, read_split
from ..results.causes import diagnose
from ..results.doubts import warn_of
from ..results.faults import report_failures
from ..tables.absent import Absent, absent_from_means, absent_from_rows
from ..tables.frames import check_thresholds, read_cov
from ..tables.keys import Axis
from . import filled, keyed, sizes, splits
from .notes import all_notes, notes_on
from .result import Selection, from_run


@with_options
def stepwise(
    X: Any,
    y: Any,
    *,
    weights: Any = None,
    frequencies: Any = None,
    intercept: bool = True,
    missing: Literal["raise", "drop", "mean"] = "raise",
    names: Any = None,
    dim: str | None = None,
    by: Any = None,
    window: int | Literal["expanding"] | None = None,
    min_rows: int | None = None,
    halflife: float | None = None,
    **options: Unpack[Options],
) -> Selection:
    """Choose the columns of X that explain y, for each problem of a batch.

    Parameters
    ----------
    X : array_like (..., n, p), data frame, dict of columns, or formula
        A table's text and categorical columns become dummies that move together, with the first
        level as the baseline; without an intercept, every level has one. Options name and count
        the table's columns, not the dummies. A formula, such as ``"y ~ (a + b)**2"``, is followed
        by its table in place of y. It is code, and is run: take none that you do not trust.
    y : array_like (..., n), series, or data frame
        All batch axes broadcast, so ``X (n, p)`` with ``y (m, n)`` is m responses on one design.
        So is a data frame of m columns.
    weights : array_like (..., n), optional
        Precisions. The number of observations is the count of positive weights, and a row of
        weight zero is deleted, whatever it holds.
    frequencies : array_like (..., n), optional
        How often each row occurs. The number of observations is their sum.
    intercept : bool, default True
    missing : {"raise", "drop", "mean"}, default "raise"
        "drop" deletes, in each problem separately, the rows with a NaN in y, in a weight or in
        a column that is not excluded. With "raise" such a problem fails. "mean" is like "drop",
        but a gap in a numeric column of X takes that column's mean in its problem.
    names : sequence of p names, optional
        For the columns of an array.
    dim : str, optional
        For xarray: the dimension of the rows. The others broadcast by name. y is a DataArray, and
        X a Dataset, a table, or a DataArray whose one dimension that y lacks holds the columns.
    by : series or array_like (n,), data frame, or the name or names of columns of X, optional
        One problem for each key, along a new last batch axis that follows the sorted
        `Selection.keys`. Columns that are named are no candidates. A null key is a missing value.
    window : int or "expanding", optional
        One problem for each row, on the window that ends there, along a new last batch axis of
        length n. With `by`, windows stay within a key, whose rows count in the table's order.
    min_rows : int, optional
        A window with fewer usable rows is ``TOO_FEW_ROWS``, with no warning. By default `window`,
        or p + 2 if it is expanding.
    halflife : float, optional
        Within a window, weights halve every so many rows, and n is Kish's effective number.
    {options}

    Returns
    -------
    Selection
        In the library and on the device of the input.

    Raises
    ------
    ValueError, TypeError
        For a wrong shape, type or option; and if there is just one problem, and it fails.

    Warns
    -----
    SelectionWarning
        If some problems of a batch fail. Inside `jax.jit` nothing warns: check `Selection.ok`.
    DataWarning
        If the input is legal, but probably not what was meant. The summary repeats it.

    Notes
    -----
    **Types.** The work is in float32 if X and y are float32, or narrower floats, or a mix of those
    with integers of up to 16 bits. Otherwise it is in float64. Complex numbers are refused, masked
    cells and nulls are missing, and no input is written to. With a 2-D X, a y of shape (n, 1) is
    one response.

    **Weights.** The scale of precisions does not change the model. In float32, a weight under
    1.2e-38 adds nothing to the sums, and still counts in n. If a problem's largest weight is
    outside 5e-20 to 2e19, NumPy's weights move the work to float64; where they cannot, they give
    ``BAD_WEIGHTS``. A frame of weights, or a series of thresholds, goes with the responses by
    position, and is refused if its labels contradict that.

    **Picking columns.** An integer is always a position. Labels become text, so the label 2 is
    picked by "2", and the position 2 is refused if another column has that label. A mask may be a
    series, labelled in the columns' order. A null is an error, but in `groups` it leaves its column
    on its own. Groups need not be adjacent, and are the same for all problems.

    **Hierarchy.** The parts of a part count too, and a circle is an error. A forced or starting
    term follows its parts in, and stays out if one finds no room. `max_features` sheds only terms
    that are free to leave.

    **Sizes and subsets.** On the path to a `size`, groups are ranked by "f" or "p", and a forward
    search passes over one that does not fit. An exhaustive search has no steps, and `tol` bars a
    subset whole. These are refused:

    - with "exhaustive": `start`, `enter`, `remove`, `trace`, and "f" or "p" without a `size`;
    - with `size`: ``direction="both"``, `enter` and `remove`;
    - with ``size="each"``: `trace`, the bootstrap and scikit-learn.

    **Keys, windows and grids.** Keys cannot be traced or lazy. Numbers and times stay what they
    are, and a time with a zone keeps its local reading; other objects become text, and categories
    sort by value. Windows are labelled by the index of X, with a period as the time at which it
    starts. With `by` there is still a window for each row, in the table's order. A window with a
    `halflife` is the plain call whose `frequencies` are the decay, scaled to add up to n. With
    `dim`, the batch axes are y's other dimensions, and then any that only X or the weights have.
    The axis of ``size="each"`` always comes last.

    Examples
    --------
    >>> import numpy as np, xpreg
    >>> rng = np.random.default_rng(1)
    >>> X = rng.standard_normal((1000, 60, 8))
    >>> y = 2 * X[..., 1] - X[..., 5] + rng.standard_normal((1000, 60))
    >>> result = xpreg.stepwise(X, y, enter=12)
    >>> result.selected.mean(axis=0).round(1)
    array([0., 1., 0., 0., 0., 1., 0., 0.])
    """
    one_of("missing", missing, ("raise", "drop", "mean"))
    how: dict[str, Any] = {"intercept": intercept, "drop_missing": missing != "raise"}
    reading: dict[str, Any] = {"fills": missing == "mean", "names": names, "dim": dim}
    asked = Splitting(by, window, min_rows, halflife)
    rows, columns, split = read_split(
        X, y, weights, frequencies, asked, options=options, **how, **reading
    )
    return select(rows.given(), rows[:2], columns, options, split=split, source="rows", **how)


@with_options
def stepwise_cov(
    cov: Any,
    n: Any,
    *,
    mean: Any = None,
    ddof: float = 1,
    names: Any = None,
    **options: Unpack[Options],
) -> Selection:
    """Choose the variables that explain the last one, from their covariance matrix.

    Parameters
    ----------
    cov : array_like (..., p + 1, p + 1)
        As `numpy.cov` gives it, with the response last. A correlation matrix gives standardised
        coefficients. Every entry that the search uses is checked; the rest are not read.
        A data frame, such as ``frame.cov()``, gives the columns their names.
    n : float or array_like (...)
        The number of observations.
    mean : array_like (..., p + 1), optional
        The means, for the intercept. By default the data are taken as centred.
    ddof : float, default 1
        `cov` has the divisor ``n - ddof``.
    names : sequence of p or p + 1 names, optional
        For the columns of an array.
    {options}

    Returns
    -------
    Selection
        In the library and on the device of the input. Faults are reported as by `stepwise`.

    Notes
    -----
    A stepwise search of single columns reads the diagonal, the response's row and column, and the
    row of each column that it tries. Groups and exhaustive searches read and check the whole
    matrix, but for excluded and constant columns.

    Labels on a frame's rows, and on `mean`, must be in the order of its columns. Where there are
    gaps, pandas computes each covariance from other rows, and the matrix may be indefinite: drop
    incomplete rows first, or raise `tol` as the error suggests. A float32 matrix must have been
    centred to within 2 eps for a constant column to be known as one.

    Examples
    --------
    >>> import xpreg
    >>> cov = [[1.0, 0.5, 0.4], [0.5, 1.0, 0.8], [0.4, 0.8, 1.0]]
    >>> xpreg.stepwise_cov(cov, n=50).coef
    array([0. , 0.8])
    """
    cov, mean, named = read_cov(cov, mean, names)
    if cov.ndim < 2 or cov.shape[-1] != cov.shape[-2] or cov.shape[-1] < 2:
        raise ValueError(
            "cov must have shape (..., p + 1, p + 1), with p >= 1 and the response last, "
            f"but its shape is {tuple(cov.shape)}"
        )
    arrays, q = {"cov": cov, "n": as_real("n", n)}, cov.shape[-1]
    if mean is not None:
        arrays["mean"] = mean = as_real("mean", mean)
        if tuple(mean.shape[-1:]) != (q,):
            raise ValueError(
                f"mean must have shape (..., {q}), with the response's mean last, "
                f"but its shape is {tuple(mean.shape)}"
            )
    if not (isinstance(ddof, numbers.Real) and math.isfinite(ddof)):
        raise TypeError(f"ddof must be a finite number, such as 0 or 1, but it is {ddof!r}")
    return select(arrays, (cov,), named or Columns(q - 1), options, source="cov", ddof=float(ddof))


def stepwise_sscp(
    sscp: np.ndarray, n: float, weight: float, mean: np.ndarray, **options: Unpack[Options]
) -> Selection:
    """Search one matrix of centred sums of products, response last, taking it on trust."""
    p = len(sscp) - 1
    parts = {"xx": sscp[:p, :p], "xy": sscp[p, :p], "yy": sscp[p, p], "x_mean": mean[:p]}
    scalars = {"y_mean": mean[p], "n": n, "weight": weight, "dropped": 0, "status": 0}
    arrays = {name: np.asarray(x) for name, x in (parts | scalars).items()}
    return select(arrays, (sscp,), Columns(p), options, source="sums")


def select(
    arrays: dict[str, Array],
    data: tuple[Array, ...],
    columns: Columns,
    options: Options,
    **how: Any,
) -> Selection:
    """`search`, and raise or warn about what it finds."""
    result, why = search(arrays, data, columns, options, **how)
    if result._axis is None:
        report_failures(result.status, can_drop="X" in arrays, why=why)
    else:
        keyed.report_failures(result)
    warn_of(all_notes(result))
    return result


def search(
    arrays: dict[str, Array],
    data: tuple[Array, ...],
    columns: Columns,
    options: Options,
    split: Split | None = None,
    axis: Axis | None = None,
    **how: Any,
) -> tuple[Selection, Callable[..., str]]:
    """Run a search on `arrays`, in the precision of the `data` among them.

    It returns the result, and a function to `diagnose` a failure, given its cause and, in a
    batch, the problem's index. A `split` divides the rows among problems; sums that come from one
    have its `axis` already.
    """
    if axis := split.axis if split else axis:
        options = labelled_options(options, columns, axis)
    # The data decide the library of the result, unless something else has no values yet.
    lazy = {name: x for name, x in (arrays | dict(options)).items() if not is_concrete(x)}
    if not lazy and all(library(x) == "numpy" for x in data):
        arrays = {name: to_numpy(x) for name, x in arrays.items()}
    like = leader(lazy | arrays)
    if "enter" in options or "remove" in options:
        check_thresholds(columns.responses, options)
    dtype = working_type(like, arrays, *data)
    rows = arrays["X"].shape[-2] if "X" in arrays else None
    rows = split.longest if split else rows
    rule, settings, request = parse(options, columns, dtype=dtype, rows=rows, **how)
    if split:
        run, absent = splits.select(arrays | settings, like, rule, request, split, columns)
        columns = columns._replace(gappy=splits.gappy(arrays, columns, rule.drop_missing))
        arrays = settings | {"n": splits.observations(run.outcome)}  # All that the notes need.
    else:
        batch_shape(**{name: batch_of(name, x) for name, x in (arrays | settings).items()})
        arrays = sizes.with_size_axis(arrays | settings, rule)
        run_all = filled.select if columns.unfilled else sizes.select
        run = run_all(guard_weights(arrays, rule.dtype), like, rule, request)
        arrays = filled.without_gaps(arrays) if columns.unfilled else arrays
        absent = _absent(arrays, like, columns, rule.drop_missing)
    with on_device_of(like):
        result = from_run(run, rule, columns, absent, axis)
        if notes := notes_on(result, arrays, columns, rule):
            result = replace(result, _notes=notes)

    def why(cause: Status, problem: int | tuple[int, ...] = ()) -> str:
        if not all(map(is_concrete, arrays.values())):  # Under `jax.grad`.
            return ""
        one = {
            name: _of_problem(name, x, result.status.shape, problem) for name, x in arrays.items()
        }
        return diagnose(cause, one, columns, rule.dtype, rule.drop_missing, rule.tol.collinear)

    return result, why


def _absent(arrays: dict[str, Array], like: Array, columns: Columns, drop_missing: bool) -> Absent:
    if columns.terms is None:
        return {}
    with on_device_of(like):
        if "X" in arrays:
            return absent_from_rows(
                columns.terms, columns.as_read(arrays), drop_missing, columns.levels
            )
        return absent_from_means(columns.terms, arrays.get("x_mean"))


def _of_problem(name: str, x: Array, batch: Shape, problem: int | tuple[int, ...]) -> np.ndarray:
    own = tuple(x.shape[len(batch_of(name, x)) :])
    return np.broadcast_to(to_numpy(x), (*batch, *own))[problem]
