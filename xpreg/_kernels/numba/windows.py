"""The sums of a stretch of windows, as in `sums.windows`, in one pass each way over the rows.

The *state* of a running sum of q columns is a square, in whole vectors. Its first q rows have the
products. The next three have the origin of the mean, its shift from there, and the weight.
"""

from typing import Any

import numpy as np
from numba import types

from ..._arrays import Array
from .compiling import array, entry, part
from .simd import address, full, lanes, load, store

_TILE = 16  # Windows whose states stay in cache between the two passes. Memory is the bottleneck.


def _signature(dtype: str) -> tuple[Any, ...]:
    rows = [array(dtype, axes, "A", readonly=True) for axes in (3, 2, 2)]
    where = (array("int64", 1, readonly=True), types.int64, types.float64, types.int64)
    return (*rows, *where, array(dtype, 4), array(dtype, 3))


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
    scratch: Array,
) -> None:
    """The states `out` (B, T, width, width) of the T windows from `start` on, in B series.

    X is (B, n, p); y and the weights `w` are (B, n). `in_block` (n,) is each row's place in its
    block, plus `length` if that is not its key's first. `scratch` (3, width, width) is zeros.
    """
    q, stop = X.shape[2] + 1, start + out.shape[1]
    state, older, work = scratch[0], scratch[1], scratch[2]
    for b in range(len(X)):
        # Backward, from the end of the block before the last window's. The first state of each
        # tile is lent to keep the sum so far, and the rest are not written until they are needed.
        top = stop - 2 - in_block[stop - 1] % length
        for row in range(top, max(start - length, -1), -1):
            t = row + length - 1 - start
            if row < stop - length + 1 and (t % _TILE == _TILE - 1 or row == stop - length):
                _copy(older, q, out[b, t - t % _TILE])
            _add_older(X, y, w, b, row, in_block, length, decay, older, work)
        for t in range(start - in_block[start] % length, stop):
            if t >= start and (t - start) % _TILE == 0:
                last = min(min(t + _TILE, stop) - length, top)
                if last >= 0:
                    _copy(out[b, t - start], q, older)
                for row in range(last, max(t - length, -1), -1):
                    _add_older(X, y, w, b, row, in_block, length, decay, older, work)
                    _copy(older, q, out[b, row + length - 1 - start])
            within = in_block[t] - length
            if within == 0 or within == -length:
                _clear(state, q)
            _read(X, y, b, t, work)
            _add(state, q, w[b, t], decay, work)
            if t >= start:
                share = _power(decay, within + 1) if 0 <= within < length - 1 else 0.0
                if share > 0 and share * out[b, t - start, q + 2, 0] > 0:
                    _merge(out[b, t - start], q, share, state, work)
                else:
                    _copy(state, q, out[b, t - start])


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
