"""The sums of a stretch of windows, as in `sums.windows`, in one pass each way over the rows.

The state of a running sum is an array (q + 3, q): the products, and then a row each for the origin
of the mean, its shift from there, and the weight.
"""

from typing import Any

import numpy as np
from numba import types

from ..._arrays import Array
from .compiling import array, entry, part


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
    """The states `out` (B, T, q + 3, q) of the T windows from `start` on, in each of B series.

    X is (B, n, p); y and the weights `w` are (B, n). `state` and `work` (1, q) are scratch.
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
    for i in range(state.shape[0]):
        for j in range(state.shape[1]):
            out[i, j] = state[i, j]


@part
def _add(x: Array, y: float, w: float, decay: float, state: Array, work: Array) -> None:
    """Let the state decay, and add a row. A row that outweighs the rest becomes the origin."""
    q = state.shape[1]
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
        first = work[0, i]
        for j in range(q):
            state[i, j] = state[i, j] * decay + first * work[0, j]


@part
def _merge(older: Array, share: float, newer: Array, work: Array) -> None:
    """Make `older` the state of so much of itself, and of `newer`."""
    q = newer.shape[1]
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
        first = work[0, i]
        for j in range(q):
            older[i, j] = older[i, j] * share + newer[i, j] + first * work[0, j]
