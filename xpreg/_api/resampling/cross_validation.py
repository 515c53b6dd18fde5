"""Estimate the error of a whole search on rows that it has not seen."""

import math
from collections.abc import Iterable
from typing import Any, Literal, Unpack

import numpy as np

from ..._arrays import Array, cast, is_concrete, library, namespace, on_device_of, quiet, to_numpy
from ..._backends.blocks.memory import check_room
from ..._kernels.problem.inputs import Arrays, batch_of, has_rows
from ..._kernels.problem.rule import Rule
from ..._status import FAILED, NONFINITE, TOO_FEW_ROWS, SelectionWarning, Status, warn
from ..arguments.columns import Columns
from ..arguments.inputs import batch_shape, guard_weights, leader, working_type
from ..arguments.options import Options, one_of, parse, with_options
from ..results.causes import diagnose
from ..results.doubts import warn_of
from ..results.faults import failure
from ..selection.notes import all_notes, notes_on
from ..selection.result import Selection
from ..selection.sizes import UNREACHABLE
from ..tables.absent import factors
from ..tables.frames import check_thresholds, read_rows
from ..tables.reader import listing
from .cross_design import design_without
from .cross_result import CrossValidation, failures
from .cross_search import CrossSearch, Scored, with_fold_axis
from .folds import read_folds


@with_options
def cross_validate(
    X: Any,
    y: Any,
    *,
    folds: Any = 10,
    rng: "int | np.random.Generator | np.random.SeedSequence | None" = None,
    weights: Any = None,
    frequencies: Any = None,
    intercept: bool = True,
    missing: Literal["raise", "drop", "mean"] = "raise",
    names: Any = None,
    **options: Unpack[Options],
) -> CrossValidation:
    """Repeat the whole search without each fold of the rows, and score it on that fold.

    Batch axes broadcast as in `stepwise`, and all problems have the same folds. So
    ``enter=[2, 4, 8]`` or ``size="each"`` gives a curve of errors, from which to choose.

    Parameters
    ----------
    X : array_like (..., n, p), data frame, dict of columns, or formula
        A formula is code, and is followed by its table in place of y. What its transforms learn,
        they learn without the fold.
    y : array_like (..., n), series, or data frame
    folds : int or array_like (n,), default 10
        How many folds to deal the rows into at random, from 2 to n; or a label for each row.
    rng : int or numpy.random.Generator, optional
        Anything that `numpy.random.default_rng` takes. A seed fixes the folds, whatever the
        backend. Inside `jax.jit` they are drawn once, when the function is traced.
    weights : array_like (..., n), optional
        Precisions, which weight the squared errors too.
    frequencies : array_like (..., n), optional
        How often each row occurs. Its occurrences are held out together.
    intercept : bool, default True
    missing : {"raise", "drop", "mean"}, default "raise"
        As in `stepwise`. A row that is deleted is neither searched nor scored. The means of the
        other folds fill a fold's gaps.
    names : sequence of p names, optional
        For the columns of an array.
    {options}

    Returns
    -------
    CrossValidation
        In the library and on the device of the input.

    Raises
    ------
    ValueError, TypeError
        For a wrong shape, type or option; and if there is just one problem, and it fails. It does
        so if the search fails without any one fold, or chooses a factor with a level that only
        that fold has.

    Warns
    -----
    SelectionWarning
        If some problems of a batch fail. Inside `jax.jit` nothing warns: check ``ok``.
    DataWarning
        As `stepwise` would on the rows outside the first fold.

    Notes
    -----
    With k folds, row i goes to fold ``rng.permutation(n)[i] % k``. Labels cannot be traced or lazy.
    ``by``, ``window``, ``dim`` and ``trace`` are refused. A fold that the chosen model cannot
    predict is ``TOO_FEW_ROWS`` for a level of a plain factor, and otherwise ``NONFINITE``.

    If the folds have p rows or more each, the rows are summed once. The sums before a fold are
    merged with those after it, and never subtracted from a total, so an outlier cannot spoil the
    search that leaves it out. A fold's own sums give its error. The rows are read again for a
    search by QR, for an error so small that sums would lose its digits, for a missing level, and
    under ``jax.jit``.

    Each fold costs a search of the rows if folds are shorter than that, if the design is wide, if
    means or transforms are learnt, or past 32 folds on libraries other than NumPy and Dask.

    On Dask each chunk is read once. With factors, ``missing="mean"`` or under 4 (p + 1) rows a
    fold, the chunks are held until the models are known.

    Examples
    --------
    >>> import numpy as np, xpreg
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((100, 4))
    >>> y = 2 * X[:, 1] + X[:, 3] + rng.standard_normal(100)
    >>> xpreg.cross_validate(X, y, rng=1, size="each").mse.round(2)
    array([6.32, 2.3 , 1.21, 1.26, 1.25])
    """
    one_of("missing", missing, ("raise", "drop", "mean"))
    _refuse_options(options)
    how: dict[str, Any] = {"intercept": intercept, "drop_missing": missing != "raise"}
    reading: dict[str, Any] = {"fills": missing == "mean", "names": names, "options": options}
    rows, columns, _ = read_rows(X, y, weights, frequencies, **how, **reading)
    n, arrays = rows.X.shape[-2], rows.given()
    split = read_folds(folds, rng, n, {"X": X, "y": y})

    # The data decide the library of the result, unless something else has no values yet.
    lazy = {name: x for name, x in (arrays | dict(options)).items() if not is_concrete(x)}
    if not lazy and library(rows.X) == library(rows.y) == "numpy":
        arrays = {name: to_numpy(x) for name, x in arrays.items()}
    like = leader(lazy | arrays)
    check_thresholds(columns.responses, options)
    dtype = working_type(like, arrays, rows.X, rows.y)
    rule, settings, request = parse(options, columns, dtype=dtype, source="rows", rows=n, **how)
    design = design_without(y, rows._replace(**arrays), columns, split, options, rule.drop_missing)
    arrays = guard_weights(arrays, dtype) | settings
    batch = batch_shape(**{name: batch_of(name, x) for name, x in arrays.items()})
    check_room(like, dtype, 3 * math.prod(batch) * rule.answer_cells, "the models of one fold")

    with on_device_of(like):
        search = CrossSearch(with_fold_axis(arrays, rule), like, split, columns, rule)
        parts = search.run(request) if design is None else search.run_apart(request, design)
        result, cause = _collect(search, parts, _setting(arrays, rule))
    if cause and not result.status.ndim:
        raise ValueError(cause)
    if cause:
        warn(f"{failures(result)}. For the first, {cause}", SelectionWarning)
    warn_of(result._notes)
    return result


