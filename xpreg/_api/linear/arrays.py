"""Small checks and conversions that the calls on a `LinearModel` share."""

from typing import Any

import numpy as np

from ..._arrays import Array, is_array, is_concrete, library, namespace, to_numpy
from ..arguments.inputs import leader, refuse_dask


def in_memory(arrays: dict[str, Array]) -> Array:
    """The array whose library and device the others follow."""
    refuse_dask(arrays, "a LinearModel lives in memory")
    return leader(arrays)


def lead(x: Array, ndim: int) -> Array:
    """`x` with leading axes of length 1, up to `ndim`."""
    if x is None or x.ndim == ndim:
        return x
    return namespace(x).reshape(x, (1,) * (ndim - x.ndim) + tuple(x.shape))


def as_position(j: Any, p: int) -> Array:
    """`j` as an array of positions among `p` columns."""
    given = j if is_array(j) and library(j) != "numpy" else np.asarray(j)
    if not _is_integral(given):
        raise TypeError(f"j must be an integer, or an array with one for each problem, not {j!r}")
    if p == 0:
        raise ValueError("the model has no column to drop; the intercept cannot be dropped")
    if not is_concrete(given):
        return given
    values = to_numpy(given)
    if (absent := (values < -p) | (values >= p)).any():
        raise ValueError(
            f"j must be from {-p} to {p - 1}, as the model has {p} column{'s' * (p != 1)}, "
            f"but it {'holds' if values.ndim else 'is'} {values[absent][0]}"
        )
    return given


def _is_integral(x: Array) -> bool:
    if library(x) in ("numpy", "dask"):
        return x.dtype.kind in "iu"
    return namespace(x).isdtype(x.dtype, "integral")
