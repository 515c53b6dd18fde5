"""The folds of a cross-validation, from one pass over the chunks of a Dask array.

Each chunk leaves a summary of each fold. These give the sums outside each fold, and a few condensed
rows inside it, on which any model has the same error as on the fold itself.
"""

from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.utils import parse_bytes

from ..._arrays import quiet
from ..._kernels.problem.inputs import INPUTS, Arrays, axis_length, dtype_of, has_rows
from ..._kernels.problem.rule import Rule
from ..._kernels.qr.linalg import join
from ..._kernels.sums.folds import joined, outside_each
from ..._kernels.sums.moments import Sums
from ..blocks.layout import whole_batch
from ..blocks.memory import size_of
from ..blocks.summing import of_response
from . import condensed, graphs
from .chunks import design_shape


class Condensed(NamedTuple):
    """Dask arrays that stand for the rows of some folds."""

    rows: Arrays  # X, y and weights: as many for each fold, in turn.
    outside: Sums  # By fold.
    n: da.Array  # The observations inside each fold.


def repays(data: Arrays, count: int) -> bool:
    """Whether the condensed rows of `count` folds are far fewer than the rows, and fit a chunk."""
    n, p = data["X"].shape[-2:]
    limit = parse_bytes(dask.config.get("array.chunk-size"))
    return 2 * count * _length(p) <= n and 8 * count * _length(p) * p <= limit


def condense(data: Arrays, of_row: np.ndarray, count: int, rule: Rule) -> Condensed:
    """Read `data`, whose first batch axis has length 1. The folds take that axis."""
    chunks, p = graphs._chunks(data), rule.p
    designs, length = design_shape(data, rule.drop_missing), count * _length(p)
    chunks.make_room(designs, size_of([((length, p), "float64")]))
    chunks.make_room(whole_batch(data), size_of([((length,), "float64")]))
    rank = len(chunks.batch)
    labels = of_row.reshape((1,) * rank + (-1,))
    inputs = graphs._cut(data, chunks) | {
        "folds": da.from_array(labels, chunks.of("y", labels.shape))
    }
    parts = graphs._each("folds", partial(_summaries, rule, count), inputs, rank + 1)
    while parts.numblocks[-1] > 1:
        parts = graphs._merged_along_rows(parts, _merge)
    records = graphs._records(
        f"folds-{tokenize(parts)}",
        lambda *at: (_fields, (parts.name, *at)),
        parts.numblocks,
        [parts],
    )

    def field(name: str, like: str) -> da.Array:
        batch = chunks.batch if of_response(like) else chunks.of("n", designs)
        core = tuple((length if axis == "n" else p,) for axis in INPUTS[like].axes)
        first = (1 if has_rows(like) else count,)
        return graphs._field(records, name, (first, *batch[1:], *core), dtype_of(like, "float64"))

    rows = {name: field(name, name) for name in ("X", "y", "weights")}
    return Condensed(rows, Sums._make(field(x, x) for x in Sums._fields), field("inside", "n"))


def _length(p: int) -> int:
    """The most rows of a summary."""
    return 2 * (p + 1)


# What the workers run


def _summaries(rule: Rule, count: int, blocks: Arrays) -> list[condensed.Summary]:
    of_row = blocks.pop("folds").ravel()

    def inside(fold: int) -> Arrays:
        rows = np.flatnonzero(of_row == fold)
        return {
            name: (x[..., rows, :] if name == "X" else x[..., rows]) if has_rows(name) else x
            for name, x in blocks.items()
        }

    return [graphs._condense(rule, inside(fold)) for fold in range(count)]


def _merge(*parts: list[condensed.Summary]) -> list[condensed.Summary]:
    return [condensed.merge(*fold) for fold in zip(*parts, strict=True)]


def _fields(folds: list[condensed.Summary]) -> SimpleNamespace:
    inside, each = joined([x.sums for x in folds]), [_padded(x.rows()) for x in folds]
    rows = {name: join([x[name] for x in each], -2 if name == "X" else -1) for name in each[0]}
    with quiet():
        return SimpleNamespace(**rows, **outside_each(inside)._asdict(), inside=inside.n)


def _padded(rows: Arrays) -> Arrays:
    """A short fold's rows, with more of no weight."""
    lacking = _length(axis_length(rows, "p")) - axis_length(rows, "n")
    return {
        name: np.pad(x, [(0, lacking * (i == x.ndim - 1 - (name == "X"))) for i in range(x.ndim)])
        for name, x in rows.items()
    }
