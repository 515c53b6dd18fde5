"""The `Sums` of a whole batch, block by block, on any library whose arrays can be written to."""

import math

from ... import _tuning as tuning
from ..._arrays import Array, device, namespace, quiet
from ..._kernels.problem.inputs import INPUTS, Arrays, axis_length, dtype_of
from ..._kernels.sums.moments import Sums, summarise_in_tiles
from ..._kernels.sums.sources import observations
from .blockwise import block_limits, placed
from .layout import Layout


def of_response(name: str) -> bool:
    """Whether each response has its own entry in a field of `Sums`, and not only each design."""
    return INPUTS[name].owner == "response"


def summarise(arrays: Arrays, like: Array, dtype: str, drop_missing: bool) -> Sums:
    """The sums of every problem. What belongs to a design alone has length 1 on the other axes."""
    xp, layout = namespace(like), Layout.by_values(arrays, drop_missing)
    p = axis_length(arrays, "p")
    out = Sums._make(
        xp.zeros(
            (*_grid_shape(layout, name), *[p] * len(INPUTS[name].axes)),
            dtype=getattr(xp, dtype_of(name, dtype)),
            device=device(like),
        )
        for name in Sums._fields
    )
    for block in layout.blocks(*block_limits(layout, p, like, dtype, tuning.THREAD_BYTES)):
        with quiet():
            data = observations(placed(layout.grid(block), like, dtype), drop_missing)
            tile = tuning.MOMENTS_TILE_CELLS
            sums = summarise_in_tiles(data, dtype, tile, drop_missing=drop_missing)
        (d, m), (top, left) = block.shape, divmod(block.start, layout.responses)
        for name, whole, part in zip(Sums._fields, out, sums, strict=True):
            whole[top : top + d, slice(left, left + m) if of_response(name) else slice(1), ...] = (
                part
            )
    return restore_sums(layout, out)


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
