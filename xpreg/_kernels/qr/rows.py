"""Which rows a fit uses, and the square roots of their weights."""

from ..._arrays import Array, namespace
from ..sums.means import column_means

BAD = -1.0
"""Stands for the root of a weight that is negative, or too large for the working type."""


def roots(weights: Array, *, tiny: float, huge: float) -> Array:
    """The square roots, in the weights' own type, ready for one whose range is `tiny` to `huge`.

    No positive weight has a root that vanishes there, so its row still counts. NaN stays NaN.
    """
    xp = namespace(weights)
    huge = min(huge, float(xp.finfo(weights.dtype).max))
    positive = (weights > 0) & (weights <= huge)
    root = xp.sqrt(xp.where(positive, weights, 1.0))
    least = tiny**0.5 * 2.0**-20  # Its square is lost beside any weight that the type holds.
    root = xp.where(root < least, least, root)
    return xp.where(positive, root, xp.where((weights < 0) | (weights > huge), BAD, weights))


def without_gaps(X: Array, counted: Array | None, y: Array | None, root: Array | None) -> Array:
    """`root`, or ones, with 0 for each row that has a NaN in it, in `y` or in `X`.

    Of `X`, only the columns ``counted (..., p)`` are read; by default, all.
    """
    xp = namespace(X)
    gaps = xp.any(xp.isnan(X) if counted is None else xp.isnan(X) & counted[..., None, :], axis=-1)
    if y is not None:
        gaps = gaps | xp.isnan(y)
    if root is None:
        return xp.astype(~gaps, X.dtype)
    return xp.where(gaps | xp.isnan(root), 0.0, root)


def with_means(X: Array, root: Array) -> Array:
    """`X`, with each gap filled by the weighted mean of its column; by 0 if that has no value."""
    xp = namespace(X)
    means = column_means(X, xp.where(root > 0, root, 0.0) ** 2)
    return xp.where(xp.isnan(X), means[..., None, :], X)


def is_light(root: Array) -> Array:
    """Whether the weight is too small for its type, and so counts for nothing in a sum."""
    return root < float(namespace(root).finfo(root.dtype).smallest_normal) ** 0.5
