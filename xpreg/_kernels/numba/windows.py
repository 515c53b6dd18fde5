"""The sums of a stretch of windows, as in `sums.windows`, in one pass each way over the rows.

The state of a running sum is an array (q + 3, width): the products, and then a row each for the
origin of the mean, its shift from there, and the weight. The width is q in whole vectors.
"""

from typing import Any

import numpy as np
from numba import types

from ..._arrays import Array
from .compiling import array, entry, part
from .simd import address, lanes, load, store


def _signature(dtype: str) -> tuple[Any, ...]:
    rows = [array(dtype, axes, "A", readonly=True) for axes in (3, 2, 2)]
    where = (array("int64", 1, readonly=True), types.int64, types.float64, types.int64)
    return (*rows, *where, array(dtype, 4), array(dtype, 2), array(dtype, 2))


@entry(_signature)
def slide(
    X: Array,
    y: Array,
    w: Array,
    position: Array,
    length: int,
    decay: float,
    start: int,
    out: Array,
    state: Array,
    work: Array,
) -> None:
    """The states `out` (B, T, q + 3, width) of the T windows from `start` on, in each of B series.

    X is (B, n, p); y and the weights `w` are (B, n). `state` and `work` (1, width) are zeros.
    """
    stop = start + out.shape[1]
    for b in range(len(X)):
        # Backward, from the end of the block before the last window's.
        row = stop - 1 - position[stop - 1] % length - 1
        while row > max(start - length, -1):
            age, t = length - 1 - position[row] % length, row + length - 1
            if position[row + 1] % length == 0:
                _clear(state)
            _add(X[b, row], y[b, row], w[b, row] * decay**age, 1.0, state, work)
            if t < stop:
                _copy(state, out[b, t - start])
            row -= 1
        for t in range(start - position[start] % length, stop):
            within = position[t] % length
            if within == 0:
                _clear(state)
            _add(X[b, t], y[b, t], w[b, t], decay, state, work)
            if t < start:
                continue
            share = decay ** (within + 1) if position[t] >= length and within < length - 1 else 0.0
            if share > 0 and share * out[b, t - start, -1, 0] > 0:
                _merge(out[b, t - start], share, state, work)
            else:
                _copy(state, out[b, t - start])


@part
def _clear(state: Array) -> None:
    for i in range(state.shape[0]):
        for j in range(state.shape[1]):
            state[i, j] = 0


@part
def _copy(state: Array, out: Array) -> None:
    source, target = address(state, 0), address(out, 0)
    for j in range(0, state.size, lanes(source)):
        store(target, j, load(source, j))


@part
def _add(x: Array, y: float, w: float, decay: float, state: Array, work: Array) -> None:
    """Let the state decay, and add a row. A row that outweighs the rest becomes the origin."""
    q = len(state) - 3
    earlier = state[q + 2, 0] * decay
    if not earlier > 0:
        _clear(state)
    weight = state[q + 2, 0] = earlier + w
    root = np.sqrt(earlier * (w / weight)) if w > 0 else 0.0
    for j in range(q):
        work[0, j] = 0
        if w > 0:
            value = x[j] if j < q - 1 else y
            step = (value - state[q, j]) - state[q + 1, j]
            work[0, j] = step * root
            if earlier > w:
                state[q + 1, j] += step * (w / weight)
            else:
                state[q, j], state[q + 1, j] = value, -step * (earlier / weight)
    for i in range(q):
        row, steps = address(state, i), address(work, 0)
        for j in range(0, q, lanes(row)):
            store(row, j, load(row, j) * decay + load(steps, j) * steps[i])


@part
def _merge(older: Array, share: float, newer: Array, work: Array) -> None:
    """Make `older` the state of so much of itself, and of `newer`."""
    q = len(newer) - 3
    earlier, w = older[q + 2, 0] * share, newer[q + 2, 0]
    weight = older[q + 2, 0] = earlier + w
    root = np.sqrt(earlier * (w / weight))
    for j in range(q):
        step = (newer[q, j] - older[q, j]) + (newer[q + 1, j] - older[q + 1, j])
        work[0, j] = step * root
        if earlier > w:
            older[q + 1, j] += step * (w / weight)
        else:
            older[q, j], older[q + 1, j] = newer[q, j], newer[q + 1, j] - step * (earlier / weight)
    for i in range(q):
        row, more, steps = address(older, i), address(newer, i), address(work, 0)
        for j in range(0, q, lanes(row)):
            store(row, j, load(row, j) * share + load(more, j) + load(steps, j) * steps[i])
