"""The fused CUDA kernel: its source, and how it is launched. Nothing here imports CuPy."""

import math
from collections.abc import Callable
from importlib import resources
from typing import NamedTuple

import numpy as np

from ...._arrays import namespace
from ...._status import FAILED, Status
from ...problem.problems import Gram, Outcome, Problems
from ...problem.rule import FORCED, REPLAYED, STARTING, Rule
from . import arguments

NAME = "stepwise"

WARP = 32
MAX_THREADS = 256  # In a block.
MIN_BLOCKS = 2  # Of that size, that must fit on a multiprocessor: it limits the registers.
VECTORS = 4  # The rows of a team's workspace that come before its history.
TAIL = 3  # The numbers in such a row that come after its p columns.

_SMALL_BLOCK = 128  # Threads in a block of teams that each fit in a warp.
_SHARED_BYTES = 48 * 1024  # What a block may have on any device.
_NEAR_HISTORY = 8  # Rows in shared memory. More would leave room for fewer teams.


def source(dtype: str) -> str:
    """The CUDA C++ for a floating-point type, with the constants that it shares with Python."""
    constants = {name: flag.value for name, flag in Status.__members__.items() if flag}
    constants |= {"FAILED": FAILED, "STARTING": STARTING, "FORCED": FORCED, "REPLAYED": REPLAYED}
    constants |= {"WARP": WARP, "MAX_THREADS": MAX_THREADS, "MIN_BLOCKS": MIN_BLOCKS}
    constants |= {"VECTORS": VECTORS, "TAIL": TAIL}
    real = {"float32": "float", "float64": "double"}[dtype]
    return "\n".join(
        [
            f"using real = {real};",
            *(
                f"[[maybe_unused]] constexpr int {name} = {value};"
                for name, value in constants.items()
            ),
            '#line 1 "search.cu"',
            resources.files(__name__).joinpath("search.cu").read_text(encoding="utf-8"),
            *(
                f'static_assert(sizeof({name}) == {record.itemsize}, "{name} is not as packed");'
                for name, record in arguments.structs(dtype).items()
            ),
            "",
        ]
    )


class Launch(NamedTuple):
    """How problems are spread over threads, and their workspaces over memory."""

    team: int  # Threads that share a problem: a power of two.
    teams: int  # In a block; 1 if a team is larger than a warp.
    blocks: int
    resident: int  # Rows of each team's workspace that are in shared memory.

    def shared_bytes(self, rule: Rule) -> int:
        cells = MAX_THREADS // WARP + self.teams * self.resident * (rule.p + TAIL)
        return cells * np.dtype(rule.dtype).itemsize

    def scratch_cells(self, rule: Rule) -> int:
        rows = VECTORS + rule.capacity - self.resident
        return self.blocks * self.teams * rows * (rule.p + TAIL)


def plan(count: int, rule: Rule, *, processors: int, memory: int) -> Launch:
    """A launch with about two columns to a thread, whose scratch fits in `memory` if any does."""
    team = min(max(8, 2 ** math.ceil(math.log2(rule.p / 2))), MAX_THREADS)
    teams = min(count, _SMALL_BLOCK // team) if team <= WARP else 1
    itemsize = np.dtype(rule.dtype).itemsize
    room = (_SHARED_BYTES // itemsize - MAX_THREADS // WARP) // (teams * (rule.p + TAIL))
    block = Launch(team, teams, 1, min(room, VECTORS + min(_NEAR_HISTORY, rule.capacity)))
    blocks = min(
        math.ceil(count / teams),
        processors * MIN_BLOCKS * MAX_THREADS // (team * teams),
        memory // max(1, block.scratch_cells(rule) * itemsize),
    )
    return block._replace(blocks=max(1, blocks))


def solve(
    problems: Problems, rule: Rule, out: Outcome, kernel: Callable[..., None], launch: Launch
) -> None:
    """Queue the search of `problems` on the current device and stream, and return at once.

    `kernel` is the ``cupy.RawKernel`` of `source`.
    """
    if not isinstance(problems.source, Gram) or rule.groups is not None:
        raise TypeError("the fused kernel takes single columns of stored matrices")
    # CuPy hands freed memory only to later work on the same stream, so this outlives its use.
    scratch = namespace(out.rss).empty(launch.scratch_cells(rule), dtype=rule.dtype)
    kernel(
        (launch.blocks,),
        (launch.team, launch.teams),
        arguments.pack(problems, rule, out, scratch, launch.resident),
        shared_mem=launch.shared_bytes(rule),
    )