def _refuse_options(options: Options) -> None:
    if options.get("trace"):
        raise ValueError("trace cannot be used with cross_validate, which keeps no models")
    for name in filter(options.__contains__, ("by", "window", "halflife", "min_rows", "dim")):
        raise TypeError(
            f"{name} cannot be used with cross_validate, whose problems share their rows' folds; "
            "call it for each key, or pass arrays with a batch axis. To judge windows, use forecast"
        )


def _setting(arrays: Arrays, rule: Rule) -> tuple[str, Array] | None:
    """The threshold that has batch axes to itself, if any: the errors are a curve over it."""
    others = [batch_of(name, x) for name, x in arrays.items() if name not in ("enter", "remove")]
    for name in ("enter", "remove") if rule.forward else ("remove",):
        if name in arrays and (count := math.prod(shape := arrays[name].shape)) > 1:
            problems = math.prod(np.broadcast_shapes(*others))
            if math.prod(np.broadcast_shapes(shape, *others)) == count * problems:
                return name, arrays[name]
    return None


def _collect(
    search: CrossSearch, parts: Iterable[Scored], setting: tuple[str, Array] | None
) -> tuple[CrossValidation, str]:
    """The result, and why the first problem that failed did so, if one is known to have."""
    xp, rule, like = namespace(search.like), search.rule, search.like
    fields = []
    causes: _Causes = {}
    for part in parts:
        if not part.some.start:
            first, notes = part.models[0], _notes(part.search, part.models)
        own = _with_unpredicted(part)
        fields.append((part.error, part.n, part.models.status, own))
        if is_concrete(own) and (flags := to_numpy(own) & FAILED).any():
            causes |= _first_cause(part, flags, causes)
    error, n, searched, own = (xp.concat(x) for x in zip(*fields, strict=True))
    status = _overall(searched, own)
    with quiet():
        averages = _averages(error, n, status & FAILED == 0)
        mse, stderr, each, total = (cast(x, like, rule.dtype) for x in averages)
    name, values = ("size", first._size) if rule.each_size else setting or (None, None)
    if name in ("enter", "remove"):
        values = xp.broadcast_to(cast(values, like, rule.dtype), status.shape)
    result = CrossValidation(
        mse=mse,
        stderr=stderr,
        fold_mse=each,
        n=total,
        status=status,
        folds=cast(search.folds.of_row, like, "int32"),
        _setting=values,
        _response=first._response,
        _option=name,
        _criterion=rule.criterion,
        _responses=first._responses,
        _notes=notes,
    )
    return result, causes[min(causes)] if causes else ""


def _notes(search: CrossSearch, models: Selection) -> tuple[str, ...]:
    """What the search without the first fold has to say about its input."""
    arrays = {name: x[0, ...] for name, x in search.training(range(1)).items()}
    stored = notes_on(models[0], arrays, search.columns, search.rule)
    return (*stored, *all_notes(models))


