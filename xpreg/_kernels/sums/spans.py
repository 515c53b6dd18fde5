"""Problems that each have a run of a table's rows, gathered into even batches."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, asarray_like, is_concrete, library, namespace
from ..._tuning import CALL_CELLS, PADDING
from ..problem.inputs import Arrays, batch_of, has_rows


class Spans(NamedTuple):
    """Problem i has the rows ``order[start[i]:stop[i]]``."""

    order: Array | None  # (n,); None if the rows are in order.
    start: Array
    stop: Array

    def part(self, which: Array) -> "Spans":
        start, stop = (take(x, which, 0) for x in self[1:])
        return Spans(self.order, start, stop)


def take(x: Array, at: Array, axis: int) -> Array:
    """The entries `at` along an axis, which gives way to the axes of `at`."""
    axis %= x.ndim
    if isinstance(x, np.ndarray) and isinstance(at, np.ndarray):
        if x.flags.c_contiguous:
            return x.take(at, axis)
        index: Any = (*[slice(None)] * axis, at)
        return x[index]  # `take` would first copy the whole view.
    x = asarray_like(x, at) if isinstance(x, np.ndarray) else x
    xp, flat = namespace(x), at.reshape(-1)
    if library(x) == "dask":
        taken = x[(*[slice(None)] * axis, flat)]
    else:
        taken = xp.take(x, asarray_like(flat, x), axis=axis)
    return xp.reshape(taken, (*x.shape[:axis], *at.shape, *x.shape[axis + 1 :]))


def buckets(lengths: np.ndarray, width: int, cells: float = math.inf) -> Iterator[np.ndarray]:
    """The indices of spans of like length, in rising order, a batch of about `cells` at a time.

    A row has `width` cells.
    """
    left = np.argsort(-lengths, kind="stable")
    while len(left):
        longest = max(1, int(lengths[left[0]]))
        own = lengths[left[: max(1, int(min(len(left), cells / (longest * width))))]]
        padded = longest * np.arange(1, len(own) + 1)
        fits = padded <= PADDING * np.cumsum(own) + CALL_CELLS / width
        count = len(own) if fits.all() else max(1, int(np.argmin(fits)))
        yield np.sort(left[:count])
        left = left[count:]


def gathered(arrays: Arrays, spans: Spans, length: int) -> Arrays:
    """The rows among `arrays`, with a last batch axis for the spans, each padded in front."""
    xp = namespace(spans.stop)
    age = xp.arange(length - 1, -1, -1)
    at, first = spans.stop[:, None] - 1 - age, spans.start[:, None]
    own = at >= first
    if not (even := is_concrete(own) and bool(own.all())):
        at = xp.where(own, at, xp.maximum(spans.stop[:, None] - 1, 0))
    at = at if spans.order is None else take(spans.order, at, 0)
    rows = {k: take(x, at, len(batch_of(k, x))) for k, x in arrays.items() if has_rows(k)}
    if not even:  # A row of no weight is deleted, whatever it holds.
        for name in rows.keys() & {"weights", "frequencies"} or {"weights"}:
            x = rows.get(name)
            rows[name] = own if x is None else _where(own, x)
    return rows


def _where(own: Array, x: Array) -> Array:
    x = asarray_like(x, own) if library(x) == "numpy" else x
    xp = namespace(x)
    return xp.where(asarray_like(own, x), x, xp.zeros_like(x))


def counts(marks: Array, spans: Spans) -> Array:
    """How many of each span's rows have a mark: booleans (..., n) to integers (..., spans)."""
    xp = namespace(marks)
    marks = xp.astype(marks if spans.order is None else take(marks, spans.order, -1), xp.int32)
    total = xp.cumulative_sum(marks, axis=marks.ndim - 1, dtype=xp.int32)
    total = xp.concat([xp.zeros_like(total[..., :1]), total], axis=-1)
    return take(total, spans.stop, -1) - take(total, spans.start, -1)
