"""Responses that share a design but each lack rows of their own, on NumPy.

The design's products are summed once, and each pattern of gaps takes its rows out of them. That is
a subtraction, so it is checked: problems for which it would cancel digits are summed afresh, in
grids where those with the same gaps share a design.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..problem.inputs import Grid
from .moments import MOST_CANCELLATION, Observations, Sums, counted_rows, least_rows

GAPS_TILE_CELLS = 2**16
"""Cells of responses, or of downdated matrices, that stay in the second-level cache. Measured."""
GAPS_MOST_SHARE = 0.25
"""The share of missing rows past which summing afresh is quicker than taking them out. Measured."""
GAPS_LEAST_RESPONSES = 4
"""The fewest responses on a design that repay its shared products. Measured."""
GAPS_GROUP_CELLS = 2**18
"""The cells of X in problems with the same rows that repay a grid of their own. Measured."""

Which = np.ndarray
"""Problems of a grid, by their flat indices in rising order."""


class Gaps:
    """The patterns of gaps in a grid of `shape` (D, M), whose responses differ along M."""

    def __init__(self, data: Observations, shape: tuple[int, int], centre: bool) -> None:
        self.data, self.shape, self.centre = data, shape, centre
        self.n, self.p = data.X.shape[-2:]
        self.y = np.broadcast_to(data.y, (*shape, self.n))
        self.w, self.count, self.dropped, self.status = _design_rows(data, shape[0])
        self.y_origin = np.zeros(shape)
        self.bits = np.zeros((*shape, math.ceil(self.n / 8)), np.uint8)  # Rows that y alone lacks.
        self.lacking = np.zeros(shape, np.int64)  # How many those are.
        self.live = np.count_nonzero(self.count, axis=-1)
        for d, m in _boxes(shape, GAPS_TILE_CELLS // self.n):
            self._survey(d, m)

    def __bool__(self) -> bool:
        return bool(self.lacking.any())

    def _survey(self, d: slice, m: slice) -> None:
        """Note the gaps in some responses, and their rough means."""
        y, w = self.y[d, m].astype(np.float64, copy=False), self.w[d, :, None]
        if self.live[d].min() < self.n:
            y = np.where(self.count[d, None, :] > 0, y, 0.0)
        total, weight = (y @ w)[..., 0], w.sum(axis=1)
        if (suspect := np.isnan(total)).any():
            some = np.s_[:, :] if suspect.all() else suspect
            gaps = np.isnan(y[some])
            self.bits[d, m][some] = bits = np.packbits(gaps, axis=-1)
            self.lacking[d, m][some] = np.bitwise_count(bits).sum(axis=-1)
            if np.any(self.lacking[d, m] % np.maximum(self.live[d, None], 1)):
                kept = y == y
                total, weight = ((x @ w)[..., 0] for x in (np.where(kept, y, 0.0), kept * 1.0))
        if self.centre:
            self.y_origin[d, m] = total / weight

    def patterns(self, which: Which) -> np.ndarray:
        """A number for each problem, the same for the same rows, counted as they first occur."""
        design = (which // self.shape[1]).astype(np.int64)[:, None].view(np.uint8)
        keys = np.concatenate([design, self.bits.reshape(-1, self.bits.shape[-1])[which]], axis=1)
        seen: dict[bytes, int] = {}
        names = keys.view(f"V{keys.shape[1]}").ravel().tolist()
        return np.array([seen.setdefault(name, len(seen)) for name in names], np.intp)

    def downdated(self, dtype: str, cells: int) -> Iterator[tuple[Which, Sums, np.ndarray]]:
        """The problems that keep their digits, in parts whose matrices take about `cells`.

        A part's `Sums` have one design a problem, but for `xx`, of which the last array says which
        is whose.
        """
        empty = (self.lacking == self.live[:, None]).ravel()
        light = (self.lacking <= GAPS_MOST_SHARE * self.live[:, None]).ravel()
        if self.shape[1] < GAPS_LEAST_RESPONSES:
            light[:] = False
        if (light := np.flatnonzero(light & ~empty)).size:
            totals, pattern = _Totals.of(self), self.patterns(light)
            step = max(1, cells // (self.p**2 + self.n // 8))
            for start in range(0, pattern.max() + 1, step):
                inside = (pattern >= start) & (pattern < start + step)
                part = self._part(totals, light[inside], pattern[inside] - start, dtype)
                if part[0].size:
                    yield part
        if (empty := np.flatnonzero(empty)).size:
            yield empty, self._nothing(empty, dtype), np.zeros(len(empty), np.intp)

    def _nothing(self, which: Which, dtype: str) -> Sums:
        """The sums of problems that have no rows left."""
        d, zero, p = which // self.shape[1], np.zeros((len(which), 1), dtype), self.p
        zeros = np.broadcast_to(np.zeros(p, dtype), (len(which), 1, p))
        dropped = (self.dropped + self.count.sum(axis=-1)).astype(dtype)[d, None]
        xx = np.zeros((1, 1, p, p), dtype)
        return Sums(xx, zeros, zero, zeros, zero, zero, zero, dropped, self.status[d, None])

    def _part(
        self, totals: "_Totals", which: Which, pattern: np.ndarray, dtype: str
    ) -> tuple[Which, Sums, np.ndarray]:
        example = np.empty(pattern.max() + 1, np.intp)
        example[pattern] = which
        order = np.argsort(self.lacking.ravel()[example], kind="stable")  # So that few rows pad.
        own, pattern = self._designs(totals, example[order]), np.argsort(order)[pattern]
        d, total = which // self.shape[1], totals.y[which]
        shift = total / own.weight[pattern] if self.centre else np.zeros_like(total)
        yy = totals.yy[which] - shift * total
        sound = own.sound[pattern] & _keeps_digits(totals.yy[which], yy)
        if not sound.all():
            which, pattern, d, shift, yy = (x[sound] for x in (which, pattern, d, shift, yy))
        xy = totals.xy[which]
        xy -= own.x[pattern] * shift[:, None]
        n = self.count.sum(axis=-1)[d] - own.lost[pattern]
        fields = (
            *(xy, yy, own.mean[pattern], self.y_origin.ravel()[which] + shift),
            *(n, own.weight[pattern], self.dropped[d] + own.lost[pattern]),
        )
        typed = (x.astype(dtype, copy=False)[:, None] for x in (own.xx, *fields))
        return which, Sums._make([*typed, self.status[d, None]]), pattern

    def _designs(self, totals: "_Totals", examples: Which) -> "_Designs":
        """The products of X on the rows of each example. Their counts of gaps must rise."""
        count, p, d = len(examples), self.p, examples // self.shape[1]
        lacking, bits = self.lacking.ravel()[examples], self.bits[d, examples % self.shape[1]]
        xx, x, (weight, lost) = np.empty((count, p, p)), np.empty((count, p)), np.empty((2, count))
        step = max(1, 2 * GAPS_TILE_CELLS // (p * (p + 2 * int(lacking[-1])) + self.n // 8))
        for some in (slice(i, i + step) for i in range(0, count, step)):
            rows, real = _padded_rows(bits[some], lacking[some], self.n)
            at = d[some, None], rows
            w, lost[some] = self.w[at] * real, np.vecdot(self.count[at], real)
            weight[some] = totals.weight[d[some]] - w.sum(axis=-1)
            self._take_out(totals, d[some], rows, w, (xx[some], x[some], weight[some]))
        sound = _keeps_digits(np.linalg.diagonal(totals.xx)[d], np.linalg.diagonal(xx))
        if (exclude := self.data.exclude) is not None:
            sound |= exclude[d % len(exclude), 0]
        n = self.count.sum(axis=-1)[d]
        whole = _keeps_digits(totals.weight[d], weight) & _keeps_digits(n, n - lost) & (weight > 0)
        mean = totals.origin[d] + x / weight[:, None] if self.centre else np.zeros_like(x)
        return _Designs(xx, x, mean, weight, lost, sound.all(axis=-1) & whole)

    def _take_out(
        self,
        totals: "_Totals",
        d: np.ndarray,
        rows: np.ndarray,
        w: np.ndarray,
        out: tuple[np.ndarray, np.ndarray, np.ndarray],
    ) -> None:
        """Fill in `xx` and `x` of the designs `d` without their `rows`, given the weight left."""
        (xx, x, weight), X, root = out, self.data.X[:, 0], np.sqrt(w)
        # The last row moves the products from the origin to the means.
        gone = np.zeros((len(d), rows.shape[1] + 1, self.p))
        if len(X) == len(totals.xx) == 1:
            d = d[:1]
        np.subtract(X[d[:, None] % len(X), rows], totals.origin[d, None, :], out=gone[:, :-1])
        if self.data.weights is None and self.data.frequencies is None:
            gone[:, :-1][w == 0] = 0.0
        else:
            gone[:, :-1] = np.where(w[..., None] > 0, gone[:, :-1] * root[..., None], 0.0)
        np.subtract(totals.x[d], (root[:, None, :] @ gone[:, :-1])[:, 0], out=x)
        if self.centre:
            gone[:, -1] = x / np.sqrt(weight)[:, None]
        np.matmul(gone.mT, -gone, out=xx)
        xx += totals.xx[d]

    def regrouped(
        self, which: Which, cells: int, wide: bool = False
    ) -> Iterator[tuple[Which, tuple[int, int]]]:
        """The problems `which` in grids of about `cells`, in which each has its own rows.

        A grid is responses with the same gaps on one design, or else has one design a problem.
        """
        n, p, X = self.n, self.p, self.data.X
        least = 1 if wide else max(2, GAPS_GROUP_CELLS // (n * p))
        *alike, rest = _large_groups(which, self.patterns(which), least)
        for group in alike:
            yield from ((x, (1, len(x))) for x in _even_parts(group, max(cells // n, p)))
        tables = rest // self.shape[1] if len(X) > 1 else np.zeros_like(rest)
        *on_one_x, rest = _large_groups(rest, tables, least if len(X) > 1 else 1)
        for group, copies in (*((x, 2) for x in on_one_x), (rest, p + 2)):
            most = cells // ((p + 1) ** 2 + copies * n)
            yield from ((x, (len(x), 1)) for x in _even_parts(group, most))


class _Designs(NamedTuple):
    """For each pattern of gaps."""

    xx: np.ndarray  # (U, p, p)
    x: np.ndarray  # (U, p): weighted sums about the origin
    mean: np.ndarray  # (U, p)
    weight: np.ndarray
    lost: np.ndarray  # Observations.
    sound: np.ndarray


class _Totals(NamedTuple):
    """Weighted sums about origins near the means, over all the rows. A gap counts as the origin."""

    origin: np.ndarray  # (D, p)
    weight: np.ndarray  # (D,)
    x: np.ndarray  # (D, p)
    xx: np.ndarray  # (D, p, p)
    y: np.ndarray  # (B,)
    yy: np.ndarray  # (B,)
    xy: np.ndarray  # (B, p)

    @classmethod
    def of(cls, gaps: Gaps) -> "_Totals":
        (D, M), p, rows = gaps.shape, gaps.p, least_rows(gaps.p)
        X, weight = np.broadcast_to(gaps.data.X[:, 0], (D, gaps.n, p)), gaps.w.sum(axis=-1)
        origin, xx = np.zeros((D, p)), np.zeros((D, p + 1, p + 1))
        xy, yy = np.zeros((D, M, p + 1)), np.zeros((D, M))
        runs = [slice(top, top + rows) for top in range(0, gaps.n, rows)]
        rows, partial = min(rows, gaps.n), gaps.lacking % np.maximum(gaps.live[:, None], 1) > 0
        for d, _ in _boxes((D, 1), GAPS_TILE_CELLS // (rows * max(p, M))):
            if gaps.centre:
                origin[d] = _means(X[d], gaps.w[d], runs)
            for run in runs:
                root = np.sqrt(gaps.w[d, run])
                Z = np.ones((*root.shape, p + 1))
                np.subtract(X[d, run], origin[d, None, :], out=Z[..., :p])
                if weighted := bool(np.any(root != 1)):
                    Z = np.where(root[..., None] > 0, Z * root[..., None], 0.0)
                xx[d] += Z.mT @ Z
                for _, m in _boxes((1, M), max(GAPS_TILE_CELLS // rows, p)):
                    z = gaps.y[d, m, run] - gaps.y_origin[d, m, None]
                    if partial[d, m].any():
                        np.putmask(z, np.isnan(gaps.y[d, m, run]), 0.0)
                    if weighted:
                        z = np.where(root[:, None, :] > 0, z * root[:, None, :], 0.0)
                    xy[d, m] += z @ Z
                    yy[d, m] += np.vecdot(z, z)
        xy = xy.reshape(D * M, p + 1)
        return cls(
            origin, weight, xx[:, p, :p], xx[:, :p, :p].copy(), xy[:, p], yy.ravel(), xy[:, :p]
        )


def _design_rows(data: Observations, designs: int) -> tuple[np.ndarray, ...]:
    """Each row's weight and count, (D, n), and what X and the weights drop and say, (D,)."""
    n, p = data.X.shape[-2:]
    w, count = np.empty((2, designs, n))
    dropped, status = np.zeros(designs), np.zeros(designs, np.int32)
    complete, step = data._replace(y=np.zeros((1, 1, n))), max(1, 2**22 // (designs * p))
    for run in (slice(top, top + step) for top in range(0, n, step)):
        found = counted_rows(complete.rows(run), True)
        w[:, run], count[:, run] = found[0][:, 0], found[1][:, 0]
        dropped += found[2][:, 0]
        status |= found[3][:, 0]
    return w, count, dropped, status


def _means(X: np.ndarray, w: np.ndarray, runs: list[slice]) -> np.ndarray:
    """The weighted means of X (D, n, p), exact for a constant column."""
    heaviest = X[np.arange(len(X)), w.argmax(axis=-1), None, :].astype(np.float64)
    total = np.zeros_like(heaviest)
    for run in runs:
        away = X[:, run] - heaviest
        away[~(w[:, run] > 0)] = 0.0
        total += w[:, None, run] @ away
    return heaviest[:, 0] + total[:, 0] / w.sum(axis=-1)[:, None]


def _keeps_digits(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return (before <= MOST_CANCELLATION * after) & (before < np.inf)


def _padded_rows(bits: np.ndarray, counts: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The places of the `bits` that are set in each row, and which places are not padding."""
    real = np.arange(counts.max()) < counts[:, None]
    rows = np.zeros(real.shape, np.intp)
    rows[real] = np.flatnonzero(np.unpackbits(bits, axis=-1, count=n).view(bool)) % n
    return rows, real


def _boxes(shape: tuple[int, int], most: int) -> Iterator[tuple[slice, slice]]:
    """A grid in boxes of at most so many problems."""
    across, down = min(max(most, 1), shape[1]), max(most // shape[1], 1)
    for d in range(0, shape[0], down):
        yield from ((slice(d, d + down), slice(m, m + across)) for m in range(0, shape[1], across))


def _large_groups(which: Which, labels: np.ndarray, least: int) -> list[Which]:
    """The groups of at least so many with one label, and lastly all the rest."""
    sizes = np.bincount(labels)
    large = sizes[labels] >= least
    members = which[large][np.argsort(labels[large], kind="stable")]
    return [*np.split(members, np.cumsum(sizes[sizes >= least]))[:-1], which[~large]]


def _even_parts(which: Which, most: int) -> list[Which]:
    return np.array_split(which, math.ceil(len(which) / max(most, 1))) if len(which) else []


def pick(grid: Grid, shape: tuple[int, int], which: Which, new: tuple[int, int]) -> Grid:
    """The problems `which` of a grid of `shape`, as a grid of the shape `new`: (1, B) or (B, 1)."""
    d, m = np.divmod(which, shape[1])

    def some(x: np.ndarray) -> np.ndarray:
        if x.shape[1] == 1 and (len(x) == 1 or d[0] == d[-1]):
            return x[d[0] % len(x)][None]
        return x[d % len(x), m % x.shape[1]].reshape(*new, *x.shape[2:])

    return {name: some(x) for name, x in grid.items()}
