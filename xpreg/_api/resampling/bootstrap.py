"""Repeat a selection on resamples of the rows."""

import math
from typing import Any, Literal, Unpack

import numpy as np

from ..._arrays import is_concrete, library, on_input_device, to_numpy
from ..._backends.blocks import blockwise
from ..._backends.blocks.memory import check_fits, size_of
from ..._backends.blocks.workers import one_ahead, progress_bar
from ..._backends.request import Request, Run
from ..._kernels.problem.inputs import Arrays, batch_of
from ..._kernels.problem.problems import outcome_layout
from ..._kernels.problem.rule import Rule
from ..._kernels.sums.moments import missing_rows
from ..._status import SelectionWarning, warn
from ..._tuning import DRAW_CELLS, RESAMPLE_CELLS
from ..arguments.columns import Columns
from ..arguments.inputs import Rows, guard_weights, leader, working_type
from ..arguments.options import Options, one_of, parse, whole_number, with_options
from ..selection import sizes
from ..selection.result import from_run
from ..selection.stepwise import select
from ..tables.absent import Absent, absent_from_rows
from ..tables.filling import unfillable, with_means
from ..tables.frames import read_rows
from .stability import Stability, failures


@with_options
@on_input_device
def bootstrap(
    X: Any,
    y: Any,
    *,
    resamples: int = 1000,
    rng: "int | np.random.Generator | np.random.SeedSequence | None" = None,
    weights: Any = None,
    frequencies: Any = None,
    intercept: bool = True,
    missing: Literal["raise", "drop", "mean"] = "raise",
    **options: Unpack[Options],
) -> Stability:
    """See how much a selection owes to chance, by repeating it on resamples of the rows.

    Each resample draws as many observations as there are, with replacement. It is searched as
    frequencies on the one X, so the rows are never copied out for it.

    Parameters
    ----------
    X : array_like (n, p), a data frame, or a formula
        A formula is code, and is followed by its table in place of y.
    y : array_like (n,)
        One problem: neither these nor the options may have batch axes.
    resamples : int, default 1000
    rng : int or numpy.random.Generator, optional
        Anything that `numpy.random.default_rng` takes. A seed fixes the resamples, whatever the
        backend, kernel or threads; and a longer run begins with those of a shorter one.
    weights : array_like (n,), optional
        Precisions, which rows keep when they are drawn. A row of weight zero is never drawn.
    frequencies : array_like (n,), optional
        Whole numbers: how often each row occurs. The occurrences are what is drawn.
    intercept : bool, default True
    missing : {"raise", "drop", "mean"}, default "raise"
        "drop" deletes the rows with a NaN in y, in a weight or in a column that is not excluded,
        before any is drawn. With "mean", each resample fills the gaps of numeric columns itself.
    {options}

    Returns
    -------
    Stability
        Its arrays are NumPy's, wherever the searches ran.

    Raises
    ------
    ValueError, TypeError
        As `stepwise` would on the same data; and if every resample fails.

    Warns
    -----
    SelectionWarning
        If some resamples fail, as one does whose response is constant.
    DataWarning
        As `stepwise` would on the same data.

    Notes
    -----
    Dask arrays and traced JAX arrays are refused. Without frequencies, the rows of each resample in
    turn are ``rng.integers(n, size=n)``.

    Working memory does not grow with `resamples`. The result takes about 25 bytes for each column
    of each resample, and each costs O(np²) to sum.

    A resample that holds a factor but drew no row of a level predicts NaN for it. If it lacks the
    baseline, it counts in no interval of that factor, nor in the intercept's.

    Examples
    --------
    >>> import numpy as np, xpreg
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((100, 4))
    >>> y = 2 * X[:, 1] + 0.3 * X[:, 3] + rng.standard_normal(100)
    >>> stability = xpreg.bootstrap(X, y, resamples=200, rng=1, criterion="bic")
    >>> stability.inclusion
    array([0.14 , 1.   , 0.055, 0.655])
    >>> stability.models(2)
    {('x1', 'x3'): 0.535, ('x1',): 0.27}
    """
    one_of("missing", missing, ("raise", "drop", "mean"))
    drop, resamples = missing != "raise", whole_number("resamples", resamples, 1, 1000)
    generator = _generator(rng)
    how: dict[str, Any] = {"intercept": intercept, "drop_missing": drop}
    fills = missing == "mean"
    gappy, columns, _ = read_rows(X, y, weights, frequencies, options=options, fills=fills, **how)
    rows = with_means(gappy, columns, options)
    like = leader(rows.given())
    dtype = working_type(like, rows.given(), rows.X, rows.y)
    rule, settings, request = parse(
        options, columns, dtype=dtype, source="rows", intercept=intercept, rows=rows.X.shape[-2]
    )
    _check_one_problem(rows.given() | settings)
    if rule.each_size:
        raise ValueError('bootstrap takes one problem, but size="each" is a batch; give one size')
    check_fits(
        resamples * size_of(outcome_layout(rule).values()),
        f"the result for {resamples:,} resamples of {rule.p:,} columns",
        "take fewer resamples at a time, passing the same Generator as rng",
    )

    silent: Options = options | {"progress": False}
    original = select(rows.given(), (rows.X, rows.y), columns, silent, source="rows", **how)
    if request.backend != "auto":  # If it had to fall back, it has said so.
        accelerated = original.backend in ("jax", "cupy")
        request = request._replace(backend=original.backend if accelerated else "numpy")

    spared = settings.get("exclude")  # The columns whose gaps delete no row.
    if fills:
        spared = ~unfillable(columns) | (False if spared is None else spared)
    data, counts = _population(gappy.given(), spared, dtype, drop)
    run, absent = _search_resamples(
        data | settings, counts, resamples, generator, columns, rule, request
    )
    stability = Stability(original._map(to_numpy), from_run(run, rule, columns, absent))
    if stability.n_failed == resamples:
        raise ValueError(f"{failures(stability)}; take more resamples, or more rows")
    if stability.n_failed:
        warn(f"{failures(stability)}; shares and intervals are of the rest", SelectionWarning)
    return stability


