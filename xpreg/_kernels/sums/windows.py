"""The sums of the window that ends at each row, in O(p²) each, and with no subtraction of rows.

Each key's rows are cut into blocks as long as a window. A window is then the end of one block, its
*older* part, and the start of the next, its *newer* part. Running sums give both: backward through
a block, and forward. Neither has seen a row outside the window, so none can leave a trace.

Arrays here have the rows first, and then the batch axes, of which all have equally many.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, cast, map_fields, namespace
from ..._status import BAD_WEIGHTS, TOO_FEW_ROWS
from ..._tuning import SCAN_LOOP_CELLS
from .moments import Sums, missing_rows
from .spans import take


def in_halves(combine: Callable[[Any, Any], Any], items: Any) -> Any:
    """Each item combined with all before it, in twice the work of a loop and log n steps."""
    n, xp = items[0].shape[0], namespace(items[0])
    if n < 2:
        return items

    def cut(some: Any, *bounds: int) -> Any:
        return map_fields(lambda x: x[slice(*bounds), ...], some)

    def woven(x: Array, even: Array, odd: Array) -> Array:
        out = xp.empty_like(x)
        out[:1, ...], out[2::2, ...], out[1::2, ...] = x[:1, ...], even, odd
        return out

    odd = in_halves(combine, combine(cut(items, 0, n - 1, 2), cut(items, 1, n, 2)))
    return map_fields(woven, items, combine(cut(odd, 0, (n - 1) // 2), cut(items, 2, n, 2)), odd)


class Windows(NamedTuple):
    """The windows of rows that are sorted by key."""

    position: np.ndarray  # (n,): how many rows of its key come before each.
    length: int  # For expanding windows, that of the longest key.
    min_rows: int
    decay: float | None  # A row's weight, over that of the next.
    scan: Callable[..., Any] = in_halves  # A backend may have a better way.

    @property
    def in_block(self) -> np.ndarray:
        return self.position % self.length

    @property
    def has_older(self) -> np.ndarray:
        return (self.position >= self.length) & (self.in_block < self.length - 1)


class Series(NamedTuple):
    """Rows, and the counts of their windows."""

    X: Array  # (n, ..., p)
    y: Array  # (n, ...)
    w: Array  # (n, ...): zero for a row that is deleted.
    n: Array
    dropped: Array
    status: Array
    scale: Array | None  # With a decay: the factor that makes its weights add up to n.


def series(
    rows: dict[str, Array], windows: Windows, dtype: str, drop_missing: bool, exclude: Array | None
) -> Series:
    """Weigh and count `rows`, which are in one library. `dtype` is the type to sum in."""
    X, y = rows["X"], rows["y"]
    xp = namespace(X)
    w = count = cast(np.ones((X.shape[0], *[1] * (y.ndim - 1))), X, dtype)
    gaps = bad = count < 0
    if drop_missing:
        left_out = None if exclude is None else exclude[None, ...]
        gaps = missing_rows(X[..., None, :], y[..., None], left_out)[..., 0]
    for name in sorted(rows.keys() & {"weights", "frequencies"}):
        x = cast(rows[name], X, dtype)
        if drop_missing:
            gaps, x = gaps | xp.isnan(x), xp.where(xp.isnan(x), 1.0, x)
        valid = (x >= 0) & (x < xp.inf)
        bad, x = bad | ~valid, xp.where(valid, x, 1.0)
        w, count = w * x, xp.where(x > 0, count * x if name == "frequencies" else count, 0.0)
    lost, w, count = xp.where(gaps, count, 0.0), xp.where(gaps, 0.0, w), xp.where(gaps, 0.0, count)

    def totals(x: Array) -> Array:
        return _totals(cast(x, X, dtype), windows, 1.0)

    n, scale = totals(count), None
    usable = totals(count > 0) if "frequencies" in rows else n
    status = xp.astype(totals(bad) > 0, xp.int32) * BAD_WEIGHTS
    status = xp.where(usable < windows.min_rows, TOO_FEW_ROWS, status)
    if windows.decay is not None:
        first, second = (_totals(count, windows, windows.decay**k) for k in (1, 2))
        scale = first / xp.where(second > 0, second, 1.0)
        n = first * scale
    return Series(X, y, w, n, totals(lost), status, scale)


def _totals(x: Array, windows: Windows, decay: float) -> Array:
    """The sum of `x` (n, ...) over each window."""
    if isinstance(x, np.ndarray) and decay == 1 and ((x == 0) | (x == 1)).all():
        total, end = np.cumsum(x, axis=0), np.arange(len(x))  # Counts subtract exactly.
        return total - (total - x)[end - np.minimum(windows.position, windows.length - 1)]
    forward, backward = _keeps(windows)
    newer = _running(1.0 * x, _column(forward * decay, x), windows)
    aged = _flip(x * _column(decay ** _age(windows), x))
    older = _flip(_running(aged, _column(backward[::-1], x), windows))
    older = take(older, np.maximum(np.arange(x.shape[0]) - windows.length + 1, 0), 0)
    return newer + _times(_column(_older_share(windows, decay), x), older)


def _keeps(windows: Windows) -> tuple[np.ndarray, np.ndarray]:
    """Whether each row is in one block with the row before it, and with the row after it."""
    forward = windows.in_block > 0
    return forward, np.append(forward[1:], False)


def _age(windows: Windows) -> np.ndarray:
    """Rows to the end of a whole block. An older part is weighed as it was there."""
    return windows.length - 1.0 - windows.in_block


def _older_share(windows: Windows, decay: float) -> np.ndarray:
    return windows.has_older * decay ** (windows.in_block + 1.0)


def _column(values: np.ndarray, like: Array) -> Array:
    """One value for each row, to broadcast against `like`."""
    dtype = f"float{namespace(like).finfo(like.dtype).bits}"
    return cast(values.reshape(-1, *[1] * (like.ndim - 1)), like, dtype)


def _flip(x: Array) -> Array:
    return namespace(x).flip(x, axis=0)


def _times(factor: Array, x: Array) -> Array:
    """The product; zero where `factor` is, whatever `x` holds. `x` may have more axes."""
    factor = factor[(..., *[None] * (x.ndim - factor.ndim))]
    return namespace(x).where(factor > 0, x, 0.0) * factor


def _running(x: Array, keep: Array, windows: Windows) -> Array:
    """``total[t] = keep[t] * total[t - 1] + x[t]``. It may overwrite `x`."""
    if isinstance(x, np.ndarray) and x[0].size >= SCAN_LOOP_CELLS:
        for t, share in enumerate(keep.ravel().tolist()):
            if t and share:
                x[t] += x[t - 1] if share == 1 else share * x[t - 1]
        return x
    return windows.scan(lambda a, b: (a[0] * b[0], _times(b[0], a[1]) + b[1]), (keep, x))[1]


class _Mean(NamedTuple):
    """A mean as one of the rows and a shift, so that an offset or a constant cancels exactly."""

    origin: Array
    shift: Array

    def less(self, other: "_Mean") -> Array:
        return (self.origin - other.origin) + (self.shift - other.shift)


class _Centre(NamedTuple):
    """The weight and the means of some rows. All have a last axis, of length p or 1."""

    keep: Array  # What becomes of the weight of earlier rows.
    weight: Array
    x: _Mean
    y: _Mean


def _after(a: _Centre, b: _Centre) -> _Centre:
    xp, earlier = namespace(a.weight), a.weight * b.keep
    weight, first = earlier + b.weight, earlier > b.weight
    share = xp.where(first, b.weight, -earlier) / xp.where(weight > 0, weight, 1.0)

    def mean(u: _Mean, v: _Mean) -> _Mean:
        step = xp.where(share != 0, v.less(u), 0.0) * share
        return _Mean(xp.where(first, u.origin, v.origin), xp.where(first, u.shift, v.shift) + step)

    return _Centre(a.keep * b.keep, weight, mean(a.x, b.x), mean(a.y, b.y))


def _between(a: _Centre, b: _Centre) -> tuple[Array, Array, Array]:
    """What the distance between two sets' means adds to their products."""
    xp, earlier = namespace(a.weight), a.weight * b.keep
    factor = earlier * (b.weight / xp.where(earlier > 0, earlier + b.weight, 1.0))
    root = xp.sqrt(xp.where(factor > 0, factor, 1.0))
    x, y = (xp.where(factor > 0, v.less(u), 0.0) * root for u, v in ((a.x, b.x), (a.y, b.y)))
    return x[..., :, None] * x[..., None, :], x * y, y * y


