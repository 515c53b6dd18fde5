"""Means and centred sums of products, from rows of data.

Arrays here have two batch axes: D designs, and M responses on each. What belongs to a design alone
has length 1 on the second, so that one Gram matrix serves all its responses.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._arrays import Array, device, has_float64, namespace
from ..._status import BAD_WEIGHTS
from ..._tuning import LEAST_RUN_ROWS

FLOAT32_ROWS = 256
"""The most terms that are added in turn in float32: they lose a few eps."""
MOST_CANCELLATION = 8
"""How many times smaller a subtraction may leave a sum of squares, and so its digits fewer."""


class Sums(NamedTuple):
    """Weighted means, and sums of products about them."""

    xx: Array  # (D, 1, p, p), or the centred columns themselves, (D, 1, n, p)
    xy: Array  # (D, M, p)
    yy: Array  # (D, M)
    x_mean: Array  # (D, 1, p)
    y_mean: Array  # (D, M)
    n: Array  # (D, 1): the number of observations
    weight: Array  # (D, 1): the sum of their weights
    dropped: Array  # (D, 1): how many more had a missing value
    status: Array  # (D, 1)


class Observations(NamedTuple):
    """Rows of data. X and y may be of any real type; an axis of length 1 broadcasts."""

    X: Array  # (D, 1, n, p)
    y: Array  # (D, M, n)
    weights: Array | None = None  # (D, 1, n)
    frequencies: Array | None = None  # (D, 1, n)
    exclude: Array | None = None  # (D, 1, p): columns whose missing values do not count

    def rows(self, run: slice) -> "Observations":
        y, weights, frequencies = (x if x is None else x[..., run] for x in self[1:4])
        return Observations(self.X[..., run, :], y, weights, frequencies, self.exclude)


Products: TypeAlias = tuple[Array, Array, Array, Array, Array]
"""The first five fields of `Sums`."""

Multiply: TypeAlias = Callable[[Array, Array, Array | None, bool], Products]
"""A function like `products`."""

Fused: TypeAlias = Callable[[Observations, str, bool, bool], Sums | None]
"""A GPU's own ``(data, dtype, drop_missing, centre) -> Sums``. It may decline, with None."""


def products(X: Array, y: Array, w: Array | None, centre: bool, gram: bool = True) -> Products:
    """Weighted products: about zero unless `centre`, and X's left unformed unless `gram`."""
    Z, x_mean = deviations(X, w, centre)
    z, y_mean = deviations(y[:, None, ...].mT, w, centre)
    xp, (n, p) = namespace(z), X.shape[-2:]
    if gram and z.dtype == xp.float32 and n > (run := max(FLOAT32_ROWS, 4 * p)):
        Z, z = in_runs(Z[:, 0, ...], run), in_runs(z[:, 0, ...], run).mT
        xx, xy, yy = (xp.sum(x, axis=1) for x in (Z.mT @ Z, z @ Z, xp.vecdot(z, z)))
        return xx[:, None, ...], xy, yy, x_mean, y_mean[:, 0, :]
    z = z[:, 0, ...].mT
    return Z.mT @ Z if gram else Z, z @ Z[:, 0, ...], xp.vecdot(z, z), x_mean, y_mean[:, 0, :]


