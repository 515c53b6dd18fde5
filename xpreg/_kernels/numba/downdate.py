"""Take the rows that responses lack out of their design's sums of products.

Through NumPy a pattern of gaps costs a gather, a call of BLAS and three passes over its matrix.
Here the matrix is written once.
"""

from typing import Any

import numpy as np
from numba import types

from ..._arrays import Array
from .compiling import array, entry, part
from .simd import address, lanes, lanes_before, load, load_where, store_where


def _signature(dtype: str) -> tuple[Any, ...]:
    given = array(dtype, 3, "A", readonly=True), array("uint8", 2), array("int64", 1)
    sums = (array("float64", axes) for axes in (2, 2, 2, 2, 3, 2, 1, 1))
    return (*given, types.boolean, *sums)


@entry(_signature)
def take_out(
    X: Array,
    bits: Array,
    designs: Array,
    centre: bool,
    w: Array,
    count: Array,
    origin: Array,
    gone: Array,
    xx: Array,
    x: Array,
    weight: Array,
    lost: Array,
) -> None:
    """`sums.downdate._take_out`, for U patterns of packed `bits` (U, n / 8) on their `designs`.

    `x` (U, p) and `weight` (U,) come in as the totals, and ``xx[U:]`` holds each design's. `gone`
    is scratch, with a row for each gap and one more, and p rounded up to whole vectors.
    """
    p = X.shape[2]
    for u in range(len(bits)):
        d, k, lost[u] = designs[u], 0, 0.0
        for byte in range(bits.shape[1]):
            for i in range(8 * byte, 8 * byte + 8 if bits[u, byte] else 0):
                if not bits[u, byte] & (128 >> (i & 7)):
                    continue
                lost[u] += count[d, i]
                if w[d, i] > 0:
                    row, root = X[d % len(X), i], np.sqrt(w[d, i])
                    for j in range(p):
                        gone[k, j] = (row[j] - origin[d, j]) * root
                        x[u, j] -= gone[k, j] * root
                    weight[u] -= w[d, i]
                    k += 1
        scale = 1 / np.sqrt(weight[u]) if centre else 0.0
        for j in range(p):  # The last row moves the products from the origin to the means.
            gone[k, j] = x[u, j] * scale
        _subtract(xx[len(bits) + d], gone, k + 1, xx[u])


@part
def _subtract(total: Array, gone: Array, count: int, out: Array) -> None:
    """`total` less the products of the first rows of `gone`, four rows of it at a time."""
    p, like = len(total), address(gone, 0)
    for top in range(0, p, 4):
        a, b, c, d = top, min(top + 1, p - 1), min(top + 2, p - 1), min(top + 3, p - 1)
        for j in range(0, p, lanes(like)):
            inside = lanes_before(like, p - j)
            sa = load_where(inside, address(total, a), j)
            sb = load_where(inside, address(total, b), j)
            sc = load_where(inside, address(total, c), j)
            sd = load_where(inside, address(total, d), j)
            for r in range(count):
                row = address(gone, r)
                v = load(row, j)
                sa, sb, sc, sd = sa - v * row[a], sb - v * row[b], sc - v * row[c], sd - v * row[d]
            store_where(inside, address(out, a), j, sa)
            store_where(inside, address(out, b), j, sb)
            store_where(inside, address(out, c), j, sc)
            store_where(inside, address(out, d), j, sd)
