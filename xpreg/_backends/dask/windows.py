"""Windows on Dask: a task has whole series, for a block of the other batch axes."""

from collections.abc import Callable
from typing import Any

import dask.array as da

from ..._arrays import Shape
from ..._kernels.problem.inputs import Arrays
from ..blocks.layout import whole_batch
from ..blocks.memory import size_of
from ..request import Request
from . import graphs

settled: Callable[..., Request] = graphs._for_blocks


def per_series(
    function: Callable[[Arrays], Any], arrays: Arrays, fields: dict[str, tuple[Shape, str]]
) -> Arrays:
    """The `fields` of ``function(block)``, given each one's shape for one series, and its type.

    The `arrays` have equally many batch axes, of which the last is that of the windows.
    """
    chunks, batch = graphs._chunks(arrays), whole_batch(arrays)[:-1]
    chunks.make_room(batch, size_of(fields.values()))
    cuts = chunks.batch[:-1]

    def cut(x: Any) -> da.Array:
        own = [c if length > 1 else -1 for c, length in zip(cuts, x.shape, strict=False)]
        whole = (*own, *[-1] * (x.ndim - len(own)))
        return x.rechunk(whole) if isinstance(x, da.Array) else da.from_array(x, whole)

    records = graphs._each("windows", function, {k: cut(x) for k, x in arrays.items()}, len(cuts))
    return {
        name: graphs._field(records, name, (*cuts, *zip(shape)), dtype)
        for name, (shape, dtype) in fields.items()
    }
