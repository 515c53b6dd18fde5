"""Responses that share a design but each lack rows of their own, on NumPy.

`downdate` gives the sums of most of them. The rest are summed afresh, in grids where those with the
same gaps share a design.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ..._tuning import GAPS_GROUP_CELLS, GAPS_TILE_CELLS
from ..numba import cache
from ..problem.inputs import Grid
from .moments import Observations, counted_rows

Which = np.ndarray
"""Problems of a grid, by their flat indices in rising order."""


class Gaps:
    """The patterns of gaps in a grid of `shape` (D, M), whose responses differ along M.

    If it may be `compiled`, the work on them takes the compiled parts where all are in the cache.
    """

    def __init__(
        self, data: Observations, shape: tuple[int, int], centre: bool, compiled: bool = False
    ) -> None:
        self.data, self.shape, self.centre = data, shape, centre
        self.compiled = compiled and _can_be_compiled(data.X)
        self.n, self.p = data.X.shape[-2:]
        self.y = np.broadcast_to(data.y, (*shape, self.n))
        self.w, self.count, self.dropped, self.status = _design_rows(data, shape[0])
        self.y_origin = np.zeros(shape)
        # The rows that y alone lacks, from the lowest bit up and in whole words; and their number.
        self.bits = np.zeros((*shape, 8 * math.ceil(self.n / 64)), np.uint8)
        self.lacking = np.zeros(shape, np.int64)
        self.live = np.count_nonzero(self.count, axis=-1)
        for d, m in boxes(shape, GAPS_TILE_CELLS // self.n):
            (self._survey_compiled if self.compiled else self._survey)(d, m)
        if not centre:
            self.y_origin[...] = 0.0

    def __bool__(self) -> bool:
        return bool(self.lacking.any())

    def _survey(self, d: slice, m: slice) -> None:
        """Note the gaps in some responses, and their rough means."""
        y, w = self.y[d, m].astype(np.float64, copy=False), self.w[d, :, None]
        if self.live[d].min() < self.n:
            y = np.where(self.count[d, None, :] > 0, y, 0.0)
        total, weight = (y @ w)[..., 0], w.sum(axis=1)
        if np.isnan(total).any():
            bits = self.bits[d, m]
            bits[..., : math.ceil(self.n / 8)] = np.packbits(np.isnan(y), -1, "little")
            self.lacking[d, m] = np.bitwise_count(bits.view(np.uint64)).sum(axis=-1)
            if self.centre and np.any(self.lacking[d, m] % np.maximum(self.live[d, None], 1)):
                total, weight = _sampled_sums(y, w)
        self.y_origin[d, m] = total / weight

    def _survey_compiled(self, d: slice, m: slice) -> None:
        found = self.bits[d, m], self.lacking[d, m], self.y_origin[d, m]
        cache.load("survey", "float64")(in_rows(self.y[d, m]), self.w[d], self.count[d], *found)

    def gone(self, d: np.ndarray | int, m: np.ndarray) -> np.ndarray:
        """Which rows each of some responses lacks, (B, n)."""
        return np.unpackbits(self.bits[d, m], -1, self.n, "little").view(bool)

    def patterns(self, which: Which) -> np.ndarray:
        """A number for each problem, the same for the same rows, counted as they first occur."""
        if not self.lacking.ravel()[which].any():
            return np.unique(which // self.shape[1], return_inverse=True)[1]
        design = (which // self.shape[1]).astype(np.int64)[:, None].view(np.uint8)
        keys = np.concatenate([design, self.bits.reshape(-1, self.bits.shape[-1])[which]], axis=1)
        names = keys.view(f"V{keys.shape[1]}").ravel().tolist()
        number = dict(zip(dict.fromkeys(names), itertools.count()))
        return np.fromiter(map(number.__getitem__, names), np.intp, len(names))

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


def _can_be_compiled(X: np.ndarray) -> bool:
    parts = ("downdate", X.dtype.name), ("survey", "float64"), ("deviations", "float64")
    return X.dtype in cache.DTYPES and X.flags.aligned and all(cache.is_cached(*x) for x in parts)


def in_rows(y: np.ndarray) -> np.ndarray:
    """Some responses as compiled code reads them."""
    is_ready = y.dtype == np.float64 and y.strides[-1] == y.itemsize and y.flags.aligned
    return y if is_ready else np.array(y, np.float64, order="C")


def _sampled_sums(y: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weighted sums of y (D, M, n), and sums of the weights (D, n, 1), that give rough means.

    They pass over gaps. The root of n rows are enough that no outlier pulls a mean far, and their
    steps of the golden ratio keep in time with no season.
    """
    rows = np.flatnonzero(np.any(w > 0, axis=(0, 2)))
    if (size := 16 + math.isqrt(len(rows))) < len(rows) and np.all(w[:, rows] > 0):
        rows = rows[(np.arange(size) * 0.618034 % 1 * len(rows)).astype(np.intp)]
    y, w = y.take(rows, axis=-1), w[:, rows]
    kept = y == y
    return (np.where(kept, y, 0.0) @ w)[..., 0], (kept @ w)[..., 0]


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


def boxes(shape: tuple[int, int], most: int) -> Iterator[tuple[slice, slice]]:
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
