"""The sums of a stretch of windows, as in `sums.windows`, in one pass each way over the rows.

The *state* of a running sum of q columns is a square, in whole vectors. Its first q rows have the
products. The next three have the origin of the mean, its shift from there, and the weight.
"""

from typing import Any

import numpy as np
from numba import types

from ..._arrays import Array
from .compiling import array, entry, part
from .scratch import WINDOW_TILE
from .simd import address, full, lanes, lanes_before, load, store, store_where, stream


def _signature(dtype: str) -> tuple[Any, ...]:
    rows = [array(dtype, axes, "A", readonly=True) for axes in (3, 2, 2)]
    where = (array("int64", 1, readonly=True), types.int64, types.float64, types.int64)
    return (*rows, *where, *(array(dtype, axes) for axes in (4, 3, 3, 3, 2, 3)))


@entry(_signature)
def slide(
    X: Array,
    y: Array,
    w: Array,
    in_block: Array,
    length: int,
    decay: float,
    start: int,
    out: Array,
    squares: Array,
    xy: Array,
    mean: Array,
    weight: Array,
    scratch: Array,
) -> None:
    """The sums of the T windows from `start` on, in B series.

    X is (B, n, p); y and the weights `w` are (B, n). `in_block` (n,) is each row's place in its
    block, plus `length` if that is not its key's first. X's products go to the corners of `out`
    (B, T, width, width), and their diagonals to `squares` (B, T, p). `xy` and `mean` are
    (B, T, p + 1), with the response last, and `weight` is (B, T). `scratch` is zeros: three states
    and a tile of them.
    """
    q, stop = X.shape[2] + 1, start + out.shape[1]
    state, older, work, tile = scratch[0], scratch[1], scratch[2], scratch[3:]
    for b in range(len(X)):
        # Backward, from the end of the block before the last window's. The first of each tile's
        # places in `out` is lent to keep the sum so far, from which its states are made later.
        top = stop - 2 - in_block[stop - 1] % length
        for row in range(top, max(start - length, -1), -1):
            t = row + length - 1 - start
            ends_tile = t % WINDOW_TILE == WINDOW_TILE - 1
            if row == stop - length or (row < stop - length and ends_tile):
                _copy(older, q, out[b, t - t % WINDOW_TILE])
            _add_older(X, y, w, b, row, in_block, length, decay, older, work)
        for t in range(start - in_block[start] % length, stop):
            if t >= start and (t - start) % WINDOW_TILE == 0:
                last = min(min(t + WINDOW_TILE, stop) - length, top)
                if last >= 0:
                    _copy(out[b, t - start], q, older)
                for row in range(last, max(t - length, -1), -1):
                    _add_older(X, y, w, b, row, in_block, length, decay, older, work)
                    _copy(older, q, tile[row + length - 1 - t])
            within = in_block[t] - length
            if within == 0 or within == -length:
                _clear(state, q)
            _read(X, y, b, t, work)
            _add(state, q, w[b, t], decay, work)
            if t >= start:
                at, own = t - start, tile[(t - start) % WINDOW_TILE]
                share = _power(decay, within + 1) if 0 <= within < length - 1 else 0.0
                if share > 0 and share * own[q + 2, 0] > 0:
                    _merge(own, q, share, state, work)
                else:
                    own = state
                weight[b, at] = _write(own, out[b, at], squares[b, at], xy[b, at], mean[b, at])


@part
def _write(state: Array, xx: Array, squares: Array, xy: Array, mean: Array) -> float:
    """Write out a window's sums, and return its weight."""
    q, like = len(xy), address(state, 0)
    for j in range(0, (q - 1) * len(state), lanes(like)):
        stream(address(xx, 0), j, load(like, j))
    for j in range(q - 1):
        squares[j] = state[j, j]
    for j in range(0, q, lanes(like)):
        inside, origin = lanes_before(like, q - j), load(address(state, q), j)
        store_where(inside, address(xy, 0), j, load(address(state, q - 1), j))
        store_where(inside, address(mean, 0), j, origin + load(address(state, q + 1), j))
    return state[q + 2, 0]


@part
def _add_older(
    X: Array,
    y: Array,
    w: Array,
    b: int,
    row: int,
    in_block: Array,
    length: int,
    decay: float,
    older: Array,
    work: Array,
) -> None:
    """Add a row to the sum of the rest of its block, with the weight that it had at the end."""
    q = X.shape[2] + 1
    if in_block[row + 1] % length == 0:
        _clear(older, q)
    _read(X, y, b, row, work)
    _add(older, q, w[b, row] * _power(decay, length - 1 - in_block[row] % length), 1.0, work)


@part
def _power(decay: float, rows: int) -> float:
    return 1.0 if decay == 1 else decay ** float(rows)


@part
def _read(X: Array, y: Array, b: int, row: int, work: Array) -> None:
    for j in range(X.shape[2]):
        work[1, j] = X[b, row, j]
    work[1, X.shape[2]] = y[b, row]


@part
def _clear(state: Array, q: int) -> None:
    cells = address(state, 0)
    for j in range(0, (q + 3) * len(state), lanes(cells)):
        store(cells, j, full(cells, 0))


@part
def _copy(state: Array, q: int, out: Array) -> None:
    source, target = address(state, 0), address(out, 0)
    for j in range(0, (q + 3) * len(state), lanes(source)):
        store(target, j, load(source, j))


@part
def _add(state: Array, q: int, w: float, decay: float, work: Array) -> None:
    """Let the state decay, and add the row that was read."""
    earlier, steps, values = state[q + 2, 0] * decay, address(work, 0), address(work, 1)
    if not earlier > 0:
        _clear(state, q)
    for j in range(0, q, lanes(steps)):
        store(steps, j, full(steps, 0))
    if w > 0:
        _move_mean(state, q, earlier, w, values, steps, steps)
    state[q + 2, 0] = earlier + w
    for j in range(0, q, lanes(steps)):
        step = load(steps, j)
        for i in range(q):
            row = address(state, i)
            store(row, j, load(row, j) * decay + step * steps[i])


@part
def _merge(older: Array, q: int, share: float, newer: Array, work: Array) -> None:
    """Make `older` the state of so much of itself, and of `newer`."""
    earlier, w, steps = older[q + 2, 0] * share, newer[q + 2, 0], address(work, 0)
    _move_mean(older, q, earlier, w, address(newer, q), address(newer, q + 1), steps)
    older[q + 2, 0] = earlier + w
    for j in range(0, q, lanes(steps)):
        step = load(steps, j)
        for i in range(q):
            row = address(older, i)
            store(row, j, load(row, j) * share + load(address(newer, i), j) + step * steps[i])


@part
def _move_mean(
    state: Array, q: int, earlier: float, w: float, new_origin: Any, new_shift: Any, steps: Any
) -> None:
    """Take in a mean of weight `w`. The heavier gives the origin.

    The products of the `steps` are what the distance between the means adds to those of the rows.
    """
    origin, shift = address(state, q), address(state, q + 1)
    share, rest = w / (earlier + w), earlier / (earlier + w)
    root = np.sqrt(earlier * share)
    for j in range(0, q, lanes(origin)):
        step = (load(new_origin, j) - load(origin, j)) + (load(new_shift, j) - load(shift, j))
        if earlier > w:
            store(shift, j, load(shift, j) + step * share)
        else:
            store(origin, j, load(new_origin, j))
            store(shift, j, load(new_shift, j) - step * rest)
        store(steps, j, step * root)
