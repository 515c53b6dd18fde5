"""The search of spans of rows: a client that makes one plain search for each bucket of them."""

import math
from collections.abc import Iterator

import numpy as np

from ..._arrays import Array, library
from ..._backends.request import Request, Run
from ..._kernels.problem.inputs import INPUTS, Arrays, batch_of, has_rows
from ..._kernels.problem.rule import Rule
from ..._kernels.sums.spans import Spans, buckets, gathered
from ..arguments.inputs import guard_weights
from ..arguments.split import inverse
from . import pieces, sizes

BUCKET_CELLS = 2**23
"""The most cells of rows to gather at a time, unless one span has more."""


def select(arrays: Arrays, like: Array, rule: Rule, request: Request, spans: Spans) -> Run:
    """Search each span. The options have a last batch axis for the spans, and the rows do not."""
    runs, found = [], list(in_buckets(arrays, like, spans))
    for which, length in found:
        rows = gathered(arrays, spans.part(which), length)
        runs.append(plain(rows | pieces.options_at(arrays, which), like, rule, request))
        request = request.settled(runs[0].kernel)
    counts, at = layout([which for which, _ in found])
    outcome = pieces.joined([run.outcome for run in runs], counts, arrays["y"].ndim - 1, at)
    return runs[0]._replace(outcome=outcome)


def plain(arrays: Arrays, like: Array, rule: Rule, request: Request) -> Run:
    """The search of one batch."""
    arrays = guard_weights(sizes.with_size_axis(arrays, rule), rule.dtype)
    return sizes.select(arrays, like, rule, request)


def width(arrays: Arrays) -> int:
    """The cells that one row has in all of `arrays`."""
    return max(
        1,
        sum(
            math.prod((*batch_of(k, x), *x.shape[x.ndim - len(INPUTS[k].axes) + 1 :]))
            for k, x in arrays.items()
            if has_rows(k)
        ),
    )


def in_buckets(arrays: Arrays, like: Array, spans: Spans) -> Iterator[tuple[np.ndarray, int]]:
    """Which spans go together, and the length of their longest."""
    lengths = spans.stop - spans.start
    # JAX compiles each shape, and Dask cuts a batch by itself.
    cells = math.inf if library(like) in ("jax", "dask") else BUCKET_CELLS
    for which in buckets(lengths, width(arrays), cells):
        yield which, int(lengths[which].max())


def layout(found: list[np.ndarray]) -> tuple[list[int], np.ndarray | None]:
    """The sizes of the buckets, and where each span is among them, unless they are in order."""
    order = np.concatenate(found)
    return [len(x) for x in found], None if (np.diff(order) > 0).all() else inverse(order)
