"""The fused CUDA sums: their source, and how they are launched. Nothing here imports CuPy."""

import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...._arrays import Array, namespace
from ...._status import BAD_WEIGHTS
from ...._tuning import GPU_RUN_ROWS, GPU_RUNS_PER_PROCESSOR, GPU_STRIP_ROWS
from ...cuda import WARP, Buffers, Function, assemble
from ...problem.inputs import INPUTS, dtype_of
from ..moments import Observations, Sums, least_rows, merge, row_weights
from . import arguments

NAMES = ("products", "merge", "means", "deviations")

TILE = 32  # Rows in shared memory at a time.
PATCH = 4  # A thread holds the products of so many columns with so many others.
MAX_THREADS = 512  # In a block.
MAX_COLUMNS = 124  # With the responses: the most whose patches have a thread each.

_PLAIN_BLOCK = 128  # Threads in a block, where they never meet.


def source() -> str:
    """The CUDA C++, which serves every type."""
    constants = {name.upper(): code for code, name in enumerate(arguments.TYPES)}
    constants |= {"WARP": WARP, "TILE": TILE, "PATCH": PATCH, "MAX_THREADS": MAX_THREADS}
    return assemble(
        __name__, "sums.cu", constants | {"BAD_WEIGHTS": BAD_WEIGHTS}, arguments.STRUCTS
    )


class Plan(NamedTuple):
    """The sizes of some `Observations`, how they are to be summed, and their runs."""

    designs: int
    n: int
    p: int
    columns: int  # With the responses.
    drop_missing: bool
    centre: bool
    runs: int = 1
    run_rows: int = 0

    @property
    def is_narrow(self) -> bool:
        return self.columns <= MAX_COLUMNS

    def in_runs(self, most: int) -> "Plan":
        rows = TILE * max(1, math.ceil(self.n / max(1, most) / TILE))
        return self._replace(runs=max(1, math.ceil(self.n / rows)), run_rows=rows)


