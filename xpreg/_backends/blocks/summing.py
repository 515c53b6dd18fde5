"""The `Sums` of a whole batch, block by block, on any library whose arrays can be written to."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ... import _tuning as tuning
from ..._arrays import Array, Shape, device, library, namespace, quiet
from ..._kernels.problem.inputs import INPUTS, Arrays, Grid, axis_length, dtype_of
from ..._kernels.sums.downdate import downdated
from ..._kernels.sums.gaps import Gaps, Which, pick
from ..._kernels.sums.moments import Fused, Sums
from ..._kernels.sums.sources import Reading, observations, sum_rows
from .blockwise import block_limits, placed
from .layout import Layout


def of_response(name: str) -> bool:
    """Whether each response has its own entry in a field of `Sums`, and not only each design."""
    return INPUTS[name].owner == "response"


def summarise(
    arrays: Arrays,
    like: Array,
    dtype: str,
    drop_missing: bool,
    memory: int = tuning.THREAD_BYTES,
    tile: int = tuning.MOMENTS_TILE_CELLS,
    fused: Fused | None = None,
) -> Sums:
    """The sums of every problem. What belongs to a design alone has length 1 on the other axes."""
    layout, p = Layout.by_values(arrays, drop_missing), axis_length(arrays, "p")
    reading = Reading(tile=tile, fused=fused)
    if drop_missing and library(like) == "numpy":
        shared = Layout.sharing(arrays, drop_missing)
        if shared.own_gaps and shared.designs < layout.designs:
            return _with_own_gaps(shared, p, dtype, reading)
    out = _zeros(lambda name: _grid_shape(layout, name), p, like, dtype)
    for block in layout.blocks(*block_limits(layout, p, like, dtype, memory)):
        with quiet():
            data = observations(placed(layout.grid(block), like, dtype), drop_missing)
            sums = sum_rows(data, dtype, reading, drop_missing=drop_missing)
        (d, m), (top, left) = block.shape, divmod(block.start, layout.responses)
        for name, whole, part in zip(Sums._fields, out, sums, strict=True):
            whole[top : top + d, slice(left, left + m) if of_response(name) else slice(1), ...] = (
                part
            )
    return restore_sums(layout, out)


def _zeros(batch: Callable[[str], Shape], p: int, like: Array, dtype: str) -> Sums:
    xp = namespace(like)
    return Sums._make(
        xp.zeros(
            (*batch(name), *[p] * len(INPUTS[name].axes)),
            dtype=getattr(xp, dtype_of(name, dtype)),
            device=device(like),
        )
        for name in Sums._fields
    )


def _with_own_gaps(layout: Layout, p: int, dtype: str, reading: Reading) -> Sums:
    """The sums of responses that share designs but not rows. Each has all the fields to itself."""
    host = np.empty(0)
    out = _zeros(lambda _: (layout.size,), p, host, dtype)
    for block in layout.blocks(*block_limits(layout, p, host, dtype, tuning.THREAD_BYTES)):
        with quiet():
            for which, sums in _parts(layout.grid(block), block.shape, dtype, reading):
                for whole, part in zip(out, sums, strict=True):
                    whole[block.start + which] = part.reshape(-1, *part.shape[2:])
    return Sums._make(map(layout.restore, out))


def _parts(
    grid: Grid, shape: tuple[int, int], dtype: str, reading: Reading
) -> Iterator[tuple[Which, Sums]]:
    gaps, left = Gaps(observations(grid, True), shape, True), np.ones(math.prod(shape), bool)
    cells = tuning.THREAD_BYTES // 16
    for which, sums, matrices, design in downdated(gaps, dtype, cells):
        left[which], step = False, max(1, cells // gaps.p**2)
        for some in (slice(i, i + step) for i in range(0, len(which), step)):
            rest = (x[some] if len(x) > 1 else x for x in sums[1:])
            yield which[some], Sums(matrices[design[some], None], *rest)
    for which, new in gaps.regrouped(np.flatnonzero(left), cells):
        data = observations(pick(grid, shape, which, new), True)
        yield which, sum_rows(data, dtype, reading, drop_missing=True)


def restore_sums(layout: Layout, sums: Sums) -> Sums:
    """Give the caller's batch axes to the sums of a whole grid."""

    def restore(name: str, x: Array) -> Array:
        xp, shape = namespace(x), _grid_shape(layout, name)
        x = xp.broadcast_to(x, (*shape, *x.shape[2:]))
        return layout.restore(
            xp.reshape(x, (math.prod(shape), *x.shape[2:])), not of_response(name)
        )

    return Sums(*map(restore, Sums._fields, sums))


def _grid_shape(layout: Layout, name: str) -> tuple[int, int]:
    return layout.designs, layout.responses if of_response(name) else 1
