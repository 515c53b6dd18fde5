"""A batch on Dask: graphs whose tasks run the CPU's kernels on NumPy blocks.

A task's value is a whole `Outcome` or `Sums`, from which the arrays of a result are then picked, so
any number of them cost one search. Chunks of rows are summarised apart, and merged in a tree.

Every task is written out. Dask would fuse a blockwise layer into each task that broadcasts it, and
so repeat a search for every chunk of the rows to predict.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.utils import parse_bytes

from ..._arrays import Array, Shape, quiet
from ..._kernels.problem.inputs import INPUTS, Arrays, axis_length, dtype_of, has_rows
from ..._kernels.problem.problems import Outcome, outcome_layout
from ..._kernels.problem.rule import Rule
from ..._kernels.sums import moments
from ..._kernels.sums.moments import Sums
from ..._tuning import FAN_IN
from .. import probe, selector
from ..blocks import summing
from ..blocks.layout import Layout, align, whole_batch
from ..blocks.memory import size_of
from ..host.run import kernel_to_come, on_numpy
from ..request import Request, Run
from . import condensed
from .chunks import Chunks, Cuts, design_shape


def select(arrays: Arrays, rule: Rule, request: Request) -> Run:
    """Search a batch of Dask or NumPy arrays, into Dask arrays."""
    request, fields = _for_blocks(request, arrays, rule), outcome_layout(rule)
    chunks = _chunks(arrays)
    chunks.make_room(whole_batch(arrays), size_of(fields.values()))
    data = {name: x for name, x in arrays.items() if has_rows(name)}
    if len(chunks.rows) > 1:
        if rule.drop_missing and "exclude" in arrays:
            data["exclude"] = arrays["exclude"]
        sums = _reduced(data, chunks, rule.drop_missing, partial(_condense, rule), condensed.merge)
        rest = {name: x for name, x in arrays.items() if not has_rows(name)}
        inputs, rule = {"sums": sums, **_cut(rest, chunks)}, replace(rule, source="sums_and_rows")
    else:
        inputs = _cut(arrays, chunks)
        largest = {name: tuple(map(max, chunks.of(name, x.shape))) for name, x in arrays.items()}
        request = request.settled(kernel_to_come(arrays, largest, rule, request))
    outcomes = _each("search", partial(_search, rule, request), inputs, len(chunks.batch))
    picked = {
        name: _field(outcomes, name, (*chunks.batch, *zip(core)), dtype)
        for name, (core, dtype) in fields.items()
    }
    return Run(Outcome(**picked), "dask", request.kernel)


def summarise(arrays: Arrays, dtype: str, drop_missing: bool) -> Sums:
    """The means and sums of products of a batch of Dask or NumPy arrays, as Dask arrays."""
    chunks = _chunks(arrays)
    sums = _reduced(arrays, chunks, drop_missing, partial(_summarise, dtype, drop_missing), _merge)
    return _unpacked(
        sums, chunks, design_shape(arrays, drop_missing), axis_length(arrays, "p"), dtype
    )


def merge(left: Sums, right: Sums) -> Sums:
    """The sums of two sets of rows together, as Dask arrays."""
    sides = [left._asdict(), right._asdict()]
    rank = max(left.yy.ndim, right.yy.ndim)
    sides = [align(side | {"yy": side["yy"][(None,) * (rank - side["yy"].ndim)]}) for side in sides]
    chunks = _chunks(*sides)
    packed = {
        name: _each("moments", _pack, _cut(side, chunks), rank)
        for name, side in zip(("left", "right"), sides, strict=True)
    }
    designs = np.broadcast_shapes(*(side["xx"].shape[:-2] for side in sides))
    merged = _each("merge", _merge_pair, packed, rank)
    return _unpacked(merged, chunks, designs, left.xy.shape[-1], left.xy.dtype.name)


def _for_blocks(request: Request, arrays: Arrays, rule: Rule) -> Request:
    """The request that every block gets. The kernel is fixed now, for the result to name it."""
    if request.backend not in (None, "auto", "numpy"):
        raise ValueError(
            f"backend={request.backend!r} cannot take Dask arrays, whose blocks run on NumPy; "
            "leave backend out, or compute the arrays first"
        )
    if request.progress:
        raise ValueError(
            "progress=True has nothing to show, since Dask arrays are computed later; use "
            "dask.diagnostics.ProgressBar or distributed.progress then"
        )
    shapes = {name: np.broadcast_to(np.empty((), x.dtype), x.shape) for name, x in arrays.items()}
    kernel = selector.choose(selector.describe(Layout(shapes), rule), request, "numpy")
    # Dask already runs a block on each core.
    return request.settled(kernel.family)._replace(backend=None, threads=request.threads or 1)


# Building graphs


def _chunks(*calls: Arrays) -> Chunks:
    return Chunks(calls, parse_bytes(dask.config.get("array.chunk-size")))


def _cut(arrays: Arrays, chunks: Chunks) -> Arrays:
    return {
        name: (da.rechunk if isinstance(x, da.Array) else da.from_array)(
            x, chunks.of(name, x.shape)
        )
        for name, x in arrays.items()
    }


def _reduced(
    data: Arrays,
    chunks: Chunks,
    drop_missing: bool,
    summary: Callable[[Arrays], Any],
    merge: Callable[..., Any],
) -> da.Array:
    """The `summary` of each block of the batch. This may cut `chunks` finer, to make room."""
    p = axis_length(data, "p")
    chunks.make_room(design_shape(data, drop_missing), size_of([((p, p), "float64")]))
    chunks.make_room(whole_batch(data), size_of([((p,), "float64")]))
    sums = _each("moments", summary, _cut(data, chunks), len(chunks.batch) + 1)
    while sums.numblocks[-1] > 1:
        sums = _merged_along_rows(sums, merge)
    return sums


def _merged_along_rows(sums: da.Array, merge: Callable[..., Any]) -> da.Array:
    """One level of the tree."""
    *batch, count = sums.numblocks

    def task(*index: int) -> tuple[Any, ...]:
        rows = range(count)[index[-1] * FAN_IN :][:FAN_IN]
        return merge, *((sums.name, *index[:-1], i) for i in rows)

    return _records(f"merge-{tokenize(sums)}", task, (*batch, math.ceil(count / FAN_IN)), [sums])


def _each(label: str, function: Callable[[Arrays], Any], inputs: Arrays, rank: int) -> da.Array:
    """`function` of each set of blocks of `inputs`, whose first `rank` axes broadcast."""
    call = partial(_by_name, function, tuple(inputs))
    arrays = list(inputs.values())
    return _records(
        f"{label}-{tokenize(call, *arrays)}",
        lambda *index: (call, *(_key(x, index) for x in arrays)),
        np.broadcast_shapes(*(x.numblocks[:rank] for x in arrays)),
        arrays,
    )


def _unpacked(sums: da.Array, chunks: Chunks, designs: Shape, p: int, dtype: str) -> Sums:
    """An array for each field of `sums`. Responses in any number of blocks share their design's."""

    def field(name: str) -> da.Array:
        batch = chunks.batch if summing.of_response(name) else chunks.of("n", designs)
        return _field(sums, name, batch + ((p,),) * len(INPUTS[name].axes), dtype_of(name, dtype))

    return Sums(*map(field, Sums._fields))


