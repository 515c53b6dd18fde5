"""Every criterion as a threshold on the relative change in RSS.

A move compares a smaller model with a larger one, which has `size` columns and `df` residual
degrees of freedom. Under every criterion the larger model is the better when ::

    (RSS_small - RSS_big) / RSS_big > limit

where the limit depends only on n and `size`: it is ``F / df`` for a critical value F, and
``expm1(penalty / n)`` for an information criterion. So one search serves them all.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._arrays import Array, asarray_like, device, namespace, to_numpy
from .rule import Rule

Quantile: TypeAlias = Callable[[Array, Array], Array]
"""``(alpha, df) -> F``: the value that an F(1, df) variate passes with probability `alpha`."""

_PAGE = 512


class Thresholds(NamedTuple):
    """Tables. Problem b's entry for a larger model of `size` is ``offset[b] + stride * size``.

    For an information criterion the tables hold the limit itself; otherwise they hold F. With
    groups, whose df vary, they hold `enter` and `remove` as given.
    """

    enter: Array  # (entries,)
    remove: Array  # (entries,)
    offset: Array  # (B,) integers
    stride: int  # 0 or 1


def thresholds(
    n: Array,
    enter: Array | None,
    remove: Array | None,
    count: int,
    rule: Rule,
    quantile: Quantile | None = None,
) -> Thresholds:
    """The tables for `count` problems; `n`, `enter` and `remove` have shape (count,) or (1,).

    Critical values come from SciPy, by way of the host, unless a `quantile` is given.
    """
    xp, on = namespace(n), device(n)
    if rule.criterion == "aicc" and (counts := _whole_counts(n)) is not None:
        # Its table has a row for each n, so the problems share the rows of their few values.
        shared = thresholds(counts, None, None, len(counts), rule)
        return shared._replace(offset=shared.offset[(n - counts[0]).astype(np.int64)])
    if rule.greedy:
        enter = remove = xp.expm1(_penalty(n[:, None], rule) / n[:, None])
    elif enter is None or remove is None:
        raise TypeError(f"criterion {rule.criterion!r} needs thresholds")
    elif rule.criterion == "f" or rule.groups is not None:
        if enter.shape == remove.shape == (count,):
            return Thresholds(enter, remove, xp.arange(count, device=on), 0)
        enter, remove = enter[:, None], remove[:, None]
    elif quantile is None:
        return _critical_values(n, enter, remove, count, rule)
    else:
        df = n[:, None] - int(rule.intercept) - _sizes(n, rule)
        enter, remove = quantile(enter[:, None], df), quantile(remove[:, None], df)
    if enter.shape != remove.shape:
        enter, remove = xp.broadcast_arrays(enter, remove)
    rows, width = enter.shape
    offset = xp.broadcast_to(xp.arange(0, rows * width, width, device=on), (count,))
    return Thresholds(xp.reshape(enter, (-1,)), xp.reshape(remove, (-1,)), offset, int(width > 1))


def _whole_counts(n: Array) -> np.ndarray | None:
    """The whole numbers that span a NumPy array of them, if those are fewer than its entries."""
    if not (isinstance(n, np.ndarray) and n.size > 1 and np.array_equal(n, np.floor(n))):
        return None
    least, most = float(n.min()), float(n.max())
    few = most - least + 1 < n.size and least >= 0 and most < 2**24
    return np.arange(least, most + 1, dtype=n.dtype) if few else None


def _sizes(like: Array, rule: Rule) -> Array:
    # One past the largest model, because a search looks up the next size before it checks for room.
    return namespace(like).arange(rule.max_size + 2, dtype=like.dtype, device=device(like))


def _penalty(n: Array, rule: Rule) -> Array:
    """What the last column of a model adds to the criterion's penalty."""
    xp = namespace(n)
    if rule.criterion == "aic":
        return xp.full_like(n, 2.0)
    if rule.criterion == "bic":
        return xp.log(n)
    # AICc's penalty for k coefficients is 2kn / (n - k - 1), and infinite from k = n - 1 on.
    spare = n - (_sizes(n, rule) + int(rule.intercept))
    return xp.where(spare > 1, 2 * n * (n - 1) / (spare * (spare - 1)), xp.inf)


def _critical_values(n: Array, enter: Array, remove: Array, count: int, rule: Rule) -> Thresholds:
    """Tables for the "p" criterion that invert the F distribution as few times as they can."""
    dof = to_numpy(n).astype(np.float64) - rule.intercept
    dof = np.where(np.isfinite(dof) & (dof >= 1), dof, 1.0)  # The others have failed anyway.
    dof = np.minimum(dof, 2.0**50)  # Whole numbers stay exact, and F is at its limit long before.
    alphas = [to_numpy(x).astype(np.float64) for x in (enter, remove)]
    width = rule.max_size + 2
    first, last = int(dof.min() - width) // _PAGE, int(dof.max()) // _PAGE
    if (
        alphas[0].size == alphas[1].size == 1
        and np.array_equal(dof, np.floor(dof))
        and (last - first - 1) * _PAGE <= dof.size * width
    ):
        # One table by falling df, of which each problem reads its own stretch.
        pages = range(last, first - 1, -1)
        tables = [np.concatenate([_page(float(a[0]), page) for page in pages]) for a in alphas]
        offset = (last + 1) * _PAGE - 1 - dof.astype(np.int64)
    else:
        cases, row = np.unique(np.broadcast_arrays(dof, *alphas), axis=1, return_inverse=True)
        df = cases[0, :, None] - np.arange(width)
        tables = [_f_quantile(alpha[:, None], df).ravel() for alpha in cases[1:]]
        offset = row.ravel() * width
    enter, remove = (asarray_like(table.astype(rule.dtype), n) for table in tables)
    return Thresholds(enter, remove, asarray_like(np.broadcast_to(offset, count), n), 1)


@lru_cache(maxsize=1024)
def _page(alpha: float, page: int) -> np.ndarray:
    return _f_quantile(np.asarray(alpha), np.arange((page + 1) * _PAGE - 1, page * _PAGE - 1, -1))


def _f_quantile(alpha: np.ndarray, df: np.ndarray) -> np.ndarray:
    from scipy.special import stdtrit

    return np.where(alpha == 0, np.inf, stdtrit(np.maximum(df, 1.0), alpha / 2) ** 2)
