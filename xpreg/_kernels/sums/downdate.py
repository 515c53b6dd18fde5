"""Sums for responses with gaps of their own, by taking rows out of their design's products.

That is a subtraction, so it is checked, and problems for which it cancels digits are left out.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._tuning import (
    GAPS_LEAST_RESPONSES,
    GAPS_MOST_SHARE,
    GAPS_MOST_SHARE_COMPILED,
    GAPS_TILE_CELLS,
)
from ..numba import cache
from ..numba.scratch import aligned, whole_vectors
from .gaps import Gaps, Which, boxes, in_rows
from .moments import MOST_CANCELLATION, Sums, least_rows


class Part(NamedTuple):
    """Some problems, as a grid of one design each."""

    which: Which
    sums: Sums  # Here `xx` is only a diagonal, and there is one for each pattern of gaps.
    matrices: np.ndarray  # (U, p, p): one for each pattern too,
    design: np.ndarray  # and this says which is whose.


def downdated(gaps: Gaps, dtype: str, cells: int) -> Iterator[Part]:
    """The problems that keep their digits, in parts whose matrices take about `cells`."""
    empty = (gaps.lacking == gaps.live[:, None]).ravel()
    share = GAPS_MOST_SHARE_COMPILED if gaps.compiled else GAPS_MOST_SHARE
    light = (gaps.lacking <= share * gaps.live[:, None]).ravel()
    wanted = (light & ~empty).reshape(gaps.shape)
    light = np.flatnonzero(wanted)
    if light.size and gaps.shape[1] >= GAPS_LEAST_RESPONSES:
        totals, pattern = _totals(gaps, wanted), gaps.patterns(light)
        step = max(1, cells // (gaps.p**2 + gaps.n // 8))
        for start in range(0, pattern.max() + 1, step):
            inside = (pattern >= start) & (pattern < start + step)
            part = _part(gaps, totals, light[inside], pattern[inside] - start, dtype)
            if part.which.size:
                yield part
    if empty.any():
        yield _without_rows(gaps, np.flatnonzero(empty), dtype)


class _Totals(NamedTuple):
    """Weighted sums about origins near the means, over all the rows. A gap counts as the origin."""

    origin: np.ndarray  # (D, p)
    n: np.ndarray  # (D,)
    weight: np.ndarray  # (D,)
    x: np.ndarray  # (D, p)
    xx: np.ndarray  # (D, p, p)
    y: np.ndarray  # (B,)
    yy: np.ndarray  # (B,)
    xy: np.ndarray  # (B, p)


class _Designs(NamedTuple):
    """For each of U patterns of gaps."""

    xx: np.ndarray  # (U, p, p): about the means
    squares: np.ndarray  # (U, p): its diagonal
    x: np.ndarray  # (U, p): weighted sums about the origin
    weight: np.ndarray
    lost: np.ndarray  # Observations.


def _totals(gaps: Gaps, wanted: np.ndarray) -> _Totals:
    """The totals of every design, and of at least the responses that are `wanted`, (D, M)."""
    (D, M), n, p, rows = gaps.shape, gaps.n, gaps.p, min(least_rows(gaps.p), gaps.n)
    X = np.broadcast_to(gaps.data.X[:, 0], (D, n, p))
    origin, xx = np.zeros((D, p)), np.zeros((D, p + 1, p + 1))
    xy, yy = np.zeros((D, M, p + 1)), np.zeros((D, M))
    runs = [slice(top, top + rows) for top in range(0, n, rows)]
    step = max(GAPS_TILE_CELLS // rows, p)
    deviations = _deviations_compiled if gaps.compiled else _deviations
    for d, _ in boxes((D, 1), GAPS_TILE_CELLS // (rows * max(p, M))):
        if gaps.centre:
            origin[d] = _means(X[d], gaps.w[d], runs)
        for run in runs:
            root = np.sqrt(gaps.w[d, run])
            Z = np.ones((*root.shape, p + 1))  # The column of ones gives the plain sums.
            np.subtract(X[d, run], origin[d, None, :], out=Z[..., :p])
            if np.any(root != 1):
                Z = np.where(root[..., None] > 0, Z * root[..., None], 0.0)
            xx[d] += Z.mT @ Z
            for m in (slice(i, i + step) for i in range(0, M, step)):
                which = np.flatnonzero(wanted[d, m].any(axis=0))
                z = deviations(gaps.y[d, m, run], which, gaps.y_origin[d, m], root)
                some = slice(None) if len(which) == wanted[0, m].size else which
                xy[d, m][:, some] += z @ Z
                yy[d, m][:, some] += np.vecdot(z, z)
    xy, counts = xy.reshape(D * M, p + 1), (gaps.count.sum(axis=-1), gaps.w.sum(axis=-1))
    return _Totals(origin, *counts, xx[:, p, :p], xx[:, :p, :p], xy[:, p], yy.ravel(), xy[:, :p])


def _deviations(y: np.ndarray, which: Which, origin: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Responses `which` of y (D, M, n) less their origins, times `root` (D, n). Gaps become 0."""
    z = np.ascontiguousarray(y[:, which], np.float64)
    gaps = np.flatnonzero(np.isnan(z))
    z -= origin[:, which, None]
    z.ravel()[gaps] = 0.0
    return np.where(root[:, None, :] > 0, z * root[:, None, :], 0.0) if np.any(root != 1) else z


