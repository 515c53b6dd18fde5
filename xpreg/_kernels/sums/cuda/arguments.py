"""The arguments of the fused sums: NumPy records with the layout of the structs in sums.cu."""

from collections.abc import Mapping

import numpy as np

from ...._arrays import Array
from ...cuda import by_value, struct
from ..moments import Observations

TYPES = ("float64", "float32", "int8", "uint8", "int16", "int32", "int64")
"""The types that the kernels read as they are, besides bool."""

PLAIN = ("X", "y", "weights", "frequencies", "exclude")
"""The fields of `Observations` that they know."""

_CELLS = struct(("u8", "data"), ("i8", "stride0 stride1 stride2"), ("i4", "type"))

STRUCTS = {
    "Rows": struct(
        (_CELLS, " ".join(PLAIN)),
        ("i8", "designs n run_rows"),
        ("i4", "p columns runs"),
        ("?", "drop_missing centre"),
    ),
    "Runs": struct(("u8", "tallies means products")),
    "Sums": struct((_CELLS, "xx xy yy x_mean y_mean n weight dropped status")),
    "Centred": struct((_CELLS, "X X_transposed y squares")),
}


def rows(data: Observations, **sizes: int) -> np.ndarray:
    members = {name: _cells(getattr(data, name), name != "y") for name in PLAIN}
    return by_value(STRUCTS["Rows"], members | sizes)


def runs(buffers: Mapping[str, Array]) -> np.ndarray:
    names = STRUCTS["Runs"].names or ()
    return by_value(STRUCTS["Runs"], {x: buffers[x].data.ptr if x in buffers else 0 for x in names})


def sums(buffers: Mapping[str, Array]) -> np.ndarray:
    names = STRUCTS["Sums"].names or ()
    return by_value(
        STRUCTS["Sums"], {x: _cells(buffers.get(x), x in ("xx", "x_mean")) for x in names}
    )


def centred(buffers: Mapping[str, Array]) -> np.ndarray:
    names = STRUCTS["Centred"].names or ()
    return by_value(STRUCTS["Centred"], {x: _cells(buffers.get(x), False) for x in names})


def _cells(x: Array | None, of_design: bool) -> tuple[int, ...]:
    """An array as `Cells`; without its second axis, of length 1, if it belongs to the design."""
    if x is None:
        return 0, 0, 0, 0, 0
    strides = [s // x.itemsize if n > 1 else 0 for s, n in zip(x.strides, x.shape, strict=True)]
    if of_design:
        del strides[1]
    name = "uint8" if x.dtype == bool else x.dtype.name
    return x.data.ptr, *(*strides, 0, 0)[:3], TYPES.index(name)