def _field(records: da.Array, name: str, chunks: tuple[Cuts, ...], dtype: str) -> da.Array:
    """The array whose blocks are the field `name` of each record."""
    pick = partial(_pick, name)

    def task(*index: int) -> tuple[Any, ...]:
        shape = tuple(cuts[i] for cuts, i in zip(chunks, index, strict=True))
        return partial(pick, shape), _key(records, index)

    return _array(f"{name}-{tokenize(records, name, chunks)}", task, chunks, dtype, [records])


def _records(name: str, task: Callable[..., Any], grid: Shape, inputs: Sequence[Array]) -> da.Array:
    """A `grid` of blocks that are not arrays. It has the keys and the graph of a Dask array."""
    return _array(name, task, tuple((1,) * count for count in grid), "object", inputs)


def _array(
    name: str,
    task: Callable[..., Any],
    chunks: tuple[Cuts, ...],
    dtype: str,
    inputs: Sequence[Array],
) -> da.Array:
    """The array whose block at each index is computed by ``task(*index)``."""
    name = f"xpreg-{name}"
    layer = {(name, *index): task(*index) for index in np.ndindex(*map(len, chunks))}
    graph = HighLevelGraph.from_collections(name, layer, dependencies=inputs)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def _key(x: da.Array, index: Shape) -> tuple[Any, ...]:
    """The key of the block of `x` that broadcasts to `index`."""
    return x.name, *(index[axis] if count > 1 else 0 for axis, count in enumerate(x.numblocks))


# What the workers run


def _by_name(function: Callable[[Arrays], Any], names: tuple[str, ...], *blocks: Any) -> Any:
    return function(dict(zip(names, map(_plain, blocks), strict=True)))


def _plain(block: Any) -> Any:
    """A record as it is, or a plain array. Readers of files may mask cells without saying so."""
    if isinstance(block, Sums | condensed.Summary):
        return block
    if np.ma.is_masked(block):
        return np.where(block.mask, False if block.dtype == bool else np.nan, block.data)
    return np.asarray(block)


def _search(rule: Rule, request: Request, blocks: Arrays) -> Outcome:
    if request.kernel == "compiled" and (failure := probe.numba_failure()):
        raise RuntimeError(
            f"a Dask worker cannot run the compiled kernel: {failure}; "
            'give the workers the packages of the client, or pass kernel="portable"'
        )
    for name in ("enter", "remove"):  # Those that came as Dask arrays have not been seen before.
        if (x := blocks.get(name)) is not None:
            most = 1 if rule.criterion == "p" else np.inf
            if (wrong := x[~((x >= 0) & (x <= most))]).size:
                raise ValueError(f"{name} must lie between 0 and {most}, but it holds {wrong[0]}")
    if "sums" in blocks:
        summary = blocks.pop("sums")
        blocks |= summary.sums._asdict() | summary.rows()
    return on_numpy(blocks, rule, request).outcome


def _summarise(dtype: str, drop_missing: bool, blocks: Arrays) -> Sums:
    return summing.summarise(blocks, np.empty(0), dtype, drop_missing)


def _condense(rule: Rule, blocks: Arrays) -> condensed.Summary:
    sums = _summarise("float64", rule.drop_missing, blocks)
    return condensed.summary(sums, blocks, rule.drop_missing)


def _pack(blocks: Arrays) -> Sums:
    return Sums(**blocks)


def _merge_pair(blocks: Arrays) -> Sums:
    return _merge(*blocks.values())


def _merge(*parts: Sums) -> Sums:
    with quiet():
        return Sums(*map(np.asarray, reduce(moments.merge, parts)))


def _pick(name: str, shape: Shape, record: Outcome | Sums) -> np.ndarray:
    # Responses that turned out to have no gaps have shared a design that was declared for each.
    block = getattr(record, name)
    return block if block.shape == shape else np.broadcast_to(block, shape)
