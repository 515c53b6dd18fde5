"""The fused CUDA search: its source, and how it is launched. Nothing here imports CuPy."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._arrays import Array, to_numpy
from ...._status import FAILED, Status
from ...._tuning import GPU_CELL_TICKS, GPU_LAUNCH_TICKS, GPU_STEP_TICKS
from ...cuda import SHARED_BYTES, WARP, Buffers, Function, assemble, by_value
from ...problem.problems import Gram, Outcome, Problems
from ...problem.rule import FORCED, REPLAYED, STARTING, Rule
from . import arguments

NAME = "stepwise"

MAX_THREADS = 256  # In a block.
MIN_BLOCKS = 3  # Of that size, that must fit on a multiprocessor. More would spill registers.
VECTORS = 4  # The rows of a team's workspace that come before its history.
TAIL = 3  # The numbers in such a row that come after its p columns.
BOOKMARK = 8  # The integers in the ledger for each team, and at its head.

_SMALL_BLOCK = 128  # Threads in a block of teams that each fit in a warp.
_NEAR_HISTORY = (8, 4, 2, 0)  # The sweeps in shared memory: the first that costs no occupancy.
_NEVER = 2**32 - 1


def source(dtype: str, near: bool = True) -> str:
    """The CUDA C++ for a floating-point type, and for vectors that are `near` or are not."""
    constants = {name: flag.value for name, flag in Status.__members__.items() if flag}
    constants |= {"FAILED": FAILED, "STARTING": STARTING, "FORCED": FORCED, "REPLAYED": REPLAYED}
    constants |= {"WARP": WARP, "MAX_THREADS": MAX_THREADS, "MIN_BLOCKS": MIN_BLOCKS}
    constants |= {"VECTORS": VECTORS, "TAIL": TAIL, "BOOKMARK": BOOKMARK, "NEAR": int(near)}
    real = {"float32": "float", "float64": "double"}[dtype]
    prelude = (
        f"using real = {real};\nconstexpr real LEAST_NORMAL = {float(np.finfo(dtype).tiny)!r};"
    )
    return assemble(__name__, "search.cu", constants, arguments.structs(dtype), prelude)


def is_near(rule: Rule) -> bool:
    """Whether a team's vectors fit in shared memory."""
    return _room(rule, 1) >= VECTORS


def _room(rule: Rule, teams: int) -> int:
    """The rows for each team that shared memory can hold."""
    cells = SHARED_BYTES // np.dtype(rule.dtype).itemsize - MAX_THREADS // WARP
    return cells // (teams * (rule.p + TAIL))


class Launch(NamedTuple):
    """How problems are spread over threads, their workspaces over memory, and work over time."""

    team: int  # Threads that share a problem: a power of two.
    teams: int  # In a block; 1 if a team is larger than a warp.
    blocks: int
    resident: int  # Rows of each team's workspace in shared memory: none, or at least the vectors.
    ticks: int | None = None  # Of the device's clock, after which every team pauses.

    def shared_bytes(self, rule: Rule) -> int:
        cells = MAX_THREADS // WARP + self.teams * self.resident * (rule.p + TAIL)
        return cells * np.dtype(rule.dtype).itemsize

    def scratch_cells(self, rule: Rule) -> int:
        return self.blocks * self.teams * (VECTORS + rule.capacity) * (rule.p + TAIL)

    def workspace(self, rule: Rule) -> Buffers:
        ledger = (1 + (self.blocks * self.teams if self.ticks is not None else 0)) * BOOKMARK
        return {
            "scratch": ((self.scratch_cells(rule),), rule.dtype),
            "ledger": ((ledger,), "int32"),
        }


def plan(count: int, rule: Rule, *, at_once: Callable[[int, int], int], memory: int) -> Launch:
    """A launch with about two columns to a thread, whose scratch fits in `memory` if any does.

    ``at_once(threads, shared_bytes)`` is the number of such blocks that the device can hold.
    """
    team = min(max(8, 2 ** math.ceil(math.log2(rule.p / 2))), MAX_THREADS)
    teams = min(count, _SMALL_BLOCK // team) if team <= WARP else 1
    scratch = Launch(team, teams, 1, 0).scratch_cells(rule) * np.dtype(rule.dtype).itemsize
    wanted = max(1, min(math.ceil(count / teams), memory // scratch))

    def with_history(sweeps: int) -> Launch:
        rows = min(_room(rule, teams), VECTORS + min(sweeps, rule.capacity))
        launch = Launch(team, teams, wanted, rows if is_near(rule) else 0)
        blocks = at_once(team * teams, launch.shared_bytes(rule))
        return launch._replace(blocks=max(1, min(wanted, blocks)))

    launch = max(map(with_history, _NEAR_HISTORY), key=lambda x: x.blocks)
    # Where even the longest searches would end in time, the host need not look at the ledger.
    step = GPU_STEP_TICKS + GPU_CELL_TICKS * rule.capacity * math.ceil(rule.p / team)
    longest = math.ceil(count / (launch.blocks * teams)) * (rule.max_steps + rule.p) * step
    return launch._replace(ticks=GPU_LAUNCH_TICKS) if longest > GPU_LAUNCH_TICKS else launch


def solve(
    problems: Problems,
    rule: Rule,
    out: Outcome,
    kernel: Function,
    launch: Launch,
    workspace: dict[str, Array],
    advance: Callable[[int], object] = lambda _: None,
) -> None:
    """Search `problems` on the current device and stream, and tell `advance` as they finish.

    A launch with no limit on its time is queued and left. Otherwise the host waits for it, and
    launches it again while any search has paused.
    """
    if not isinstance(problems.source, Gram) or rule.groups is not None:
        raise TypeError("the fused kernel takes single columns of stored matrices")
    given, count, ledger = (
        arguments.pack(problems, rule, out),
        len(problems.yy),
        workspace["ledger"],
    )
    ledger.fill(0)
    members = {name: x.data.ptr for name, x in workspace.items()} | launch._asdict()
    members["ticks"] = _NEVER if launch.ticks is None else launch.ticks
    finished = pauses = 0
    for turn in itertools.count(1):
        kernel(
            (launch.blocks,),
            (launch.team, launch.teams),
            (*given, by_value(arguments.WORKSPACE, members | {"turn": turn})),
            shared_mem=launch.shared_bytes(rule),
        )
        taken, so_far = (count, 0) if launch.ticks is None else to_numpy(ledger[:2]).tolist()
        done = min(taken, count) - (so_far - pauses)
        advance(done - finished)
        if done == count:
            return
        finished, pauses = done, so_far
