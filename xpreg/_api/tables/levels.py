"""Bring moments to other dummies: those of a merged table, or of a model with no intercept."""

from collections.abc import Sequence

import numpy as np

from ..._arrays import Array, asarray_like, namespace
from ..._kernels.sums.moments import Sums
from .encoding import Term
from .recipes import refuse_lags

MAX_MERGED_LEVELS = 1000
"""The most levels of a text column in all the parts of a table."""


def union(a: Term, b: Term) -> Term:
    """The term that the rows of both parts would have given together."""
    if a.formula or b.formula:
        return _of_formulas(a, b)
    if a.levels is None or b.levels is None:
        if a.levels or b.levels:
            raise ValueError(
                f"column {a.name!r} holds numbers in one part and labels in the other, so their "
                "moments cannot be merged; give it one type in both"
            )
        return Term(a.name)
    found = {*a.levels, *b.levels}
    categorical = a.categorical or b.categorical
    if len(found) > MAX_MERGED_LEVELS and not categorical:
        raise ValueError(
            f"column {a.name!r} has {len(found)} levels in the two parts together, so it looks "
            f"like an identifier; leave it out, or make it categorical. "
            f"The limit is {MAX_MERGED_LEVELS}"
        )
    if not (a.order or b.order):
        return Term(a.name, tuple(sorted(found)), (), categorical)
    order = tuple(dict.fromkeys([*a.order, *b.order, *a.levels, *b.levels]))
    return Term(a.name, tuple(level for level in order if level in found), order, categorical)


def _of_formulas(a: Term, b: Term) -> Term:
    if a.formula != b.formula:
        raise ValueError(
            "moments merge only if they come from one formula, whose left side learns nothing "
            "from the rows, as scale(y) would"
        )
    refuse_lags([a], "where two parts meet")
    if not (a.recipe or b.recipe):
        merged = union(a._replace(formula=""), b._replace(formula=""))
        return merged._replace(full=a.full or b.full, formula=a.formula, parts=a.parts)
    if a.recipe != b.recipe:
        raise ValueError(
            f"the term {a.name!r} learnt other levels or constants from each part, so their "
            "moments cannot be merged; fix them in the formula, as in C(g, levels=[...]), "
            "poly(t, 2, raw=True) or bs(t, knots=[...], lower_bound=0, upper_bound=1)"
        )
    return a


def recode(sums: Sums, old: Sequence[Term], new: Sequence[Term]) -> Sums:
    """The sums that the `new` terms would have given, on rows that were encoded with the `old`.

    A new dummy is an old one, or is zero, or marks the old baseline: one less the old dummies.
    """
    if all(a.dummies == b.dummies and a.levels == b.levels for a, b in zip(old, new, strict=True)):
        return sums
    xp = namespace(sums.xx)

    def along_last(x: Array, one: int) -> Array:
        """`one` is the value that a column of ones has in `x`: 1 in means, 0 in products."""
        parts, start = [], 0
        for a, b in zip(old, new, strict=True):
            block = x[..., start : start + len(a.names)]
            start += len(a.names)
            if not b.dummies:
                parts.append(block)
                continue
            levels, total = a.levels or (), xp.sum(block, axis=-1, keepdims=True)
            known = {level: block[..., i : i + 1] for i, level in enumerate(a.dummies)}
            known |= dict.fromkeys(() if a.full else levels[:1], one - total)
            parts += [known.get(level, 0 * total) for level in b.dummies]  # NaN stays NaN.
        return xp.concat(parts, axis=-1)

    # Where a problem had no row at the old baseline, the subtraction leaves rounding error.
    derived = [
        level in (a.levels or ())[:1] and not a.full
        for a, b in zip(old, new, strict=True)
        for level in b.dummies or [None] * b.width
    ]
    mean = along_last(sums.x_mean, 1)
    absent = asarray_like(np.array(derived), mean) & (mean < 8 * xp.finfo(mean.dtype).eps)
    xx = along_last(xp.matrix_transpose(along_last(sums.xx, 0)), 0)
    return sums._replace(
        xx=xp.where(absent[..., :, None] | absent[..., None, :], 0.0, xx),
        xy=xp.where(absent, 0.0, along_last(sums.xy, 0)),
        x_mean=xp.where(absent, 0.0, mean),
    )
