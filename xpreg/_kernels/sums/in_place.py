"""A wide design on NumPy, read where it lies: rows of its Gram matrix are formed on demand.

The product of a centred vector with an uncentred column loses only as many digits as the column's
mean is times its spread. So BLAS can read most columns as they are. The others, and an X of another
type, are converted and centred a tile at a time.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..._tuning import IN_PLACE_TILE_CELLS
from ..problem.problems import Gram
from .costs import gram_seconds, pass_seconds
from .moments import (
    FLOAT32_ROWS,
    MOST_CANCELLATION,
    Observations,
    Sums,
    deviations,
    row_weights,
    summarise_in_tiles,
)

# The most that a mean may be times the spread, for its column to be read as it is.
_MOST_OFFSET = {"float64": 32.0, "float32": 2.0}


def read_in_place(
    data: Observations, dtype: str, room: int, *, drop_missing: bool, centre: bool
) -> tuple["InPlace", Sums]:
    """The row source of one design, and its `Sums`, in which `xx` is only the diagonal."""
    y = data.y.astype(np.float64, copy=False)
    w, n, dropped, status = row_weights(data._replace(y=y), drop_missing)
    z, y_mean = deviations(y[:, None].mT, w, centre)
    z, weights = z[0, 0].T, np.ones(y.shape[-1]) if w is None else w[0, 0]
    columns = WideColumns(data.X[0, 0], weights, dtype, centre)
    how = {"drop_missing": drop_missing, "centre": centre}
    whole = partial(summarise_in_tiles, data._replace(y=y[:, :1]), dtype, room // 32, **how)
    fields = (
        *(columns.squares[None, None], columns.times(z)[None], np.vecdot(z, z)[None]),
        *(columns.mean[None, None], y_mean[0], n, weights.sum()[None, None], dropped),
    )
    sums = Sums._make([*(x.astype(dtype, copy=False) for x in fields), status])
    return InPlace(columns, lambda: whole().xx[0, 0], room), sums


class InPlace:
    """A row source that keeps the rows it forms, and forms them all once that would have paid.

    It holds at most `room` bytes. One thread uses it.
    """

    def __init__(self, columns: "WideColumns", whole: Callable[[], np.ndarray], room: int) -> None:
        self._columns, self._whole, (n, p) = columns, whole, columns.X.shape
        self._most = room // (p * np.dtype(columns.dtype).itemsize)
        self._patience = gram_seconds(n, p) / 2 if self._most >= p else np.inf
        self._gram: Gram | None = None
        self._kept, self._count = np.empty((0, p), columns.dtype), 0
        self._slot = np.full(p, -1)  # Where each column's row is kept.

    def row(self, design: np.ndarray, k: np.ndarray, p: int) -> np.ndarray:
        if self._gram is None and self._patience < 0:
            self._kept = self._kept[:0].copy()
            self._gram = Gram(self._whole())
        if self._gram is not None:
            return self._gram.row(design, k, p)
        if (new := np.unique(k[self._slot[k] < 0])).size:
            if self._count + len(new) > min(self._most, self._columns.X.shape[0] // 2 + 64):
                self._slot[:], self._count, new = -1, 0, np.unique(k)
            self._patience -= pass_seconds(len(self._columns.X), p, len(new))
            self._keep(new, self._columns.times(self._columns.centred(new).T))
        return self._kept[self._slot[k]]

    def _keep(self, k: np.ndarray, rows: np.ndarray) -> None:
        start, end = self._count, self._count + len(k)
        if end > len(self._kept):
            length = max(end, min(2 * end, self._most))
            old, self._kept = self._kept, np.empty((length, rows.shape[1]), self._kept.dtype)
            self._kept[:start] = old[:start]
        self._kept[start:end], self._slot[k], self._count = rows, np.arange(start, end), end

    def block(self, design: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if self._gram is not None:
            return self._gram.block(design, columns)
        if np.all(self._slot[columns] >= 0):
            return self._kept[self._slot[columns][:, :, None], columns[:, None, :]]
        out = np.empty((*columns.shape, columns.shape[1]), self._columns.dtype)
        for some, own in zip(out, columns, strict=True):
            chosen = self._columns.centred(own)
            some[...] = chosen.T @ chosen
        return out

    def among(self, design: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.block(design, columns.T).transpose(1, 2, 0)


class WideColumns:
    """The columns of X (n, p), as if centred and multiplied by the roots of their weights."""

    def __init__(self, X: np.ndarray, w: np.ndarray, dtype: str, centre: bool) -> None:
        self.X, self.dtype, self._w, self._root = X, dtype, w, np.sqrt(w)
        self._dead = None if np.all(w > 0) else ~(w > 0)
        if found := _about_zero(X, w, centre):
            self.origin, (self._shift, self.squares) = np.zeros(X.shape[1]), found
        else:
            self.origin = _typical_row(X, w) if centre else np.zeros(X.shape[1])
            self._shift, self.squares, raw = self.measure(w, centre)
            if np.any(raw > 4 * MOST_CANCELLATION * self.squares):
                self.origin = self.origin + self._shift
                self._shift, self.squares, _ = self.measure(w, centre)
        self.mean = self.origin + self._shift  # Centring takes the two in turn, for their digits.
        self._awkward = self._awkward_columns()

    def measure(self, w: np.ndarray, centre: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Under `w` (..., n): the means less the origin, and the squares about them and it."""
        total, raw = np.zeros((2, *w.shape[:-1], self.X.shape[1]))
        for rows, columns, tile in self._tiles(w.size // w.shape[-1]):
            total[..., columns] += w[..., rows] @ tile
            tile *= tile
            raw[..., columns] += w[..., rows] @ tile
        weight = w.sum(axis=-1, keepdims=True)
        shift = total / np.where(weight > 0, weight, 1.0) if centre else np.zeros_like(total)
        return shift, raw - shift * total, raw

    def _awkward_columns(self) -> np.ndarray | None:
        """The few columns that BLAS cannot read as they are; None if it can read too few."""
        X = self.X
        if X.dtype != self.dtype or X.itemsize not in X.strides or min(X.strides) <= 0:
            return None
        reach = _MOST_OFFSET[self.dtype] ** 2 * self.squares
        awkward = (self.mean**2 * self._w.sum() > reach) & (self.squares > 0)
        if self._dead is not None:  # A row of no weight may hold anything.
            awkward |= ~np.isfinite(np.ones(len(X), X.dtype) @ X)
        return np.flatnonzero(awkward) if 32 * np.count_nonzero(awkward) <= len(awkward) else None

    def _tiles(self, vectors: int) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """X less the origin, in tiles that suit so many `vectors`. Each overwrites the last."""
        (n, p), by_rows = self.X.shape, abs(self.X.strides[1]) <= abs(self.X.strides[0])
        height = min(n, min(32 * vectors, 256) if by_rows else 1024)
        width = min(p, IN_PLACE_TILE_CELLS // height)
        height = min(n, IN_PLACE_TILE_CELLS // width)
        buffer = np.empty((height, width), order="C" if by_rows else "F")
        for columns in (slice(j, j + width) for j in range(0, p, width)):
            for rows in (slice(i, i + height) for i in range(0, n, height)):
                given = self.X[rows, columns]
                tile = buffer[: given.shape[0], : given.shape[1]]
                np.subtract(given, self.origin[columns], out=tile)
                if self._dead is not None:
                    tile[self._dead[rows]] = 0.0
                yield rows, columns, tile

    def centred(self, k: np.ndarray) -> np.ndarray:
        """The columns `k`, (n, len(k))."""
        columns = self.X[:, k] - self.origin[k]
        columns -= self._shift[k]
        columns *= self._root[:, None]
        if self._dead is not None:
            columns[self._dead] = 0.0
        return columns

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """The products of centred `vectors` (B, n) with all the columns, (B, p)."""
        weighted = vectors * self._root
        if self._awkward is None:
            out = np.zeros((len(vectors), self.X.shape[1]))
            for rows, columns, tile in self._tiles(len(vectors)):
                out[:, columns] += weighted[:, rows] @ tile
            out -= weighted.sum(axis=-1)[:, None] * self._shift
            return out
        # Unit vectors keep float32's products within its range.
        size = np.abs(weighted).max(axis=-1, keepdims=True)
        size = 2.0 ** np.frexp(size)[1] if self.dtype == "float32" else 1.0
        weighted = (weighted / size).astype(self.dtype, copy=False)
        run = FLOAT32_ROWS if self.dtype == "float32" else len(self.X)
        out = (weighted[:, :run] @ self.X[:run]).astype(np.float64, copy=False)
        for top in range(run, len(self.X), run):
            out += weighted[:, top : top + run] @ self.X[top : top + run]
        out -= weighted.sum(axis=-1, dtype=np.float64)[:, None] * self.mean
        if self.dtype == "float32":
            out *= size
        if self._awkward.size:
            out[:, self._awkward] = vectors @ self.centred(self._awkward)
        return out


def _about_zero(X: np.ndarray, w: np.ndarray, centre: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """The means and the squares about them, with no copy; or None if that would lose digits."""
    if X.dtype != np.float64 or not X.flags.forc or np.any(w != 1):
        return None
    sample = X[:: len(X) // 16 + 1]
    if centre and np.any(sample.mean(axis=0) ** 2 > 2 * MOST_CANCELLATION * sample.var(axis=0)):
        return None
    raw, mean = np.einsum("ij,ij->j", X, X), w @ X / len(X) if centre else np.zeros(X.shape[1])
    squares = raw - len(X) * mean * mean
    return (mean, squares) if np.all(raw <= 4 * MOST_CANCELLATION * squares) else None


def _typical_row(X: np.ndarray, w: np.ndarray) -> np.ndarray:
    """The medians of three rows that count, which are exact for a constant column."""
    rows = np.flatnonzero(w >= w.max() / 16) if w.max() > 0 else np.zeros(0, np.intp)
    if not rows.size:
        return np.zeros(X.shape[1])
    a, b, c = X[rows[[len(rows) // 6, len(rows) // 2, 5 * len(rows) // 6]]].astype(np.float64)
    return np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))