def _deviations_compiled(
    y: np.ndarray, which: Which, origin: np.ndarray, root: np.ndarray
) -> np.ndarray:
    z = np.empty((len(y), len(which), y.shape[2]))
    cache.load("deviations", "float64")(in_rows(y), which, origin, root, z)
    return z


def _means(X: np.ndarray, w: np.ndarray, runs: list[slice]) -> np.ndarray:
    """The weighted means of X (D, n, p), exact for a constant column."""
    heaviest = X[np.arange(len(X)), w.argmax(axis=-1), None, :].astype(np.float64)
    total = np.zeros_like(heaviest)
    for run in runs:
        away = X[:, run] - heaviest
        away[~(w[:, run] > 0)] = 0.0
        total += w[:, None, run] @ away
    return heaviest[:, 0] + total[:, 0] / w.sum(axis=-1)[:, None]


def _part(gaps: Gaps, totals: _Totals, which: Which, pattern: np.ndarray, dtype: str) -> Part:
    examples = np.empty(pattern.max() + 1, np.int64)
    examples[pattern] = which
    if gaps.compiled:
        own = _take_out_compiled(gaps, totals, examples)
    else:
        order = np.argsort(gaps.lacking.ravel()[examples], kind="stable")
        examples, pattern = examples[order], np.argsort(order)[pattern]
        own = _take_out(gaps, totals, examples)
    d = examples // gaps.shape[1]
    x_mean = totals.origin[d] + own.x / own.weight[:, None] if gaps.centre else np.zeros_like(own.x)

    shift = totals.y[which] / own.weight[pattern] if gaps.centre else np.zeros(len(which))
    yy = totals.yy[which] - shift * totals.y[which]
    sound = _are_sound(gaps, totals, d, own)[pattern] & _keeps_digits(totals.yy[which], yy)
    if not sound.all():
        which, pattern, shift, yy = (x[sound] for x in (which, pattern, shift, yy))
    xy, d, lost = totals.xy[which], d[pattern], own.lost[pattern]
    xy -= own.x[pattern] * shift[:, None]
    fields = (
        *(own.squares, xy, yy, x_mean[pattern], gaps.y_origin.ravel()[which] + shift),
        *(totals.n[d] - lost, own.weight[pattern], gaps.dropped[d] + lost),
    )
    typed = (x.astype(dtype, copy=False)[:, None] for x in fields)
    sums = Sums._make([*typed, gaps.status[d, None]])
    return Part(which, sums, own.xx.astype(dtype, copy=False), pattern)


