"""Responses with gaps of their own on a wide design, which one pass over X serves together.

A vector that is centred on a problem's own rows, and zero elsewhere, has the same products with the
design's columns as it would with the problem's own.
"""

import numpy as np

from ..._tuning import GAPS_TILE_CELLS, WIDE_GROUP_RESPONSES
from .gaps import Gaps, Which
from .in_place import WideColumns
from .moments import MOST_CANCELLATION, Sums, deviations


class OnOwnRows:
    """A row source in which each design is some of the rows of one X."""

    def __init__(self, columns: WideColumns, w: np.ndarray, centre: bool) -> None:
        self._columns, self._root, self._centre = columns, np.sqrt(w), centre

    def _vectors(self, design: np.ndarray, k: np.ndarray) -> np.ndarray:
        """Column `k` of each `design`, centred and weighted, (B, n)."""
        root = self._root[design]
        vectors = np.where(root > 0, self._columns.centred(k).T, 0.0)
        if self._centre:
            vectors -= root * (np.vecdot(vectors, root) / np.vecdot(root, root))[:, None]
        return vectors

    def row(self, design: np.ndarray, k: np.ndarray, p: int) -> np.ndarray:
        return self._columns.times(self._vectors(design, k)).astype(self._columns.dtype, copy=False)

    def block(self, design: np.ndarray, columns: np.ndarray) -> np.ndarray:
        out = np.empty((*columns.shape, columns.shape[1]), self._columns.dtype)
        for some, d, own in zip(out, design, columns, strict=True):
            chosen = self._vectors(np.full(len(own), d), own)
            some[...] = chosen @ chosen.T
        return out

    def among(self, design: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.block(design, columns.T).transpose(1, 2, 0)


def on_own_rows(gaps: Gaps, dtype: str) -> tuple[Which, Sums, OnOwnRows] | None:
    """The problems of one design whose gaps are rare patterns, and that keep their digits.

    They are a grid of one design each, and the `xx` of their sums is only the diagonal.
    """
    which = np.flatnonzero(gaps.lacking[0] < gaps.live[0])
    pattern = gaps.patterns(which)
    which = which[np.bincount(pattern)[pattern] < WIDE_GROUP_RESPONSES]
    if len(which) < 2:
        return None
    X, centre = gaps.data.X[0, 0], gaps.centre
    gone = gaps.gone(0, which)
    columns, w = WideColumns(X, gaps.w[0], dtype, centre), np.where(gone, 0.0, gaps.w[0])
    mean, squares = _means_and_squares(columns, w, centre)
    # Rows are formed about the design's means, so a column must keep much of its spread, or none.
    keeps = (columns.squares <= MOST_CANCELLATION * squares) | (squares == 0)
    keeps &= np.isfinite(columns.squares)
    if gaps.data.exclude is not None:
        keeps |= gaps.data.exclude[0]
    sound = keeps.all(axis=-1) & (w.sum(axis=-1) > 0)
    which, gone, w, mean, squares = (x[sound] for x in (which, gone, w, mean, squares))
    if not which.size:
        return None

    y = gaps.y[0, which].astype(np.float64, copy=False)
    z, y_mean = deviations(y[:, None, :, None], w[:, None, :], centre)
    z, n, lost = z[:, 0, :, 0], ~gone @ gaps.count[0], gone @ gaps.count[0]
    fields = (
        *(squares, columns.times(z), np.vecdot(z, z), mean, y_mean[:, 0, 0]),
        *(n, w.sum(axis=-1), gaps.dropped[0] + lost),
    )
    typed = (x.astype(dtype, copy=False)[:, None] for x in fields)
    return which, Sums._make([*typed, gaps.status[:, None]]), OnOwnRows(columns, w, centre)


def _means_and_squares(
    columns: WideColumns, w: np.ndarray, centre: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Under each row of `w`, (B, p). Cells that cancel, as constant ones do, are summed singly."""
    shift, squares, raw = columns.measure(w, centre)
    mean, lost = columns.origin + shift, np.argwhere(raw > 4 * MOST_CANCELLATION * squares)
    step = max(1, GAPS_TILE_CELLS // w.shape[1])
    for b, j in (lost[i : i + step].T for i in range(0, len(lost), step)):
        given = columns.X[:, j].T.astype(np.float64)
        z, own = deviations(given[:, None, :, None], w[b, None, :], centre)
        mean[b, j], squares[b, j] = own[:, 0, 0], np.sum(z * z, axis=(1, 2, 3))
    return mean, squares
