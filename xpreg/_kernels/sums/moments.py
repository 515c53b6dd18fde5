"""Means and centred sums of products, from rows of data.

Arrays here have two batch axes: D designs, and M responses on each. What belongs to a design alone
has length 1 on the second, so that one Gram matrix serves all its responses.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._arrays import Array, device, namespace
from ..._status import BAD_WEIGHTS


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


Products: TypeAlias = tuple[Array, Array, Array, Array, Array]
"""The first five fields of `Sums`."""

Multiply: TypeAlias = Callable[[Array, Array, Array | None, bool], Products]
"""A function like `products`."""


def products(X: Array, y: Array, w: Array | None, centre: bool, gram: bool = True) -> Products:
    """Weighted products: about zero unless `centre`, and X's left unformed unless `gram`."""
    Z, x_mean = _deviations(X, w, centre)
    z, y_mean = _deviations(y[:, None, ...].mT, w, centre)
    z = z[:, 0, ...].mT
    yy = namespace(z).vecdot(z, z)
    return Z.mT @ Z if gram else Z, z @ Z[:, 0, ...], yy, x_mean, y_mean[:, 0, :]


def summarise(
    data: Observations,
    dtype: str,
    *,
    drop_missing: bool,
    centre: bool = True,
    multiply: Multiply = products,
) -> Sums:
    """The sums of `data`, about zero unless `centre`.

    With `drop_missing`, a row goes if X or the design's first response has a NaN in it.
    """
    xp = namespace(data.X)
    X, y = (xp.astype(x, getattr(xp, dtype), copy=False) for x in data[:2])
    w, n, dropped, status = _row_weights(data._replace(X=X, y=y), drop_missing)
    weight = n if w is None else xp.sum(w, axis=-1)
    return Sums(*multiply(X, y, w, centre), n, weight, dropped, status)


def _row_weights(
    data: Observations, drop_missing: bool
) -> tuple[Array | None, Array, Array, Array]:
    """Each row's weight (None if all are 1), the counts of rows kept and dropped, the status."""
    X, y, weights, frequencies, exclude = data
    xp, on = namespace(X), device(X)
    n = xp.full((1, 1), X.shape[-2], dtype=X.dtype, device=on)
    dropped, status = xp.zeros_like(n), xp.zeros_like(n, dtype=xp.int32)
    if weights is None and frequencies is None and not drop_missing:
        return None, n, dropped, status

    w = count = xp.ones((1, 1, X.shape[-2]), dtype=X.dtype, device=on)
    for factor in (weights, frequencies):
        if factor is not None:
            valid = (factor >= 0) & (factor < xp.inf)
            status = xp.where(xp.all(valid, axis=-1), status, BAD_WEIGHTS)
            w = w * factor
    if weights is not None and frequencies is not None:
        lost = xp.any((w == 0) & (weights != 0) & (frequencies != 0), axis=-1)  # To underflow.
        status = xp.where(lost, BAD_WEIGHTS, status)
    count = xp.where(w > 0, count if frequencies is None else frequencies, 0.0)
    if drop_missing:
        missing = missing_rows(X, y[:, :1, :], exclude)
        dropped = xp.sum(xp.where(missing, count, 0.0), axis=-1)
        w, count = xp.where(missing, 0.0, w), xp.where(missing, 0.0, count)
    return w, xp.sum(count, axis=-1), dropped, status


def missing_rows(X: Array, y: Array, exclude: Array | None) -> Array:
    """Which rows, (..., n), have a NaN in y or in a column that is not excluded."""
    xp = namespace(X)
    gaps = xp.isnan(X) if exclude is None else xp.isnan(X) & ~exclude[..., None, :]
    return xp.any(gaps, axis=-1) | xp.isnan(y)


def _deviations(X: Array, w: Array | None, centre: bool) -> tuple[Array, Array]:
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


def _offsets_are_small(deviations: np.ndarray, mean: np.ndarray) -> bool:
    """Whether two rows alone show that the rounding of the means is lost in the variances.

    A mean is off by about ``sqrt(n) * eps`` of itself; a variance is at least ``reach**2 / 2n``.
    """
    n, eps = deviations.shape[-2], float(np.finfo(mean.dtype).eps)
    reach = abs(deviations[..., :1, :]) + abs(deviations[..., -1:, :])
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


def summarise_in_tiles(data: Observations, dtype: str, tile: int, **how: Any) -> Sums:
    """`summarise`, a few designs or a run of rows at a time: no copy outgrows `tile` cells."""
    xp = namespace(data.X)
    *_, n, p = data.X.shape
    designs = max(x.shape[0] for x in data if x is not None)
    width = p + data.y.shape[1]
    rows = max(least_rows(p), tile // width)
    group = max(1, tile // (width * max(n, 1)))

    def part(first: int, top: int) -> Sums:
        some = slice(first, min(first + group, designs))
        pieces: list[Array] = [x if x is None or x.shape[0] == 1 else x[some, ...] for x in data]
        X, y, weights, frequencies, exclude = pieces
        if n > rows:
            run = slice(top, min(top + rows, n))
            X = X[..., run, :]
            y, weights, frequencies = (
                x if x is None else x[..., run] for x in (y, weights, frequencies)
            )
        piece = Observations(X, y, weights, frequencies, exclude)
        return summarise(piece, dtype, **how)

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
    return max(1024, p)