def in_runs(x: Array, length: int) -> Array:
    """The rows of `x` (D, n, c) in runs, (D, runs, length, c), with zeros after the last."""
    xp, (count, n, c) = namespace(x), x.shape
    if n % length:
        zeros = xp.zeros((count, -n % length, c), dtype=x.dtype, device=device(x))
        x = xp.concat([x, zeros], axis=1)
    return xp.reshape(x, (count, x.shape[1] // length, length, c))


def summing_type(dtype: str, X: Array) -> str:
    """The type in which to add up the rows of X, for sums that have all the digits of `dtype`."""
    return "float64" if X.shape[-2] > FLOAT32_ROWS and has_float64(X) else dtype


def summarise(
    data: Observations,
    dtype: str,
    *,
    drop_missing: bool,
    centre: bool = True,
    multiply: Multiply = products,
) -> Sums:
    """The sums of `data`, about zero unless `centre`.

    With `drop_missing`, a row goes if it has a NaN in X, in a weight, or in the first response.
    """
    xp = namespace(data.X)
    X, y = (xp.astype(x, getattr(xp, dtype), copy=False) for x in data[:2])
    w, n, dropped, status = row_weights(data._replace(X=X, y=y), drop_missing)
    weight = n if w is None else xp.sum(w, axis=-1)
    return Sums(*multiply(X, y, w, centre), n, weight, dropped, status)


def row_weights(data: Observations, drop_missing: bool) -> tuple[Array | None, Array, Array, Array]:
    """Each row's weight (None if all are 1), the counts of rows kept and dropped, the status.

    They have the type of y, so X may be of any.
    """
    X, y, weights, frequencies, _ = data
    xp, dtype = namespace(X), y.dtype
    if drop_missing and xp is np and X.size and y.size:  # A look costs less than weights would.
        drop_missing = any(np.isnan(x.min()) for x in (X, y[:, :1], *data[2:4]) if x is not None)
    if weights is None and frequencies is None and not drop_missing:
        n = xp.full((1, 1), X.shape[-2], dtype=dtype, device=device(X))
        return None, n, xp.zeros_like(n), xp.zeros_like(n, dtype=xp.int32)
    w, count, dropped, status = counted_rows(data, drop_missing)
    n = xp.sum(count, axis=-1)
    if weights is not None and frequencies is not None:
        status = xp.where((n > 0) & xp.all(w == 0, axis=-1), BAD_WEIGHTS, status)
    return w, n, dropped, status


def counted_rows(data: Observations, drop_missing: bool) -> tuple[Array, Array, Array, Array]:
    """Each row's weight, and what it counts for in n; how many are dropped, and the status."""
    X, y, weights, frequencies, exclude = data
    xp, on, dtype = namespace(X), device(X), y.dtype
    dropped = xp.zeros((1, 1), dtype=dtype, device=on)
    status = xp.zeros_like(dropped, dtype=xp.int32)
    count = xp.ones((1, 1, X.shape[-2]), dtype=dtype, device=on)
    w, gaps = None, missing_rows(X, y[:, :1, :], exclude) if drop_missing else None
    for factor, repeats in ((weights, False), (frequencies, True)):
        if factor is None:
            continue
        factor = xp.astype(factor, dtype, copy=False)
        if xp is np and factor.size and factor.min() >= 0 and factor.max() < np.inf:
            counted = factor if repeats else np.sign(factor)
            w, count = (factor, counted) if w is None else (w * factor, count * counted)
            status = status | np.zeros(factor.shape[:-1], np.int32)  # It has one shape either way.
            continue
        if gaps is not None:
            gaps, factor = gaps | xp.isnan(factor), xp.where(xp.isnan(factor), 1.0, factor)
        valid = (factor >= 0) & (factor < xp.inf)
        status = xp.where(xp.all(valid, axis=-1), status, BAD_WEIGHTS)
        # A row still counts in n, if the product of its weights underflows.
        count = xp.where(factor > 0, count * factor if repeats else count, 0.0)
        w = factor if w is None else w * factor
    w = count if w is None else w
    if gaps is not None:
        dropped = xp.sum(xp.where(gaps, count, 0.0), axis=-1)
        w, count = xp.where(gaps, 0.0, w), xp.where(gaps, 0.0, count)
    return w, count, dropped, status


def missing_rows(X: Array, y: Array, exclude: Array | None) -> Array:
    """Which rows, (..., n), have a NaN in y or in a column that is not excluded."""
    xp = namespace(X)
    gaps = xp.isnan(X) if exclude is None else xp.isnan(X) & ~exclude[..., None, :]
    return xp.any(gaps, axis=-1) | xp.isnan(y)


def deviations(X: Array, w: Array | None, centre: bool) -> tuple[Array, Array]:
    """The columns of X (D, 1, n, p) less their means, times the roots of `w`; and the means."""
    xp = namespace(X)
    *_, n, p = X.shape
    if w is None:
        share = xp.full((1, n), 1 / max(n, 1), dtype=X.dtype, device=device(X))
    else:
        X = xp.where((w > 0)[..., None], X, 0.0)  # A row of no weight may hold anything.
        weight = xp.sum(w, axis=-1, keepdims=True)
        share = (w / xp.where(weight > 0, weight, 1.0))[..., None, :]
    if centre:
        mean = share @ X
        X = X - mean
        if not (xp is np and w is None and X.dtype == np.float64 and _offsets_are_small(X, mean)):
            residue = share @ X  # The first mean was rounded, which matters under a large offset.
            X -= residue
            mean = mean + residue
    else:
        mean = xp.zeros((1, 1, 1, p), dtype=X.dtype, device=device(X))
    if w is not None:
        # The inner `where` keeps the root's derivative finite.
        X *= xp.where(w > 0, xp.sqrt(xp.where(w > 0, w, 1.0)), 0.0)[..., None]
    return X, mean[..., 0, :]


def _offsets_are_small(centred: np.ndarray, mean: np.ndarray) -> bool:
    """Whether two rows alone show that the rounding of the means is lost in the variances.

    A mean is off by about ``sqrt(n) * eps`` of itself; a variance is at least ``reach**2 / 2n``.
    """
    n, eps = centred.shape[-2], float(np.finfo(mean.dtype).eps)
    reach = abs(centred[..., :1, :]) + abs(centred[..., -1:, :])
    return not np.count_nonzero(reach < 2 * n * eps**0.5 * abs(mean))


def merge(a: Sums, b: Sums) -> Sums:
    """The sums of two sets of rows together, by the update of Chan, Golub and LeVeque.

    Any batch shapes that broadcast will do.
    """
    xp = namespace(a.xx)
    weight = a.weight + b.weight
    share = b.weight / xp.where(weight > 0, weight, 1.0)
    dx, dy = b.x_mean - a.x_mean, b.y_mean - a.y_mean
    xx, xy, yy = _outer(dx, dy, a.weight * share)
    return Sums(
        xx=a.xx + b.xx + xx,
        xy=a.xy + b.xy + xy,
        yy=a.yy + b.yy + yy,
        x_mean=a.x_mean + share[..., None] * dx,
        y_mean=a.y_mean + share * dy,
        n=a.n + b.n,
        weight=weight,
        dropped=a.dropped + b.dropped,
        status=a.status | b.status,
    )


def about_zero(sums: Sums) -> Sums:
    """The same sums, with products taken about zero, as a model without an intercept needs."""
    xx, xy, yy = _outer(sums.x_mean, sums.y_mean, sums.weight)
    return sums._replace(xx=sums.xx + xx, xy=sums.xy + xy, yy=sums.yy + yy)


def _outer(x: Array, y: Array, weight: Array) -> tuple[Array, Array, Array]:
    root = namespace(x).sqrt(weight)
    x, y = x * root[..., None], y * root
    return x[..., :, None] * x[..., None, :], x * y[..., None], y * y


def summarise_in_tiles(
    data: Observations, dtype: str, tile: int | None, *, together: bool = False, **how: Any
) -> Sums:
    """`summarise`, in the `summing_type`, and with no copy of more than `tile` cells if given.

    Weightings of one X may be taken all `together`: then in float64, and in runs of rows alone.
    """
    xp, wide = namespace(data.X), "float64" if together else summing_type(dtype, data.X)
    if tile is None:
        sums = summarise(data, wide, **how)
    else:
        sums = _by_tiles(data, wide, tile, together, **how)
    if wide == dtype:
        return sums
    return Sums._make([*(xp.astype(x, getattr(xp, dtype)) for x in sums[:-1]), sums.status])


def _by_tiles(data: Observations, dtype: str, tile: int, together: bool, **how: Any) -> Sums:
    """`summarise`, a few designs or a run of rows at a time."""
    xp = namespace(data.X)
    *_, n, p = data.X.shape
    designs = max(x.shape[0] for x in data if x is not None)
    width = p + data.y.shape[1]
    rows, group = tile // width, max(1, tile // (width * max(n, 1)))
    if together:  # Frequencies alone are read where they lie, so their runs can be longer.
        tiles = 16 if data.weights is None and data.y.shape[:2] == (1, 1) else 4
        rows, group = tiles * tile // (designs * data.y.shape[1] + tiles * p), designs
    rows = max(least_rows(p), rows)

    def part(first: int, top: int) -> Sums:
        some = slice(first, min(first + group, designs))
        piece = Observations._make(
            x if x is None or x.shape[0] == 1 else x[some, ...] for x in data
        )
        if n > rows:
            piece = piece.rows(slice(top, min(top + rows, n)))
        sums = summarise(piece, dtype, **how)
        if not how["drop_missing"] or group >= designs:
            return sums
        count = some.stop - first  # Designs without gaps share fields that others do not.
        return Sums._make(xp.broadcast_to(x, (count, *x.shape[1:])) for x in sums)

    starts = range(0, designs, group)
    groups = [reduce(merge, (part(i, top) for top in range(0, max(n, 1), rows))) for i in starts]
    if len(groups) == 1:
        return groups[0]
    # A field with one entry for the first group's several designs is common to all designs.
    return Sums(
        *(
            field[0] if field[0].shape[0] < group else xp.concat(field)
            for field in zip(*groups, strict=True)
        )
    )


def least_rows(p: int) -> int:
    """The shortest run of rows whose products repay the cost of merging them."""
    return max(LEAST_RUN_ROWS, p)
