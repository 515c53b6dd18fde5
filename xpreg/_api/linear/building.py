"""From observations to their factorisation: the part that `fit` and `refit` share."""

import math
from typing import Literal, TypeAlias

import numpy as np

from ..._arrays import (
    Array,
    Shape,
    cast,
    has_nan,
    is_concrete,
    library,
    on_device_of,
    quiet,
    to_numpy,
)
from ..._backends.blocks.memory import check_room
from ..._backends.linalg import driver_for, run
from ..._kernels.qr import rows
from ..._kernels.qr.factor import Factor, factorise
from ..._kernels.qr.tall import BLOCK
from ..._status import Status
from ..arguments.columns import Columns
from ..arguments.inputs import precision
from ..results.causes import diagnose
from ..tables.filling import unfillable
from .arrays import lead

Missing: TypeAlias = Literal["raise", "drop", "mean"]

_SIMILAR = 32  # Roots of weights within this ratio cost a residual no more than that many eps.


def check_size(
    given: dict[str, Array], shape: Shape, like: Array, dtype: str, missing: Missing
) -> None:
    """Refuse a fit that the host cannot hold, if the design to be factorised has this `shape`."""
    n, k = shape[-2], shape[-1] + 1
    batch = np.broadcast_shapes(
        shape[:-2], given["weights"].shape[:-1] if "weights" in given else ()
    )
    designs, problems = (
        math.prod(batch),
        math.prod(np.broadcast_shapes(batch, given["y"].shape[:-1])),
    )
    if missing != "raise" and _may_have_gaps(given["y"]):
        designs = problems
    count = designs * k * (4 * n + 8 * k) + problems * 4 * (n + k)
    check_room(like, dtype, count, f"fitting {problems:,} x {n:,} rows of {k - 1:,} columns")


def prepare(
    given: dict[str, Array], like: Array, dtype: str, missing: Missing, dummies: Array
) -> tuple[Array, Array, Array | None]:
    """X, y and the roots of the weights: beside `like`, and with the same number of batch axes.

    ``dummies (..., p)`` marks the columns of factors, whose gaps no mean can fill.
    """
    axes = max(x.ndim - (2 if name == "X" else 1) for name, x in given.items())
    with quiet(), on_device_of(like):
        X = lead(cast(given["X"], like, dtype), axes + 2)
        y = lead(cast(given["y"], like, dtype), axes + 1)
        root = lead(_roots(given["weights"], like, dtype), axes + 1) if "weights" in given else None
        counted = cast(dummies, like, "bool") if missing == "mean" else None
    if missing != "raise":  # Responses that have no gaps go on sharing their design.
        root = run(rows.without_gaps, X, X, counted, y if _may_have_gaps(y) else None, root)
    if missing == "mean" and X.shape[-2]:
        X = run(rows.with_means, X, X, root)
    return X, y, root


def why_failed(
    cause: Status, given: dict[str, Array], columns: Columns, dtype: str, missing: Missing
) -> str:
    """The clauses of an error that name what in the rows of one problem is at fault."""
    if not all(map(is_concrete, given.values())):  # Under `jax.grad`.
        return ""
    if missing == "mean":
        X = to_numpy(given["X"])
        given = given | {"X": np.where(np.isnan(X) & ~unfillable(columns), 0, X)}
    text = diagnose(cause, given, columns, dtype, missing != "raise")
    return text.replace('"drop"', '"mean"') if missing == "mean" else text


def factor_of_rows(X: Array, y: Array, root: Array | None, intercept: bool) -> Factor:
    graded = root is not None
    if isinstance(root, np.ndarray):  # Sorting the rows would double the time of a tall fit.
        graded = bool(
            root.max(initial=0, where=root > 0) / _SIMILAR
            > root.min(initial=np.inf, where=root > 0)
        )
    return run(factorise, X, X, y, root, intercept=intercept, graded=graded, driver=driver_for(X))


def in_blocks(X: Array) -> bool:
    """Whether `X` has rows enough for its factorisation in blocks to matter."""
    return bool(X.shape[-2] > BLOCK)


def _roots(weights: Array, like: Array, dtype: str) -> Array:
    """The roots are taken first, since the working type may not hold the weights themselves."""
    own = "float64" if library(weights) == "numpy" else precision(weights, weights, like)
    weights, limits = cast(weights, weights, own), np.finfo(dtype)
    tiny, huge = float(limits.smallest_normal), float(limits.max)
    return cast(run(rows.roots, weights, weights, tiny=tiny, huge=huge), like, dtype)


def _may_have_gaps(y: Array) -> bool:
    if not is_concrete(y):
        return True
    with on_device_of(y):
        return 0 not in y.shape and has_nan(y)
