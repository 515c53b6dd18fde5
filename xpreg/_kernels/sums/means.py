"""The means that fill the gaps of columns."""

from ..._arrays import Array, namespace


def column_means(X: Array, weight: Array) -> Array:
    """The means (..., p) of what X (..., n, p) holds, by `weight` (..., n); 0 if it holds nothing.

    A column that is constant but for its gaps gets exactly that constant.
    """
    xp = namespace(X)
    known = ~xp.isnan(X) & (weight[..., None] > 0)
    weight = xp.where(known, weight[..., None], 0.0)
    total = xp.sum(weight, axis=-2)
    origin = xp.where(total > 0, xp.max(xp.where(known, X, -xp.inf), axis=-2), 0.0)
    excess = xp.sum(weight * xp.where(known, X - origin[..., None, :], 0.0), axis=-2)
    return origin + excess / xp.where(total > 0, total, 1.0)
