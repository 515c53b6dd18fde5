"""Centred sums of products for many narrow designs, each with one response.

Through BLAS, such a design costs half a dozen calls and as many passes over its rows. Here the
response is one more column, and the rows are read once.
"""

from typing import Any

import numpy as np
from numba import types

from ..._arrays import Array
from .compiling import array, entry, part
from .scratch import BLOCK
from .simd import address, full, lane, lanes, lanes_before, load, load_where, store, where

_PANEL = 64  # Rows that stay in the first-level cache while all their products are formed.


def _signature(dtype: str) -> tuple[Any, ...]:
    data = [array(dtype, axes, "A", readonly=True) for axes in (3, 2, 2)]
    return (*data, types.boolean, *(array(dtype, axes) for axes in (2, 2, 3, 2)))


@entry(_signature)
def accumulate(
    X: Array, y: Array, w: Array, centre: bool, rows: Array, sums: Array, out: Array, means: Array
) -> None:
    """The products of ``[X, y]`` into `out` (D, p + 1, p + 1), and its `means` (D, p + 1).

    X is (D, n, p); y and the weights `w` are (D, n). `rows` (n + 1, width) and `sums`
    (width + BLOCK + 2, width) are scratch, with p + 1 rounded up to whole vectors for the width.
    """
    n, q = X.shape[1], X.shape[2] + 1
    origin, shift = address(sums, len(sums) - 2), address(sums, len(sums) - 1)
    for d in range(len(X)):
        sums[:] = 0
        _read(X[d], y[d], w[d], centre, rows, origin, shift)
        for top in range(0, n, _PANEL):
            bottom = min(top + _PANEL, n)
            for i in range(top, bottom):
                row, root = address(rows, i), np.sqrt(w[d, i]) if w[d, i] > 0 else 0.0
                for j in range(0, rows.shape[1], lanes(row)):
                    store(row, j, (load(row, j) - load(shift, j)) * root)
            for i in range(0, q, BLOCK):
                for j in range(i - i % lanes(origin), q, lanes(origin)):
                    add_products(rows, None, top, bottom, i, j, sums)
        for i in range(q):
            means[d, i] = origin[i] + shift[i]
            for j in range(i, q):
                out[d, i, j] = out[d, j, i] = sums[i, j]


@part
def _read(X: Array, y: Array, w: Array, centre: bool, rows: Array, origin: Any, shift: Any) -> None:
    """Copy the rows less an `origin`, and find the `shift` from there to their mean.

    The origin is the heaviest row, so a large offset cancels exactly, as does a constant column.
    """
    n, width, heaviest, weight = len(X), rows.shape[1], 0, 0.0
    for i in range(n):
        heaviest, weight = i if w[i] > w[heaviest] else heaviest, weight + w[i]
    share = 1 / weight if centre and weight > 0 else 0.0
    if share:
        for j in range(0, width, lanes(origin)):
            store(origin, j, _cells(X, y, heaviest, j))
    for i in range(n):
        for j in range(0, width, lanes(origin)):
            x = _cells(X, y, i, j) - load(origin, j) if w[i] > 0 else full(origin, 0)
            store(address(rows, i), j, x)
            store(shift, j, load(shift, j) + x * (w[i] * share))


@part
def _cells(X: Array, y: Array, i: int, j: int) -> Any:
    row, left = address(X, i), X.shape[1] - j
    return where(lane(row, left), y[i], load_where(lanes_before(row, left), row, j))


@part
def add_products(
    rows: Array, weights: Any, top: int, bottom: int, i: int, j: int, sums: Array
) -> None:
    """Add the products of `BLOCK` columns from i on with a vector of columns from j on."""
    s0 = s1 = s2 = s3 = s4 = s5 = full(address(rows, 0), 0)
    for r in range(top, bottom):
        row = address(rows, r)
        x = load(row, j) if weights is None else load(row, j) * weights[r]
        s0, s1, s2 = s0 + x * row[i], s1 + x * row[i + 1], s2 + x * row[i + 2]
        s3, s4, s5 = s3 + x * row[i + 3], s4 + x * row[i + 4], s5 + x * row[i + 5]
    for k, s in enumerate((s0, s1, s2, s3, s4, s5)):
        store(address(sums, i + k), j, load(address(sums, i + k), j) + s)
