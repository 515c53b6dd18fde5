"""Where to cut the arrays of a call into blocks that can be computed apart.

Blocks are cut along the *outer* axes: those of the batch, and then the rows. An array without rows
counts as having one. The other axes, which run over the columns, are always whole.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from ..._arrays import Array, Shape, library
from ..._kernels.problem.inputs import Arrays, axis_length, batch_of, has_rows, of_design

Cuts: TypeAlias = tuple[int, ...]
"""The lengths of the pieces of one axis."""


def outer_shape(name: str, x: Array) -> Shape:
    batch = batch_of(name, x)
    return (*batch, x.shape[len(batch)] if has_rows(name) else 1)


class Chunks:
    """One set of cuts for the arrays of all `calls`, as near to their own as makes sense.

    Joining pieces makes no block larger than `limit` bytes, or than the largest that was given,
    unless a single problem needs it.
    """

    def __init__(self, calls: Sequence[Arrays], limit: int) -> None:
        arrays = [(name, x, outer_shape(name, x)) for call in calls for name, x in call.items()]
        chunked = [(x, shape) for _, x, shape in arrays if library(x) == "dask"]
        self._limit = max([limit, *(math.prod(x.chunksize) * x.itemsize for x, _ in chunked)])
        self._cuts = [
            _common(length, (x.chunks[axis] for x, shape in chunked if shape[axis] > 1))
            for axis, length in enumerate(np.broadcast_shapes(*(shape for *_, shape in arrays)))
        ]
        n = axis_length(calls[0], "n")
        p = axis_length(calls[0], "p") if n else 1
        # Fewer than p rows are smaller than their p x p sums. So a wide design stays whole.
        self._least_rows = p
        self._cuts[-1] = _joined(self._cuts[-1], p)
        if n > p:
            self._join_responses(design_shape(calls[0]), p)
        for name, x, shape in arrays:
            columns = x.shape[len(self.batch) + has_rows(name) :]
            self.make_room(shape, math.prod(columns) * x.itemsize)

    @property
    def batch(self) -> tuple[Cuts, ...]:
        return tuple(self._cuts[:-1])

    @property
    def rows(self) -> Cuts:
        return self._cuts[-1]

    def of(self, name: str, shape: Shape) -> tuple[Cuts, ...]:
        """The cuts along every axis of the array `name`."""
        outer = self._cuts if has_rows(name) else self._cuts[:-1]
        pairs = itertools.zip_longest(shape, outer)
        return tuple((length,) if cuts is None or length == 1 else cuts for length, cuts in pairs)

    def make_room(self, shape: Shape, size: int) -> None:
        """Cut finer if need be, for an array of `size` bytes a cell of its outer `shape`."""
        axes = [axis for axis, length in enumerate(shape) if length > 1]
        for axis in axes:
            block = size * math.prod(max(self._cuts[i]) for i in axes)
            if block > self._limit:
                floor = 1 if axis < len(self.batch) else 2 * self._least_rows
                most = max(self._cuts[axis]) * self._limit // block
                self._cuts[axis] = _split(self._cuts[axis], max(most, floor, 1))

    def _join_responses(self, designs: Shape, least: int) -> None:
        """Every block forms its design's products, so give it enough responses to repay them."""
        axes = [axis for axis, length in enumerate(designs) if length == 1]
        for axis in reversed(axes):
            others = math.prod(max(self._cuts[i]) for i in axes if i != axis)
            self._cuts[axis] = _joined(self._cuts[axis], math.ceil(least / max(others, 1)))


def design_shape(arrays: Arrays, drop_missing: bool = False) -> Shape:
    """The batch shape of the designs, allowing that any response may have gaps of its own."""
    names = of_design(arrays, drop_missing)
    return np.broadcast_shapes(*(batch_of(name, arrays[name]) for name in names))


def _common(length: int, given: Iterable[Cuts]) -> Cuts:
    """An axis cut wherever any of `given` cuts it, with no empty piece."""
    ends = {0, length}.union(*map(itertools.accumulate, given))
    return tuple(b - a for a, b in itertools.pairwise(sorted(ends))) or (0,)


def _joined(cuts: Cuts, least: int) -> Cuts:
    """Neighbours joined, until each piece is `least` long or only one is left."""
    pieces = [0]
    for length in cuts:
        if pieces[-1] >= max(least, 1):
            pieces.append(0)
        pieces[-1] += length
    if pieces[-1] < least:
        pieces[-2:] = [sum(pieces[-2:])]
    return tuple(pieces)


def _split(cuts: Cuts, most: int) -> Cuts:
    """Each piece that is longer than `most` in nearly equal parts."""
    parts = (max(1, math.ceil(length / most)) for length in cuts)
    return tuple((length + i) // k for length, k in zip(cuts, parts, strict=True) for i in range(k))
