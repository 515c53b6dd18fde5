"""The sums of windows, a stretch at a time, in the quickest way for the arrays' library."""

import math
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._arrays import (
    Array,
    cast,
    has_float64,
    is_concrete,
    library,
    move,
    namespace,
    quiet,
    to_numpy,
)
from .._kernels.numba import cache
from .._kernels.numba.scratch import WINDOW_TILE, aligned, whole_vectors
from .._kernels.problem.inputs import INPUTS, Arrays, dtype_of, has_rows
from .._kernels.sums import windows as portable
from .._kernels.sums.moments import Sums
from .._kernels.sums.spans import take
from .._kernels.sums.windows import Series, Windows
from .._tuning import (
    COMPILED_WINDOW_CELLS,
    DEVICE_STRETCH_CELLS,
    PORTABLE_STRETCH_CELLS,
    STRETCH_CELLS,
)
from . import probe


class Stretch(NamedTuple):
    """Some windows. Their sums have them on the last batch axis."""

    run: slice
    sums: Callable[[], Arrays]  # The fields of `Sums`.


def stretches(
    arrays: Arrays,
    like: Array,
    windows: Windows,
    order: np.ndarray | None,
    dtype: str,
    drop_missing: bool,
    kernel: str = "auto",
    borrowed: bool = False,
) -> tuple[int, Iterator[Stretch]]:
    """How many stretches there are, and each in turn.

    The `arrays` are rows, in the `order` given, and perhaps a mask ``exclude``; all have equally
    many batch axes. The sums are NumPy's, or in the library of `like`. If they are only
    `borrowed` for a search, ``xx`` may have the products in its corner, as a `Gram` may, and it
    lasts only until its thread asks for the next. Its diagonal may then come too, as ``squares``.
    """
    if library(like) == "jax":
        if all(map(is_concrete, arrays.values())) and _on_cpu(like):
            like, arrays = np.empty(0), {name: to_numpy(x) for name, x in arrays.items()}
        else:
            from .jax.windows import scan

            windows = windows._replace(scan=scan)
    rows = {
        name: _rows_first(name, move(x, like), order)
        for name, x in arrays.items()
        if has_rows(name)
    }
    exclude = cast(arrays["exclude"], like, "bool") if "exclude" in arrays else None
    with quiet():
        wide = "float64" if has_float64(like) else dtype
        data = portable.series(rows, windows, wide, drop_missing, exclude)
    n, p = len(windows.position), data.X.shape[-1]
    designs = np.broadcast_shapes(data.X.shape[1:-1], data.w.shape[1:])
    batch = np.broadcast_shapes(designs, data.y.shape[1:])
    cells = max(1, math.prod(designs) * _width(p) ** 2 + math.prod(batch) * p)

    size = max(1, STRETCH_CELLS // cells)
    # The compiled part reads a window's worth of rows before each stretch, so that must be long.
    size = size - size % windows.length or max(size, windows.length // 4)
    suits = library(like) == "numpy" and designs == batch and size * cells <= 8 * STRETCH_CELLS
    if suits and _is_compiled(kernel, n * cells):
        runs = [slice(i, min(i + size, n)) for i in range(0, n, size)]
        in_block = windows.in_block + windows.length * (windows.position >= windows.length)
        where = in_block.astype(np.int64), windows.length, windows.decay or 1.0
        spare = threading.local() if borrowed else None
        slide = partial(_compiled, data, _flat(data, batch), where, dtype, spare=spare)
        return len(runs), (Stretch(run, partial(slide, run)) for run in runs)
    budget = PORTABLE_STRETCH_CELLS if library(like) == "numpy" else DEVICE_STRETCH_CELLS
    size = min(n, max(budget // cells, p, 8))
    return -(-n // size), _portable(data, windows, size, dtype)


def _on_cpu(x: Array) -> bool:
    return is_concrete(x) and all(device.platform == "cpu" for device in x.devices())


def _rows_first(name: str, x: Array, order: np.ndarray | None) -> Array:
    x = _moved(x, x.ndim - len(INPUTS[name].axes), 0)
    return x if order is None else take(x, order, 0)


def _moved(x: Array, axis: int, to: int) -> Array:
    return x if axis == to else namespace(x).moveaxis(x, axis, to)


def _finished(sums: Sums, dtype: str, **more: Array) -> Arrays:
    last, fields = sums.yy.ndim - 1, sums._asdict() | more
    return {name: cast(_moved(x, 0, last), x, dtype_of(name, dtype)) for name, x in fields.items()}


def _portable(data: Series, windows: Windows, size: int, dtype: str) -> Iterator[Stretch]:
    found = portable.stretches(data, windows, size)
    for _ in range(0, len(windows.position), size):
        with quiet():
            run, sums = next(found)
        yield Stretch(run, partial(_finished, sums, dtype))


def _is_compiled(kernel: str, cells: int) -> bool:
    if kernel == "portable":
        return False
    repays = cells >= COMPILED_WINDOW_CELLS or probe.is_imported("numba")
    wanted = kernel == "compiled" or (repays and cache.is_cached("windows", "float64"))
    return wanted and not probe.numba_failure()


def _flat(data: Series, batch: tuple[int, ...]) -> list[np.ndarray]:
    """X, y and the weights in float64, with one batch axis before the rows."""

    def flat(x: np.ndarray) -> np.ndarray:
        x, core = np.require(x, np.float64, "A"), x.shape[1 + len(batch) :]
        x = np.moveaxis(np.broadcast_to(x, (len(x), *batch, *core)), 0, len(batch))
        return x.reshape(math.prod(batch), *x.shape[len(batch) :])

    return [flat(x) for x in data[:3]]


def _compiled(
    data: Series,
    flat: list[np.ndarray],
    where: tuple[Any, ...],
    dtype: str,
    run: slice,
    spare: threading.local | None,
) -> Arrays:
    p, count = data.X.shape[-1], run.stop - run.start
    batch, width = np.broadcast_shapes(data.X.shape[1:-1], data.w.shape[1:]), _width(p)
    shape, out = (len(flat[0]), count, width, width), getattr(spare, "out", None)
    if out is None or out.shape != shape:  # Fresh memory would cost twice as much as the sums.
        out = aligned(shape, "float64")
    if spare:
        spare.out = out
    scratch = aligned((3 + WINDOW_TILE, width, width), "float64")
    scratch[...] = 0
    found = [out, *(np.empty((*shape[:2], *core)) for core in ([p], [p + 1], [p + 1], []))]
    cache.load("windows", "float64")(*flat, *where, run.start, *found, scratch)
    out, squares, xy, mean, weight = (
        _moved(x.reshape(*batch, *x.shape[1:]), len(batch), 0) for x in found
    )
    lent = spare and dtype == "float64" and data.scale is None
    xx, more = (out, {"squares": squares}) if lent else (out[..., :p, :p], {})
    parts = xx, xy[..., :p], xy[..., p], mean[..., :p], mean[..., p], weight
    with quiet():
        return _finished(portable.as_sums(data, run, *parts), dtype, **more)


def _width(p: int) -> int:
    return whole_vectors(p + 4, "float64")
