"""Feed a batch to a device in chunks, and keep going when its memory runs out."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Array, move, namespace, to_numpy
from .._kernels.problem.inputs import INPUTS, Arrays, Grid, batch_of
from .._kernels.problem.problems import Outcome, outcome_layout
from .._kernels.problem.rule import Rule
from .._status import FallbackWarning, warn
from .._tuning import GPU_HALVINGS
from .blocks import blockwise
from .blocks.layout import Layout
from .blocks.memory import size_of
from .blocks.workers import progress_bar
from .host.run import on_numpy
from .request import Request, Run


class Device(NamedTuple):
    """What streaming needs to know of a backend."""

    solve: Callable[[Grid], Run]  # It takes arrays from the host or from the device.
    memory: int  # Bytes for one chunk's input and outcome.
    is_out_of_memory: Callable[[Exception], bool]


class Chunk(NamedTuple):
    """D designs with M problems each. It may be halved without copying anything."""

    grid: Grid
    out: dict[str, Array]  # Views of the whole batch's outcome, (D, M, ...).

    @property
    def size(self) -> int:
        return math.prod(self.out["status"].shape)

    def halves(self) -> list["Chunk"]:
        """Half the designs in each, or else half the one design's problems."""
        axis = int(self.out["status"].shape[0] == 1)
        middle = self.out["status"].shape[axis] // 2

        def cut(arrays: Arrays, half: slice) -> Arrays:
            index = (slice(None),) * axis + (half, ...)
            return {name: x[index] if x.shape[axis] > 1 else x for name, x in arrays.items()}

        halves = slice(None, middle), slice(middle, None)
        return [Chunk(cut(self.grid, half), cut(self.out, half)) for half in halves]


def select(arrays: Arrays, like: Array, rule: Rule, request: Request, device: Device) -> Run:
    """Search a batch that is not empty, into an outcome beside `like`.

    A chunk that runs out of memory is halved, as are those after it. When that has failed too
    often, or a single problem is too large, the CPU does all that remains.
    """
    layout = Layout.by_values(arrays, rule.drop_missing)
    xp, out = namespace(like), blockwise.allocate(layout.size, rule, like)
    solve, limit, halvings, finished = device.solve, layout.size, 0, 0

    def on_cpu(grid: Grid) -> Run:
        kernel = "portable" if request.kernel == "portable" else "auto"
        host = {name: to_numpy(x) for name, x in grid.items()}
        return on_numpy(host, rule, request._replace(kernel=kernel, progress=False))

    with progress_bar(layout.size, request.progress) as advance:
        for block in layout.blocks(*_chunk_limits(layout, rule, device.memory)):
            views = {
                name: xp.reshape(x[block.flat, ...], (*block.shape, *x.shape[1:]))
                for name, x in out._asdict().items()
                if x is not None
            }
            pending = [Chunk(layout.grid(block), views)]
            while pending:
                chunk = pending.pop()
                if chunk.size > limit:
                    pending += reversed(chunk.halves())
                    continue
                try:
                    backend, kernel = _fill(chunk, solve)
                except Exception as error:
                    if solve is on_cpu or not device.is_out_of_memory(error):
                        raise
                    pending.append(chunk)
                    limit, halvings = (chunk.size + 1) // 2, halvings + 1
                    if chunk.size == 1 or halvings > GPU_HALVINGS:
                        _warn(layout.size - finished, layout.size, chunk.size, error)
                        solve, limit = on_cpu, layout.size
                else:
                    finished += chunk.size
                    advance(chunk.size)
    return Run(Outcome(*(x if x is None else layout.restore(x) for x in out)), backend, kernel)


def _fill(chunk: Chunk, solve: Callable[[Grid], Run]) -> tuple[str, str]:
    """Store a chunk's outcome, and let go of the device's copy. Returns the backend and kernel."""
    run = solve(chunk.grid)
    for name, target in chunk.out.items():
        target[...] = move(getattr(run.outcome, name), target)
    return run.backend, run.kernel


def _chunk_limits(layout: Layout, rule: Rule, memory: int) -> tuple[int, int]:
    """The most designs, and the most problems, that each take half of `memory`."""
    design, problem = 1, size_of(outcome_layout(rule).values())
    for name, x in layout.arrays.items():
        size = math.prod(x.shape[len(batch_of(name, x)) :]) * np.dtype(rule.dtype).itemsize
        if INPUTS[name].owner == "design":
            design += size
        else:
            problem += size
    return max(1, memory // (2 * design)), max(1, memory // (2 * problem))


def _warn(left: int, count: int, chunk: int, error: Exception) -> None:
    warn(
        f"the GPU ran out of memory on a chunk of {chunk:,}, so the CPU does the remaining "
        f"{left:,} of {count:,} problems: {error}",
        FallbackWarning,
    )