class _Part(NamedTuple):
    centre: _Centre
    products: tuple[Array, Array, Array]

    def rows(self, start: int | None, stop: int | None) -> "_Part":
        return map_fields(lambda x: namespace(x).asarray(x[start:stop, ...], copy=True), self)


def _through(
    data: Series,
    windows: Windows,
    at: np.ndarray,
    keep: np.ndarray,
    share: np.ndarray,
    before: _Part | None,
) -> _Part:
    """What came `before`, and then the running sums of the rows `at`, by Welford's update."""
    xp = namespace(data.w)
    w = take(data.w, at, 0)[..., None]
    w = w * _column(share, w)
    X, y = (
        xp.where(w > 0, xp.astype(take(x, at, 0), w.dtype), 0.0)
        for x in (data.X, data.y[..., None])
    )
    rows = _Centre(_column(keep, w), w, *(_Mean(x, xp.zeros_like(x)) for x in (X, y)))
    first = before.centre if before else map_fields(lambda x: xp.zeros_like(x[:1, ...]), rows)
    both = map_fields(lambda a, b: xp.concat([a, b]), first, rows)
    centres = windows.scan(_after, both)
    steps = _between(map_fields(lambda x: x[:-1, ...], centres), rows)
    starts = before.products if before else [xp.zeros_like(x[:1, ...]) for x in steps]
    sums: Any = (
        _running(xp.concat([start, x]), both.keep, windows)
        for start, x in zip(starts, steps, strict=True)
    )
    return _Part(centres, tuple(sums))


