"""Sums of products for many weightings of one X, as one matrix product.

The products of each pair of columns are formed once, about an origin that all the weightings share,
and each weighting then moves its sums to its own means.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..._arrays import Array, asarray_like, device, empty_aligned, has_float64, namespace
from ..._tuning import PAIRS_LEAST_WEIGHTINGS, PAIRS_MOST_COLUMNS, TILE_CELLS
from ..problem.rule import least_square
from .moments import MOST_CANCELLATION, Multiply, Observations, Products, deviations, products

Switch: TypeAlias = Callable[[Array, Sequence[Callable[[], Any]]], Any]
"""A function like `Loops.switch`."""


def are_many(weightings: int, p: int) -> bool:
    return p <= PAIRS_MOST_COLUMNS and weightings >= max(PAIRS_LEAST_WEIGHTINGS, p)


def repays(data: Observations, drop_missing: bool) -> bool:
    """Whether `data` are enough weightings of one X."""
    designs, p = max(x.shape[0] for x in data if x is not None), data.X.shape[-1]
    weightings = [*data[2:4], *((data.y, data.exclude) if drop_missing else ())]
    return (
        data.X.shape[0] == 1
        and any(x is not None and x.shape[0] > 1 for x in weightings)
        and are_many(designs, p)
        and data.X.shape[-2] > 0
        and has_float64(data.X)
    )


def weighted_products(
    X: Array,
    y: Array,
    w: Array | None,
    centre: bool,
    *,
    exclude: Array | None = None,
    afresh: Multiply = products,
    switch: Switch | None = None,
) -> Products:
    """`moments.products` for X (1, 1, n, p). Weightings that would lose digits are done `afresh`.

    Nothing is promised of the columns in `exclude`. Under a trace it needs a `switch`.
    """
    if w is None or w.shape[0] == 1:
        return products(X, y, w, centre)
    found, sound = _about_one_origin(X[0, 0, ...], y, w[:, 0, :], centre)
    xp, p = namespace(X), X.shape[-1]
    if exclude is not None:
        sound = xp.concat([sound[:, :p] | exclude[:, 0, :], sound[:, p:]], axis=1)
    sound = xp.all(sound, axis=-1)
    if switch is not None:
        branches = lambda: _broadcast_like(found, afresh(X, y, w, centre)), lambda: found
        return switch(xp.all(sound), branches)
    if xp.all(sound):
        return found
    return _mended(found, ~sound, X, y, w, centre, afresh)


def _about_one_origin(X: Array, y: Array, w: Array, centre: bool) -> tuple[Products, Array]:
    """The products for X (n, p) and w (D, n), and which columns have kept their digits."""
    xp, p = namespace(X), X.shape[1]
    one_response = y.shape[:2] == (1, 1)  # Then it is one more column.
    Z, origin = _near_zero(xp.concat([X, y[0, ...].T], axis=1) if one_response else X, w, centre)
    q = Z.shape[1]
    sums = _pair_sums(xp.concat([Z.T, xp.ones_like(Z[:, :1].T)]), w)
    weight = sums[:, q, q:]
    shift = sums[:, q, :q] / xp.where(weight > 0, weight, 1.0)
    raw, xx = xp.linalg.diagonal(sums)[:, :q], sums[:, :q, :q]
    if centre:
        away = shift * xp.sqrt(weight)
        xx = xx - away[:, :, None] * away[:, None, :]
    sound = (raw <= MOST_CANCELLATION * xp.linalg.diagonal(xx)) & (raw < xp.inf)
    # A pair may underflow before a large weight can lift it.
    sound &= (raw >= least_square("float64") * weight) | ((raw == 0) & (shift == 0))
    mean = (origin + shift if centre else xp.zeros_like(shift))[:, None, :]
    xx = xx[:, None, :, :]
    if one_response:
        return (xx[..., :p, :p], xx[..., p, :p], xx[..., p, p], mean[..., :p], mean[..., p]), sound
    z, y_mean = deviations(y[:, None, ...].mT, w[:, None, :], centre)
    z = z[:, 0, ...].mT
    rooted = z * xp.sqrt(xp.where(w > 0, w, 0.0))[:, None, :]
    xy = xp.reshape(xp.reshape(rooted, (-1, Z.shape[0])) @ Z, (*z.shape[:2], p))
    return (xx, xy, xp.vecdot(z, z), mean, y_mean[:, 0, :]), sound


def _near_zero(X: Array, w: Array, centre: bool) -> tuple[Array, Array]:
    """X less an origin among its rows, with zeros in those that nothing weighs; and the origin."""
    xp = namespace(X)
    used = xp.max(w, axis=0) > 0
    X = xp.where(used[:, None], X, 0.0)
    if not centre:
        return X, xp.zeros_like(X[0, :])
    counted = xp.astype(used, X.dtype)
    spread, mean = (
        x[0, 0, ...] for x in deviations(X[None, None, ...], counted[None, None, :], True)
    )
    # Zero will do for most columns, and it keeps a rare level's zeros exact.
    small = 4 * mean * mean * xp.sum(counted) <= xp.sum(spread * spread, axis=0)
    origin = xp.where(small, 0.0, mean)
    return xp.where(used[:, None], X - origin, 0.0), origin


def _pair_sums(columns: Array, w: Array) -> Array:
    """The weighted sums of products, (D, q, q), of `columns` (q, n)."""
    xp, (q, n) = namespace(w), columns.shape
    i, j = np.triu_indices(q)
    place = np.empty((q, q), np.intp)
    place[i, j] = place[j, i] = np.arange(len(i))
    if xp is np:  # Each run of pairs is used while it is in the cache.
        sums = np.zeros((len(w), len(i)))
        pairs = empty_aligned((len(i), min(n, max(128, TILE_CELLS // len(i)))), "float64")
        for top in range(0, n, pairs.shape[1]):
            run = np.ascontiguousarray(columns[:, top : top + pairs.shape[1]])
            some = pairs[:, : run.shape[1]]
            for k in range(q):
                np.multiply(run[k], run[k:], out=some[place[k, k] :][: q - k])
            sums += w[:, top : top + run.shape[1]] @ some.T
    else:
        left, right = (xp.take(columns, asarray_like(k, w), axis=0) for k in (i, j))
        sums = w @ (left * right).T
    return xp.reshape(xp.take(sums, asarray_like(place.ravel(), w), axis=1), (-1, q, q))


def _broadcast_like(found: Products, other: Products) -> Any:
    xp = namespace(found[0])
    return tuple(xp.broadcast_to(x, like.shape) for x, like in zip(other, found, strict=True))


def _mended(
    found: Products, lost: Array, X: Array, y: Array, w: Array, centre: bool, afresh: Multiply
) -> Any:
    """`found`, with the weightings that have `lost` digits summed afresh, a few at a time."""
    xp, which = namespace(X), namespace(X).nonzero(lost)[0]
    count, step = which.shape[0], max(1, TILE_CELLS // (X.shape[-2] * X.shape[-1]))
    parts = []
    for start in range(0, count, step):
        some = which[start : min(start + step, count)]
        own = y if y.shape[0] == 1 else xp.take(y, some, axis=0)
        part = afresh(X, own, xp.take(w, some, axis=0), centre)
        parts.append([xp.broadcast_to(x, (some.shape[0], *x.shape[1:])) for x in part])
    total = lost.shape[0]
    places = total - 1 + xp.cumulative_sum(xp.astype(lost, which.dtype))
    places = xp.where(lost, places, xp.arange(total, dtype=which.dtype, device=device(X)))
    return tuple(
        xp.take(xp.concat([xp.broadcast_to(old, (total, *old.shape[1:])), *new]), places, axis=0)
        for old, *new in zip(found, *parts, strict=True)
    )
