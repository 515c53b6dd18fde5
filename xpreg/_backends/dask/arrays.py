"""Single Dask arrays, on their way in and out."""

import math
from collections.abc import Callable
from typing import TypeVar

import dask
import dask.array as da
import numpy as np

from ..._arrays import Array

_Record = TypeVar("_Record")


def admit(name: str, x: da.Array) -> da.Array:
    """Check that the argument `name` can be cut into NumPy blocks; its masked cells become NaN."""
    if any(map(math.isnan, x.shape)):
        raise ValueError(
            f"{name} is a Dask array with unknown chunk sizes, as its shape {x.shape} shows; call "
            f"{name}.compute_chunk_sizes(), or to_dask_array(lengths=True) if it came from a frame"
        )
    if not isinstance(x._meta, np.ndarray | np.generic):
        kind = type(x._meta)
        raise TypeError(
            f"{name} is a Dask array of {kind.__module__}.{kind.__name__} blocks, but only NumPy "
            f"blocks will do; convert them with {name}.map_blocks"
        )
    if isinstance(x._meta, np.ma.MaskedArray) and x.dtype.kind in "iuf":
        return da.ma.filled(x if x.dtype.kind == "f" else x.astype(np.float64), np.nan)
    return x


def elementwise(function: Callable[..., Array], first: da.Array, *others: Array) -> da.Array:
    """`function` of each block of arrays that broadcast, in the type of the `first`."""
    return da.core.elemwise(function, first, *others, dtype=first.dtype)


def computed(record: _Record) -> _Record:
    """A result with all its arrays computed together."""
    return dask.compute(record)[0]
