"""What the sums of some folds say of the rows outside each, and of a model's error inside it.

Arrays here have the folds on their first axis, and then batch axes that broadcast.
"""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from ..._arrays import Array, namespace
from .moments import Sums, merge

_LEAST_SHARE = {64: 1e-5, 32: 2e-2}
"""By the bits of a float: the least error, as a share of the terms that cancel to give it, that
keeps about 10 digits, or 5."""


def joined(parts: Sequence[Sums]) -> Sums:
    """The sums of several runs of folds, as one.

    Responses may share their design in one run, and have gaps of their own in another.
    """
    xp, fields = namespace(parts[0].xx), []
    for field in zip(*parts, strict=True):
        shape = np.broadcast_shapes(*(x.shape[1:] for x in field))
        fields.append(xp.concat([xp.broadcast_to(x, (x.shape[0], *shape)) for x in field]))
    return Sums(*fields)


def outside_each(folds: Sums) -> Sums:
    """For each fold, the sums of all the others.

    Those before it are merged with those after it. To subtract it from the total would leave the
    rounding error of any outlier that it holds.
    """
    each = [Sums._make(x[k : k + 1, ...] for x in folds) for k in range(folds.yy.shape[0])]
    before = list(accumulate(each[:-1], merge))
    after = list(accumulate(each[:0:-1], merge))[::-1]
    return joined([after[0], *map(merge, before[:-1], after[1:]), before[-1]])


def squared_error(sums: Sums, coef: Array, intercept: Array) -> tuple[Array, Array]:
    """The weighted sum of a model's squared errors on the rows, and whether it has its digits."""
    xp = namespace(coef)
    spread = xp.sqrt(xp.linalg.diagonal(sums.xx))
    terms = xp.sqrt(sums.yy) + xp.sum(xp.where(coef == 0, 0.0, xp.abs(coef) * spread), axis=-1)
    # A column outside the model may hold anything. One inside it has left its mark on `terms`.
    xx, xy, x_mean = (xp.where(xp.isfinite(x), x, 0.0) for x in (sums.xx, sums.xy, sums.x_mean))
    explained = xp.sum(coef * (2 * xy - xp.vecdot(xx, coef[..., None, :])), axis=-1)
    bias = sums.y_mean - intercept - xp.sum(coef * x_mean, axis=-1)
    error = sums.yy - explained + sums.weight * bias**2
    return error, error >= _LEAST_SHARE[xp.finfo(error.dtype).bits] * terms**2