def plan(data: Observations, drop_missing: bool, centre: bool, processors: int) -> Plan | None:
    """Runs enough to fill the device, if the rows allow; or None for data that are not plain."""
    further = (getattr(data, name) for name in data._fields if name not in arguments.PLAIN)
    if any(x is not None for x in further) or 0 in (*data.X.shape, *data.y.shape):
        return None
    (*_, n, p), designs = data.X.shape, max(x.shape[0] for x in data if x is not None)
    whole = Plan(designs, n, p, p + data.y.shape[1], drop_missing, centre)
    most = math.ceil(processors * GPU_RUNS_PER_PROCESSOR / designs)
    return whole.in_runs(min(most, n // GPU_RUN_ROWS))


def readable(data: Observations) -> Observations:
    """The same data in types that the kernels read. Only the rare ones are copied."""

    def converted(x: Array) -> Array:
        if x is None or x.dtype.name in ("bool", *arguments.TYPES):
            return x
        return namespace(x).astype(x, "float32" if x.dtype.itemsize == 2 else "float64")

    return Observations._make(map(converted, data))


def narrow_buffers(plan: Plan, dtype: str) -> Buffers:
    """What `sum_narrow` writes to: the fields of `Sums`, and those of the runs."""
    buffers = _fields(plan, dtype, Sums._fields)
    if plan.runs > 1:
        square = (plan.designs, plan.runs, plan.columns, plan.columns)
        buffers |= _of_runs(plan) | {"products": (square, "float64")}
    return buffers


def sum_narrow(
    data: Observations, plan: Plan, out: Mapping[str, Array], kernel: Callable[[str], Function]
) -> None:
    """Queue the sums of narrow designs, which reads them once."""
    side = math.ceil(plan.columns / PATCH)
    threads = WARP * math.ceil(max(side * (side + 1) // 2, plan.columns) / WARP)
    args = arguments.rows(data, **plan._asdict()), arguments.runs(out), arguments.sums(out)
    blocks = plan.designs * plan.runs
    kernel("products")((blocks,), (threads,), args, shared_mem=shared_bytes(plan.columns))
    if plan.runs > 1:
        _for_each(plan.designs * plan.columns**2, kernel("merge"), args)


def shared_bytes(columns: int) -> int:
    return 8 * (TILE + 1) * (PATCH * math.ceil(columns / PATCH) + 3)


def narrow_sums(data: Observations, plan: Plan, out: Mapping[str, Array]) -> Sums:
    """The `Sums` in the buffers. If every design has all its rows, they share their counts."""
    sums = Sums(*(out[name] for name in Sums._fields))
    if plan.drop_missing or data.weights is not None or data.frequencies is not None:
        return sums
    return sums._replace(n=sums.n[:1, :], weight=sums.weight[:1, :])


def summarise(
    data: Observations, plan: Plan, dtype: str, kernel: Callable[[str], Function], tile: int
) -> Sums:
    """The sums of `data`, with no centred copy of more than about `tile` cells."""
    xp, data = namespace(data.X), readable(data)
    if plan.is_narrow:
        out = _allocate(narrow_buffers(plan, dtype), data.X)
        sum_narrow(data, plan, out, kernel)
        return narrow_sums(data, plan, out)
    rows = max(least_rows(plan.p), tile // (plan.designs * plan.columns))
    tiles = (data.rows(slice(top, top + rows)) for top in range(0, plan.n, rows))
    sums = reduce(merge, (_by_cublas(x, plan._replace(n=x.y.shape[-1]), kernel) for x in tiles))
    return Sums._make([*(xp.astype(x, dtype, copy=False) for x in sums[:-1]), sums.status])


def _by_cublas(data: Observations, plan: Plan, kernel: Callable[[str], Function]) -> Sums:
    """The sums in float64, from one centred copy."""
    xp, (D, n, p, columns) = namespace(data.X), plan[:4]
    first = xp.astype(data.y[:, :1, :], xp.float64, copy=False)
    w, count, dropped, status = row_weights(data._replace(y=first), plan.drop_missing)
    # Each thread merges the means of all runs, so they are no more than the rows in one.
    plan = plan.in_runs(min(n // GPU_STRIP_ROWS, math.isqrt(n)))
    shapes = {"X": (D, n, p), "y": (D, columns - p, n), "squares": (D, plan.runs, columns - p)}
    if D > 1:  # CuPy would copy a stack of transposes. A lone one it leaves to cuBLAS.
        shapes["X_transposed"] = (D, p, n)
    z = _allocate({name: (shape, "float64") for name, shape in shapes.items()}, data.X)
    out = _allocate(_of_runs(plan) | _fields(plan, "float64", ("x_mean", "y_mean")), data.X)

    args = arguments.rows(Observations(data.X, data.y, w), **plan._asdict()), arguments.runs(out)
    strips = D * plan.runs * columns
    if plan.centre:
        _for_each(strips, kernel("means"), args)
    _for_each(strips, kernel("deviations"), (*args, arguments.sums(out), arguments.centred(z)))
    if D > 1:
        xx, xy = z["X_transposed"] @ z["X"], z["y"] @ z["X"]
    else:
        Z = z["X"][0, ...]
        xx, xy = (Z.T @ Z)[None, ...], (z["y"][0, ...] @ Z)[None, ...]
    yy, weight = xp.sum(z["squares"], axis=1), count if w is None else xp.sum(w, axis=-1)
    return Sums(
        xx[:, None, ...], xy, yy, out["x_mean"], out["y_mean"], count, weight, dropped, status
    )


def _fields(plan: Plan, dtype: str, names: tuple[str, ...]) -> Buffers:
    def shape(name: str) -> tuple[int, ...]:
        responses = plan.columns - plan.p if INPUTS[name].owner == "response" else 1
        return plan.designs, responses, *[plan.p] * len(INPUTS[name].axes)

    return {name: (shape(name), dtype_of(name, dtype)) for name in names}


def _of_runs(plan: Plan) -> Buffers:
    runs = plan.designs, plan.runs
    return {"tallies": ((*runs, 4), "float64"), "means": ((*runs, plan.columns, 2), "float64")}


def _allocate(buffers: Buffers, like: Array) -> dict[str, Array]:
    return {name: namespace(like).empty(shape, dtype=t) for name, (shape, t) in buffers.items()}


def _for_each(count: int, kernel: Function, args: tuple[np.ndarray, ...]) -> None:
    kernel((math.ceil(count / _PLAIN_BLOCK),), (_PLAIN_BLOCK,), args)
