"""Stepwise selection from summary statistics: marginal scores, and a matrix of correlations."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from ..._arrays import Array, cast, library, namespace, on_device_of, quiet, to_numpy
from ..._backends.blocks.memory import check_fits, size_of
from ..._status import Status
from ..arguments.inputs import batch_shape, leader, precision
from ..arguments.options import Options, with_options
from ..results.causes import diagnose
from ..results.doubts import warn_of
from ..results.faults import report_failures
from ..tables.statistics import Statistics, read_statistics
from .notes import all_notes
from .result import Selection
from .stepwise import search

GENOME_WIDE = 5e-8
"""The usual threshold of significance in a genome-wide study."""

COJO_TOL = 0.1
"""The least of a column's variance that the others in a model must leave, as in GCTA-COJO."""


@with_options
def stepwise_z(z: Any, corr: Any, n: Any, **options: Unpack[Options]) -> Selection:
    """Choose variables from their marginal scores and their correlations, without the rows.

    The defaults are those of GCTA-COJO: ``criterion="p"``, ``enter=remove=5e-8`` and ``tol=0.1``.
    `corr` often comes from another sample, so a column that would make the matrix indefinite is
    passed over, with the remark `Status.INCONSISTENT`. In an exhaustive search, such a column
    fails its problem.

    Parameters
    ----------
    z : array_like (..., p), series, or data frame
        The t or z score of each variable on its own, whose correlation with the response is
        ``z / sqrt(z**2 + n - 2)``. A data frame has a column for each trait.
    corr : array_like (..., p, p), or data frame
        Traits share it, and it is not copied. It sets the precision of the search. If both have
        labels, `z` is matched to it by label, and the result is in its order.
    n : float or array_like (...)
        The number of observations of each trait.
    {options}

    Returns
    -------
    Selection
        With standardised coefficients. Faults are reported as by `stepwise`.

    Notes
    -----
    `corr` holds signed correlations, for the alleles that `z` counts. Labelled `z` and `corr` must
    have the same labels, and a labelled `n` is matched to the traits. An `n` for each variable is
    refused. Leave out a variable that has no score with `exclude`.

    Examples
    --------
    >>> import xpreg
    >>> ld = [[1.0, 0.8, 0.0], [0.8, 1.0, 0.0], [0.0, 0.0, 1.0]]
    >>> xpreg.stepwise_z([9.0, 7.4, -6.1], ld, n=50_000).terms
    ('x0', 'x2')
    """
    given = read_statistics(z, corr, n)
    arrays = {"xx": given.corr, "xy": _correlations(given), "n": given.n}
    options = _with_defaults(options)
    result, _ = search(arrays, (given.corr, arrays["xy"]), given.columns, options, source="scores")
    report_failures(result.status, why=lambda cause: _why(cause, arrays, given, options))
    warn_of(all_notes(result))
    return result


def _with_defaults(options: Options) -> Any:
    settled: dict[str, Any] = {name: x for name, x in options.items() if x is not None}
    settled.setdefault("tol", COJO_TOL)
    by_thresholds = settled.get("size") is None and str(settled.get("direction")) != "exhaustive"
    if by_thresholds and str(settled.setdefault("criterion", "p")) == "p":
        settled.setdefault("remove", settled.setdefault("enter", GENOME_WIDE))
    return dict(options) | settled


def _correlations(given: Statistics) -> Array:
    """Those of the variables with the response, in the type of the matrix."""
    z, corr, n, _ = given
    batch_shape(z=tuple(z.shape[:-1]), corr=tuple(corr.shape[:-2]), n=tuple(n.shape))
    leader({"z": z, "corr": corr, "n": n})  # It refuses a mixture of libraries.
    like = leader({"z": z, "n": n})
    xp, dtype = namespace(like), precision(like, corr)
    if library(like) == "numpy":
        shape = np.broadcast_shapes(z.shape, (*n.shape, 1))
        check_fits(
            4 * size_of([(shape, dtype)]), f"scores of shape {shape}", "pass the traits in slices"
        )
    with quiet(), on_device_of(like):
        z, df = cast(z, like, dtype), cast(n, like, dtype)[..., None] - 2
        # Too few rows are the search's to report, and so must not make NaN here.
        return xp.where(df > 0, z / xp.sqrt(z * z + xp.where(df > 0, df, 1.0)), 0.0)


def _why(cause: Status, arrays: Mapping[str, Array], given: Statistics, options: Options) -> str:
    """The clauses of an error, from the matrix that `stepwise_cov` would have taken."""
    corr, r, n = (to_numpy(arrays[name]) for name in ("xx", "xy", "n"))
    columns = given.columns
    picks = {name: columns.mask(name, options.get(name)) for name in ("exclude", "force")}
    masks = {name: to_numpy(x) for name, x in picks.items() if x is not None}
    wrong = ~np.isfinite(to_numpy(given.z)) & ~masks.get("exclude", np.False_)
    if cause == Status.NONFINITE and wrong.any():
        j = int(np.argmax(wrong))
        name = columns.names[j] if columns.names else f"x{j}"
        return f"; z is not finite for {name!r}, so pass exclude=~np.isfinite(z)"
    cov = np.block([[corr, r[:, None]], [r, np.ones(1, r.dtype)]])
    text = diagnose(cause, {"cov": cov, "n": n, **masks}, columns, tol=options.get("tol") or 0)
    return text.replace("; cov is", "; corr is").replace("both 1 and ddof", "2")
