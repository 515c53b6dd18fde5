"""Turn what users pass into arrays of one library, and check their shapes."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, Shape, device, is_array, library, namespace, on_device_of
from ..tables.nested import common_names, holds, is_labelled, tables_in
from ..tables.reader import Source, is_null

_TINY = float(np.finfo(np.float32).tiny)
_WEIGHT_RANGE = 2.0**64
"""In float32, a problem's largest weight should lie within this factor of 1. That leaves half the
range of exponents for the data's squares, and keeps `_TINY` negligible beside it."""


def as_real(name: str, value: Any) -> Array:
    """`value` as an array of real numbers, integers or booleans. Arrays are not copied."""
    if type(value) is np.ndarray and value.dtype.kind in "biuf":
        return value
    if is_labelled(value):
        table = value if isinstance(value, Source) else Source(name, value)
        return table.numbers()[0] if table.is_series else table.numbers().T
    if holds(value, lambda x: isinstance(x, np.ma.MaskedArray) or is_labelled(x)):
        common_names(name, tables_in(name, value))
        return _as_numpy(name, [as_real(name, x) for x in value])
    if isinstance(value, np.ma.MaskedArray):
        data = as_real(name, value.data)
        return np.where(value.mask, np.nan, data) if np.ma.is_masked(value) else data
    if isinstance(value, np.ndarray | np.generic) or not is_array(value):
        value = _as_numpy(name, value)
    if library(value) in ("numpy", "dask"):
        real = value.dtype.kind in "biuf"
    else:
        real = not namespace(value).isdtype(value.dtype, "complex floating")
    if not real:
        raise TypeError(f"{name} must hold real numbers, but its dtype is {value.dtype}")
    if library(value) == "dask":
        from ..._backends.dask.arrays import admit

        return admit(name, value)
    return value


def _as_numpy(name: str, value: Any) -> np.ndarray:
    if value is None:
        raise TypeError(f"{name} must be an array of real numbers, but it is None")
    if hasattr(value, "toarray"):
        raise TypeError(f"{name} is a sparse matrix; pass a dense array, such as {name}.toarray()")
    if hasattr(value, "to_dask_array"):
        raise TypeError(f"{name} is a Dask frame; pass {name}.to_dask_array(lengths=True)")
    try:
        array = np.asarray(value)
        if array.dtype == object and not any(isinstance(cell, str | bytes) for cell in array.flat):
            nulls = np.fromiter(map(is_null, array.flat), bool, array.size).reshape(array.shape)
            return np.where(nulls, np.nan, array).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers: {error}") from None
    return array


def likeliest(misspelt: str, names: Iterable[str]) -> str | None:
    """The name that was probably meant, if any is close."""
    from difflib import get_close_matches

    return next(iter(get_close_matches(misspelt, list(names), 1)), None)


def leader(arrays: dict[str, Array]) -> Array:
    """The array whose library and device the others follow: the first that is not NumPy's."""
    foreign = {name: x for name, x in arrays.items() if library(x) != "numpy"}
    first, like = next(iter((foreign or arrays).items()))
    for name, x in foreign.items():
        if library(x) != library(like):
            raise TypeError(
                f"{first} is a {library(like)} array but {name} is a {library(x)} array; "
                "pass arrays of one library (NumPy arrays and lists go with any)"
            )
        if device(x) != device(like):
            raise ValueError(
                f"{first} is on {device(like)} but {name} is on {device(x)}; use one device"
            )
    return like


def refuse_dask(arrays: dict[str, Array], reason: str) -> None:
    for name, x in arrays.items():
        if library(x) == "dask":
            raise TypeError(f"{name} is a Dask array, but {reason}; pass {name}.compute()")


def precision(like: Array, *arrays: Array) -> str:
    """The type to work in beside `like`: "float32" if the floats in `arrays` fit it, or "float64".

    Integers of up to 16 bits go with either, as they do in NumPy.
    """
    if all(isinstance(x, np.ndarray) and x.dtype == np.float64 for x in (like, *arrays)):
        return "float64"
    floats, bits = False, 0
    for x in arrays:
        xp = np if library(x) == "dask" else namespace(x)
        if xp.isdtype(x.dtype, "integral"):
            bits = max(bits, 2 * xp.iinfo(x.dtype).bits)
        elif not xp.isdtype(x.dtype, "bool"):
            floats, bits = True, max(bits, xp.finfo(x.dtype).bits)
    if floats and bits <= 32:
        return "float32"
    if library(like) in ("numpy", "dask"):
        return "float64"
    info = namespace(like).__array_namespace_info__()
    if "float64" in info.dtypes(device=device(like)):
        return "float64"
    # JAX with x64 off makes float32 of whatever meets its arrays, unless they are float64 already.
    return "float64" if getattr(like.dtype, "name", "") == "float64" else "float32"