def _generator(rng: Any) -> "np.random.Generator":
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be a seed, 0 or more, or a numpy.random.Generator, but it is {rng!r}"
        ) from None


def _check_one_problem(arrays: Arrays) -> None:
    for name, x in arrays.items():
        if not is_concrete(x):
            remedy = (
                f"pass {name}.compute()" if library(x) == "dask" else "call it outside the trace"
            )
            raise TypeError(f"bootstrap needs the values of {name} now; {remedy}")
        if batch := batch_of(name, x):
            raise ValueError(
                f"bootstrap takes one problem, but {name} has the batch shape {batch}; "
                "call it for each problem"
            )


def _population(
    rows: Arrays, exclude: np.ndarray | None, dtype: str, drop_missing: bool
) -> tuple[Arrays, np.ndarray]:
    """The rows that can be drawn, and how often each of them occurs."""
    rows = guard_weights({name: to_numpy(x) for name, x in rows.items()}, dtype)
    counts = rows.pop("frequencies", np.ones(len(rows["y"]))).astype(np.float64)
    kept = (counts > 0) & (rows.get("weights", 1) > 0)
    if drop_missing:
        kept &= ~missing_rows(rows["X"], rows["y"], exclude)
    counts = counts[kept]
    if (fractions := counts[counts % 1 != 0]).size:
        raise ValueError(
            f"frequencies must be whole numbers to be resampled, but one is {fractions[0]}; "
            "if they are precisions, pass them as weights"
        )
    check_fits(
        size_of([((len(counts), rows["X"].shape[1]), dtype)]),
        f"a copy of X in {dtype}",
        "pass the resamples to xpreg.stepwise as frequencies, which reads X where it lies",
    )
    return {name: np.ascontiguousarray(x[kept], dtype) for name, x in rows.items()}, counts


def _draw(
    generator: "np.random.Generator", counts: np.ndarray, size: int, dtype: str
) -> np.ndarray:
    """The frequencies of so many resamples, (size, n).

    The generator gives the same stream however many resamples it is asked for at a time.
    """
    n, total = len(counts), int(counts.sum())
    drawn, step = np.empty((size, n), dtype), max(1, DRAW_CELLS // n)
    for some in (drawn[start : start + step] for start in range(0, size, step)):
        if total == n:
            rows = generator.integers(n, size=some.shape)
            rows += np.arange(0, some.size, n)[:, None]
            some[...] = np.bincount(rows.ravel(), minlength=some.size).reshape(some.shape)
        else:  # Its time does not grow with the total.
            some[...] = generator.multinomial(total, counts / total, size=len(some))
    return drawn


def _search_resamples(
    arrays: Arrays,
    counts: np.ndarray,
    resamples: int,
    generator: "np.random.Generator",
    columns: Columns,
    rule: Rule,
    request: Request,
) -> tuple[Run, Absent]:
    """Draw and search a few resamples at a time, and note the levels that each lacks."""
    host, parts = np.empty(0), []
    outcome = blockwise.allocate(resamples, rule, host)
    fills = columns.fills and bool(np.isnan(arrays["X"]).any())  # Each resample then has its own X.
    cells = arrays["X"].size if fills else len(counts) + rule.p
    step = max(RESAMPLE_CELLS // cells, request.n_threads)
    with progress_bar(resamples, request.progress) as advance:
        request = request._replace(progress=False, calls=math.ceil(resamples / step))
        starts = range(0, resamples, step)
        draws = (_draw(generator, counts, min(step, resamples - i), rule.dtype) for i in starts)
        if len(starts) > 1 and request.n_threads > 1:
            draws = one_ahead(draws)
        for start, frequencies in zip(starts, draws, strict=True):
            size, drawn = len(frequencies), {"frequencies": frequencies}
            own = arrays | drawn
            if fills:
                rows = Rows(own["X"], own["y"], own.get("weights"), own["frequencies"])
                own["X"] = with_means(rows, Columns(rule.p, fills=True)).X
            run = sizes.select(own, host, rule, request)
            outcome.write(slice(start, start + size), run.outcome)
            parts.append(absent_from_rows(columns.terms, arrays | drawn, drop_missing=False))
            # What "auto" chose first, it keeps, so that the result can say what ran.
            request = request.settled(run.kernel)._replace(backend=run.backend)
            advance(size)
    absent = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return run._replace(outcome=outcome), absent
