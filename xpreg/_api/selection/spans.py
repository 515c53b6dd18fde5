"""The search of spans of rows: a client that makes one plain search for each bucket of them."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from typing import Any

import numpy as np

from ..._arrays import Array, is_concrete, library
from ..._backends import selector
from ..._backends.blocks.workers import blas_on_one_thread, in_threads, new_stop_flag, progress_bar
from ..._backends.request import Request, Run
from ..._kernels.problem.inputs import INPUTS, Arrays, batch_of, has_rows
from ..._kernels.problem.rule import Rule
from ..._kernels.problem.work import Work, usual_sweeps
from ..._kernels.sums.spans import Spans, buckets, gathered
from ..._tuning import BUCKET_CELLS
from ..arguments.inputs import guard_weights
from ..arguments.split import inverse
from . import pieces, sizes


def select(arrays: Arrays, like: Array, rule: Rule, request: Request, spans: Spans) -> Run:
    """Search each span. The options have a last batch axis for the spans, and the rows do not."""
    found = list(in_buckets(arrays, like, spans))

    def search(bucket: tuple[np.ndarray, int], request: Request) -> tuple[Run, None]:
        which, length = bucket
        rows = gathered(arrays, spans.part(which), length)
        return plain(rows | pieces.options_at(arrays, which), like, rule, request), None

    done = each(search, found, len(found), arrays, like, rule, request, len(spans.stop))
    runs = [run for run, _ in done]
    counts, at = layout([which for which, _ in found])
    outcome = pieces.joined([run.outcome for run in runs], counts, arrays["y"].ndim - 1, at)
    return runs[0]._replace(outcome=outcome)


def each(
    search: Callable[[Any, Request], tuple[Run, Any]],
    parts: Iterable[Any],
    count: int,
    arrays: Arrays,
    like: Array,
    rule: Rule,
    request: Request,
    size: int,
) -> list[tuple[Run, Any]]:
    """`search` each of `count` parts of an axis of `size`, all with one family of kernels.

    On the CPU, threads take parts of their own, so that making them is shared too.
    """
    on_host = library(like) == "numpy" and request.backend in (None, "numpy")
    threads = min(request.n_threads, count // 2) if on_host else 1
    shows, done = request.progress and is_concrete(like), {}
    if library(like) != "dask":  # Which refuses it by name.
        request = request._replace(progress=False)
    if threads > 1:
        request = _settled(arrays, rule, request, size)._replace(threads=1)

    with progress_bar(size, shows) as advance:

        def work(numbered: tuple[int, Any]) -> None:
            run, _ = done[numbered[0]] = search(numbered[1], request)
            advance(run.outcome.status.shape[arrays["y"].ndim - 1])

        if threads > 1:
            with blas_on_one_thread() if rule.source == "rows" else nullcontext():
                in_threads(work, enumerate(parts), threads, new_stop_flag())
        else:
            for numbered in enumerate(parts):
                work(numbered)
                request = request.settled(done[0][0].kernel)
    return [done[i] for i in range(count)]


def _settled(arrays: Arrays, rule: Rule, request: Request, size: int) -> Request:
    """The request, with the kernel that suits all the parts together."""
    axis = arrays["y"].ndim - 1
    count = size * math.prod(np.broadcast_shapes(*(x.shape[:axis] for x in arrays.values())))
    needs = selector.needs(arrays, rule)
    if rule.search == "stepwise":  # A path knows nothing of sizes.
        needs -= {"size", "each_size"}
    work = Work(rule, count, needs, usual_sweeps(rule, "start" in arrays))
    return request.settled(selector.choose(work, request, "numpy").family)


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
