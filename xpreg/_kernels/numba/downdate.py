"""Take the rows that responses lack out of their design's sums of products.

Through NumPy a pattern of gaps costs a gather, a call of BLAS and three passes over its matrix.
Here the matrix is written once.
"""

from typing import Any

import numpy as np
from numba import types

from ..._arrays import Array
from .compiling import array, entry, part
from .simd import address, first, lanes, lanes_before, load, load_where, store, store_where


def _signature(dtype: str) -> tuple[Any, ...]:
    given = array(dtype, 3, "A", readonly=True), array("int64", 2), array("int64", 1)
    designs = *[array("float64", 2)] * 3, array("float64", 3, "A")
    own = (array("float64", axes) for axes in (2, 1, 3, 2, 2, 1, 1))
    return (*given, types.boolean, *designs, *own)


@entry(_signature)
def take_out(
    X: Array,
    bits: Array,
    designs: Array,
    centre: bool,
    w: Array,
    count: Array,
    origin: Array,
    totals: Array,
    gone: Array,
    roots: Array,
    xx: Array,
    squares: Array,
    x: Array,
    weight: Array,
    lost: Array,
) -> None:
    """`sums.downdate._take_out`, for U patterns of packed `bits` (U, n / 64) on their `designs`.

    `x` (U, p) and `weight` (U,) come in as the designs' own. `gone` and `roots` are scratch, with
    a row for each gap and one more; in `gone`, p is rounded up to whole vectors.
    """
    p = X.shape[2]
    for u in range(len(bits)):
        d, k, lost[u] = designs[u], 0, 0.0
        rows = X[d % len(X)]
        for word in range(bits.shape[1]):
            left = bits[u, word]
            while left:
                i, left = 64 * word + first(left), left & (left - 1)
                lost[u] += count[d, i]
                if w[d, i] > 0:
                    for j in range(p):
                        gone[k, j] = rows[i, j]
                    weight[u], roots[k], k = weight[u] - w[d, i], np.sqrt(w[d, i]), k + 1
        scale = 1 / np.sqrt(weight[u]) if centre else 0.0
        _weigh(gone, k, roots, origin[d], x[u], scale)
        _subtract(totals[d], gone, k + 1, xx[u])
        for j in range(p):
            squares[u, j] = xx[u, j, j]


@part
def _weigh(gone: Array, count: int, roots: Array, origin: Array, x: Array, scale: float) -> None:
    """Centre and weigh the first rows of `gone`, and take them out of the sums `x`.

    One more row is added, whose products move the others' from the origin to the means.
    """
    p, like = len(x), address(gone, 0)
    for j in range(0, p, lanes(like)):
        inside = lanes_before(like, p - j)
        centre, left = (
            load_where(inside, address(origin, 0), j),
            load_where(inside, address(x, 0), j),
        )
        for r in range(count):
            row = (load_where(inside, address(gone, r), j) - centre) * roots[r]
            store(address(gone, r), j, row)
            left = left - row * roots[r]
        store(address(gone, count), j, left * scale)
        store_where(inside, address(x, 0), j, left)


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