def working_type(like: Array, arrays: dict[str, Array], *data: Array) -> str:
    """The `precision` of the `data`; but float64, where it exists, for weights of a wild scale."""
    dtype, weights = precision(like, *data), arrays.get("weights")
    if dtype == "float32" and isinstance(weights, np.ndarray) and weights.dtype.kind == "f":
        weights = _unbroadcast(weights)
        top = np.fmax.reduce(weights, axis=-1, initial=0).astype(np.float64)
        if np.any((top > 0) & (top < 1 / _WEIGHT_RANGE) | (top > _WEIGHT_RANGE) & (top < np.inf)):
            return precision(like, np.empty(0))
    return dtype


def guard_weights(arrays: dict[str, Array], dtype: str) -> dict[str, Array]:
    """`arrays`, with weights that keep their sign in float32: a positive one still counts in n.

    One that is too small becomes the smallest normal number, which adds nothing to a sum beside
    its problem's other weights. If those are all nearly as small it would, so the problem fails.
    """
    if dtype != "float32":
        return arrays
    guarded = {}
    for name in arrays.keys() & {"weights", "frequencies"}:
        if _may_be_lost(x := arrays[name]):
            with on_device_of(x):
                guarded[name] = _kept_positive(x)
    return arrays | guarded


def _kept_positive(x: Array) -> Array:
    xp, shape = namespace(x), x.shape
    x = _unbroadcast(x) if isinstance(x, np.ndarray) else x
    dwarfed = xp.any(x > 1 / _WEIGHT_RANGE, axis=-1, keepdims=True) & (x > 0)
    stand_in = xp.where(dwarfed, xp.full_like(x, _TINY), xp.full_like(x, -1))
    return xp.broadcast_to(xp.where(_is_lost(x), stand_in, x), shape)


def _unbroadcast(x: np.ndarray) -> np.ndarray:
    """`x` with length 1 on the batch axes along which it only repeats."""
    return x[tuple(slice(None if stride else 1) for stride in x.strides[:-1])]


def _is_lost(x: Array) -> Array:
    return (x != 0) & (abs(x) < _TINY)


def _may_be_lost(x: Array) -> bool:
    """Only NumPy's values are looked at: a piece at a time, since it may be a huge view."""
    if not isinstance(x, np.ndarray):
        return x.dtype in (namespace(x).float32, namespace(x).float64)
    flags: Any = ["external_loop", "buffered", "zerosize_ok"]
    pieces = np.nditer(_unbroadcast(x), flags, buffersize=2**16)
    return x.dtype.kind == "f" and x.itemsize > 2 and any(_is_lost(y).any() for y in pieces)


def batch_shape(**shapes: Shape) -> Shape:
    """Broadcast the batch axes of the named arguments."""
    if not any(shapes.values()):
        return ()
    try:
        return np.broadcast_shapes(*set(shapes.values()))
    except ValueError:
        given = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"the batch axes do not broadcast: {given}") from None


class Rows(NamedTuple):
    """Observations with checked shapes, in the libraries and types in which they came."""

    X: Array  # (..., n, p)
    y: Array  # (..., n)
    weights: Array | None  # (..., n)
    frequencies: Array | None  # (..., n)

    def given(self) -> dict[str, Array]:
        return {name: x for name, x in zip(self._fields, self, strict=True) if x is not None}


def as_rows(X: Any, y: Any, weights: Any = None, frequencies: Any = None) -> Rows:
    """Check that the arguments describe the same rows, with batch axes that broadcast."""
    X, y = as_real("X", X), as_real("y", y)
    if X.ndim < 2:
        raise ValueError(
            f"X must have shape (..., n, p), but its shape is {tuple(X.shape)}; "
            "for a single column pass X[:, None]"
        )
    n = X.shape[-2]
    if X.ndim == 2 and tuple(y.shape) == (n, 1):
        y = y[:, 0]
    rows = Rows(
        X,
        y,
        None if weights is None else as_real("weights", weights),
        None if frequencies is None else as_real("frequencies", frequencies),
    )
    batches = {"X": tuple(X.shape[:-2])}
    for name, x in rows.given().items():
        if name != "X":
            batches[name] = check_per_row(name, x, n)
    batch_shape(**batches)
    return rows


def check_per_row(name: str, x: Array, n: int) -> Shape:
    """Check that `x` has shape (..., n), and return its batch shape."""
    shape = tuple(x.shape)
    if shape[-1:] != (n,):
        transposed = len(shape) > 1 and shape[-2] == n
        raise ValueError(
            f"{name} must have shape (..., {n}), one value for each row, but its shape is {shape}"
            + (f"; transpose it ({name}.mT) so that the rows come last" if transposed else "")
        )
    return shape[:-1]