def _older_parts(data: Series, windows: Windows, edges: Sequence[int]) -> Iterator[_Part]:
    """For each stretch of windows, the rows of the block before that each still holds."""
    keep, share = _keeps(windows)[1], (windows.decay or 1.0) ** _age(windows)
    ends = np.flatnonzero(~keep) + 1
    firsts = [max(0, edge - windows.length + 1) for edge in edges]

    def backward(start: int, stop: int, before: _Part | None) -> _Part:
        at = np.arange(stop - 1, start - 1, -1)
        return _through(data, windows, at, keep[at], share[at], before)

    # A stretch that ends within a block goes on from the sums of the rest of that block.
    rests: list[_Part | None] = [None] * len(firsts)
    bounds = [*firsts, *range(firsts[-1], len(keep), edges[1])[1:], len(keep)]
    rest = None
    for i in reversed(range(1, len(bounds) - 1)):
        start, stop = bounds[i], min(bounds[i + 1], ends[np.searchsorted(ends, bounds[i], "right")])
        if start < stop:
            rest = backward(start, stop, rest).rows(-1, None)
        if i < len(rests):
            rests[i] = rest
    for i, (start, stop) in enumerate(pairwise(edges)):
        low = min(firsts[i], firsts[i + 1] - 1) if firsts[i + 1] else 0
        high = max(firsts[i + 1], 1)
        part = backward(low, high, rests[i + 1])
        at = high - np.maximum(np.arange(start, stop) - windows.length + 1, 0)
        yield map_fields(lambda x, at=at: take(x, at, 0), part)


def stretches(data: Series, windows: Windows, size: int) -> Iterator[tuple[slice, Sums]]:
    """The sums of all the windows, `size` at a time."""
    n, decay = len(windows.position), windows.decay or 1.0
    edges, keep = [*range(0, n, size), n], _keeps(windows)[0] * decay
    share, last = _older_share(windows, decay), None
    olders = _older_parts(data, windows, edges) if share.any() else None
    for start, stop in pairwise(edges):
        at = np.arange(start, stop)
        part = _through(data, windows, at, keep[at], np.ones(len(at)), last)
        last = part.rows(-1, None)
        centre, products = map_fields(lambda x: x[1:, ...], part)
        if olders:
            older, centre = next(olders), centre._replace(keep=_column(share[at], centre.weight))
            terms = zip(products, older.products, _between(older.centre, centre), strict=True)
            products = [_added(more, new, old, centre.keep) for new, old, more in terms]
            centre = _after(older.centre, centre)
        (xx, xy, yy), (x, y) = products, (mean.origin + mean.shift for mean in centre[2:])
        run = slice(start, stop)
        yield run, as_sums(data, run, xx, xy, yy[..., 0], x, y[..., 0], centre.weight[..., 0])


def _added(total: Array, newer: Array, older: Array, share: Array) -> Array:
    """``total + newer + _times(share, older)``; on NumPy, in the memory of those it is given."""
    if not isinstance(total, np.ndarray):
        return total + newer + _times(share, older)
    share = share.ravel()
    older[share == 0] = 0
    if not ((share == 0) | (share == 1)).all():
        older *= _column(share, older)
    total += newer
    total += older
    return total


def as_sums(data: Series, run: slice, *parts: Array) -> Sums:
    """The `Sums` of a run of windows, from their products, means and weights."""
    xx, xy, yy, x_mean, y_mean, weight = parts
    if data.scale is not None:
        xx, xy, yy, weight = (_times(data.scale[run, ...], x) for x in (xx, xy, yy, weight))
    n, dropped, status = (x[run, ...] for x in (data.n, data.dropped, data.status))
    return Sums(xx, xy, yy, x_mean, y_mean, n, weight, dropped, status)