def _with_unpredicted(part: Scored) -> Array:
    """The status of each fold's search, or else a fault if its error is no finite number."""
    xp, status = namespace(part.error), part.models.status
    lost = part.models.ok & ~xp.isfinite(part.error)
    return xp.where(lost, NONFINITE if part.models._absent is None else TOO_FEW_ROWS, status)


def _overall(searched: Array, scored: Array) -> Array:
    """One fault of each problem's folds, a search's before a score's; or else all their remarks."""
    xp = namespace(searched)
    fault, later = (xp.max(x & FAILED, axis=0) for x in (searched, scored))
    fault = xp.where(fault != 0, fault, later)
    remarks = sum(xp.max(searched & flag.value, axis=0) for flag in Status if not flag & FAILED)
    return xp.where(fault != 0, fault, remarks)


def _averages(error: Array, n: Array, ok: Array) -> tuple[Array, Array, Array, Array]:
    """The mean squared error, its standard error, each fold's own, and the observations."""
    xp, used = namespace(error), (n > 0) & ok
    error, total = xp.where(used, error, 0.0), xp.sum(n, axis=0)
    mse, each = xp.sum(error, axis=0) / total, error / xp.where(used, n, 1.0)
    count = xp.sum(xp.astype(used, error.dtype), axis=0)
    unit = xp.where(mse > 0, mse, 1.0)  # The squares of squared errors could overflow.
    stderr = unit * xp.sqrt(xp.sum(n * ((each - mse) / unit) ** 2, axis=0) / total / (count - 1))
    each = xp.moveaxis(xp.where(used, each, xp.nan), 0, -1)
    return xp.where(ok, mse, xp.nan), xp.where(ok, stderr, xp.nan), each, total


_Causes = dict[tuple[int, bool, int], str]
"""Messages, of which that with the least key explains the status of the first failed problem."""


def _first_cause(part: Scored, flags: np.ndarray, known: _Causes) -> _Causes:
    """Why the first problem failed in these folds, unless a better cause is `known`."""
    search, flags = part.search, flags.reshape(len(flags), -1)
    problem = int(np.argmax(flags.any(axis=0)))
    faults = to_numpy(part.models.status).reshape(flags.shape)[:, problem] & FAILED
    k = int(np.argmax(faults if faults.any() else flags[:, problem]))
    key = (problem, not faults.any(), -int(flags[k, problem]))
    if known and min(known) <= key:
        return {}
    index = tuple(map(int, np.unravel_index(problem, part.error.shape[1:])))
    fold, cause = part.some[k], Status(int(flags[k, problem]))
    label = f"fold {search.folds.labels[fold]!r}"
    if faults.any():
        why = _why_search_failed(search, fold, index, part.error.shape[1:], cause)
        return {key: f"the search without {label} failed with {why}"}
    if level := _unseen_level(part.models[(k, *index)], search.columns):
        return {
            key: f"only {label} has {level}, so the model chosen without that fold cannot predict "
            "it; merge rare levels, or pass labels for folds that spread each level over several"
        }
    if any(term.recipe for term in search.columns.terms or ()):
        return {
            key: f"the formula's terms, as learnt without {label}, cannot predict it: it has a "
            "level that no other fold has, an outlier, or a value beyond a spline's knots. Merge "
            "rare levels, and give a spline its lower_bound and upper_bound"
        }
    return {key: f"the squared errors of {label} are not finite; remove or rescale its outliers"}


def _why_search_failed(
    search: CrossSearch, fold: int, index: tuple[int, ...], batch: tuple[int, ...], cause: Status
) -> str:
    one, rule = {}, search.rule
    for name, x in search.training(range(fold, fold + 1)).items():
        x = to_numpy(x)[0]
        one[name] = np.broadcast_to(x, (*batch, *x.shape[len(batch) :]))[index]
    if cause == Status.TOO_FEW_ROWS and rule.size is not None:
        return f"{cause.name}: {UNREACHABLE}"
    if cause == Status.TOO_FEW_ROWS:  # Count the other folds' rows alone.
        rows = search.folds.of_row != fold
        one = {x: one[x][rows] if has_rows(x) else one[x] for x in search.arrays}
    why = diagnose(cause, one, search.columns, rule.dtype, rule.drop_missing, rule.tol.collinear)
    return failure(cause, why, can_drop=True)


def _unseen_level(model: Selection, columns: Columns) -> str:
    """The levels that one problem's rows lacked, of the first chosen factor that lacks any."""
    for term, at in factors(columns.terms):
        lacked = to_numpy((model._absent or {}).get(term.name, False))
        if lacked.any() and to_numpy(model.selected)[at].any():
            levels = list(np.array(term.levels, object)[lacked])
            return f"the level{'s' * (len(levels) > 1)} {listing(levels)} of column {term.name!r}"
    return ""