def _without_rows(gaps: Gaps, which: Which, dtype: str) -> Part:
    d, zero, p = which // gaps.shape[1], np.zeros((1, 1), dtype), gaps.p
    xx, zeros = np.zeros((1, p, p), dtype), np.zeros((1, 1, p), dtype)
    dropped = (gaps.dropped + gaps.count.sum(axis=-1)).astype(dtype)[d, None]
    sums = Sums(zeros, zeros, zero, zeros, zero, zero, zero, dropped, gaps.status[d, None])
    return Part(which, sums, xx, np.zeros(len(which), np.intp))


def _are_sound(gaps: Gaps, totals: _Totals, d: np.ndarray, own: _Designs) -> np.ndarray:
    columns = _keeps_digits(np.linalg.diagonal(totals.xx)[d], own.squares)
    if (exclude := gaps.data.exclude) is not None:
        columns |= exclude[d % len(exclude), 0]
    counts = _keeps_digits(totals.n[d], totals.n[d] - own.lost) & (own.weight > 0)
    return columns.all(axis=-1) & counts & _keeps_digits(totals.weight[d], own.weight)


def _keeps_digits(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return (before <= MOST_CANCELLATION * after) & (before < np.inf)


def _blank(totals: _Totals, d: np.ndarray) -> _Designs:
    """Room for a pattern on each of the designs `d`. Its `x` and `weight` start as the totals."""
    count, p = len(d), totals.x.shape[1]
    x = np.ascontiguousarray(totals.x[d])
    return _Designs(np.empty((count, p, p)), np.empty_like(x), x, totals.weight[d], np.empty(count))


def _take_out(gaps: Gaps, totals: _Totals, examples: Which) -> _Designs:
    """The sums of X on the rows of each example. Their gaps rise in number, so few rows pad."""
    (designs, m), X, p = np.divmod(examples, gaps.shape[1]), gaps.data.X[:, 0], gaps.p
    lacking, count = gaps.lacking[designs, m], len(examples)
    own = _blank(totals, designs)
    weighted = gaps.data.weights is not None or gaps.data.frequencies is not None
    step = max(1, GAPS_TILE_CELLS // (p * (p + 2 * int(lacking[-1])) + gaps.n // 8))
    for some in (slice(i, i + step) for i in range(0, count, step)):
        rows, real = _padded_rows(gaps.gone(designs[some], m[some]), lacking[some])
        d = designs[some] if gaps.shape[0] > 1 else designs[:1]
        w = gaps.w[d[:, None], rows] * real
        own.lost[some] = np.vecdot(gaps.count[d[:, None], rows], real)
        own.weight[some], root = totals.weight[d] - w.sum(axis=-1), np.sqrt(w)
        gone = X[d[:, None] % len(X), rows].astype(np.float64, copy=False)
        gone -= totals.origin[d, None, :]
        if weighted:
            gone *= root[..., None]
        gone[w == 0] = 0.0
        own.x[some] -= (root[:, None, :] @ gone)[:, 0]
        if gaps.centre:  # The last place, which is padding, moves the products to the means.
            gone[:, -1] = own.x[some] / np.sqrt(own.weight[some])[:, None]
        np.matmul(gone.mT, -gone, out=own.xx[some])
        own.xx[some] += totals.xx[d]
        own.squares[some] = np.linalg.diagonal(own.xx[some])
    return own


def _padded_rows(gone: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places that are `gone` in each row, and which places are not padding."""
    real = np.arange(counts.max() + 1) < counts[:, None]
    rows = np.zeros(real.shape, np.intp)
    rows[real] = np.flatnonzero(gone) - np.repeat(np.arange(0, gone.size, gone.shape[1]), counts)
    return rows, real


def _take_out_compiled(gaps: Gaps, totals: _Totals, examples: Which) -> _Designs:
    (d, m), X, p = np.divmod(examples, gaps.shape[1]), gaps.data.X[:, 0], gaps.p
    own, most = _blank(totals, d), int(gaps.lacking[d, m].max()) + 1
    scratch = aligned((most, whole_vectors(p, "float64")), "float64"), np.empty(most)
    bits = np.ascontiguousarray(gaps.bits[d, m]).view(np.int64)
    designs = gaps.w, gaps.count, totals.origin, totals.xx
    cache.load("downdate", X.dtype.name)(X, bits, d, gaps.centre, *designs, *scratch, *own)
    return own
