"""A kernel together with the sizes and threads that suit it."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, device, library
from ..._kernels.problem.problems import Gram, Outcome, Problems
from ..._kernels.problem.rule import Rule
from ..._kernels.stepwise import eager, groups, lone
from ..._kernels.sums.moments import Multiply
from ..special import log_f_tail
from .layout import Arrays
from .memory import groups_bytes
from .workers import in_threads, shrinking_runs

Kernel = Callable[[Problems, Rule, Outcome, np.ndarray], None]
"""It fills in the outcome, and may give up once the flag that it gets last is set."""

_MB = 2**20
_TILE = 2**19  # Cells of data centred at a time. On fewer, NumPy keeps the GIL in its products.
_PIECE = 2**18  # Cells in each of the portable kernel's arrays: more would leave the cache.
_SLICE = 0.2  # The most seconds that a thread may spend before it could hear Ctrl-C.
_CRUMB = 3e-4  # The fewest that are worth handing to a thread.


class Engine(NamedTuple):
    """Where and how blocks are computed."""

    like: Array  # An array of the library, and on the device, that computes.
    kernel: Kernel
    memory: int  # Bytes for one block's copies of its input, and for its sums of products.
    tile: int  # Cells of data to centre at a time.
    threads: int = 1
    least: int = 1  # The number of problems that the kernel needs to reach its full rate.
    on_host: bool = True
    spreads: bool = False  # Whether the kernel starts the threads itself.
    narrow_products: Multiply | None = None  # Faster, for many narrow designs of one response.


def is_viewable(arrays: Arrays, rule: Rule) -> bool:
    """Whether NumPy `arrays` hold covariances that the kernels can read in place."""
    cov = arrays.get("cov")
    return cov is not None and cov.flags.c_contiguous and cov.dtype == rule.dtype


def compiled_engine(arrays: Arrays, rule: Rule, threads: int) -> Engine:
    """The compiled CPU kernel.

    Threads take blocks of their own if those need converting or summing, and otherwise share one.
    """
    from ..._kernels.stepwise import numba as cpu

    if not is_viewable(arrays, rule):
        return Engine(
            np.empty(0),
            cpu.solve,
            _share(threads),
            _TILE,
            threads,
            narrow_products=cpu.narrow_products,
        )
    usual, worst = search_seconds(arrays, rule), 1e-6 + 3e-10 * rule.p * rule.capacity**2

    def spread(problems: Problems, rule: Rule, out: Outcome, stop: np.ndarray) -> None:
        count, search = problems.yy.shape[0], cpu.bind(problems, rule, out, stop)
        least = math.ceil(_CRUMB / usual)
        crew = max(1, min(threads, count // least))
        brief = worst < _SLICE  # Then this thread can search too, and still be interrupted.
        runs = shrinking_runs(count, crew, least, int(_SLICE / worst) if brief else count)
        in_threads(search, runs, crew, stop, join_in=brief)

    return Engine(np.empty(0), spread, 128 * _MB, _TILE, threads, spreads=True)


def portable_engine(like: Array, arrays: Arrays, rule: Rule, threads: int) -> Engine:
    """The portable kernel: in cache-sized pieces on a CPU, and in large ones on a GPU."""
    on_gpu = library(like) == "cupy" or getattr(device(like), "type", "cpu") != "cpu"
    # Python runs between the array calls, and more threads would only queue for the GIL.
    threads = min(threads, 4) if library(like) == "numpy" else 1
    memory, cells = (1024 * _MB, 2**24) if on_gpu else (_share(threads), _PIECE)
    expected, cell = math.ceil(1.25 * _steps(arrays, rule)), np.dtype(rule.dtype).itemsize
    each = expected * rule.p * cell if rule.groups is None else groups_bytes(rule)
    piece = max(1, min(cells // rule.p, memory // each))
    direct = library(like) == "numpy"
    search = partial(eager.solve, direct=direct, expected=expected, cells=memory // cell)
    kernel = partial(_in_pieces, search if rule.groups is None else _groups, piece)
    if direct and rule.groups is None:
        kernel = partial(_one_by_one, kernel)
    return Engine(like, kernel, memory, 2**26 if on_gpu else _TILE, threads, piece, not on_gpu)


def _share(threads: int) -> int:
    return min(32 * _MB, 128 * _MB // threads)


def _groups(problems: Problems, rule: Rule, stopped: Callable[[], bool]) -> Outcome:
    return groups.solve(problems, rule, groups.in_python(log_f_tail, stopped))


def _in_pieces(
    search: Callable[..., Outcome | None],
    piece: int,
    problems: Problems,
    rule: Rule,
    out: Outcome,
    stop: np.ndarray,
) -> None:
    """Search at most `piece` problems at a time, and fewer if they turn out to need the memory."""
    count, start = problems.yy.shape[0], 0
    while start < count and not stop[0]:
        size = math.ceil((count - start) / math.ceil((count - start) / piece))
        which = slice(start, start + size)
        part = problems if size == count else problems.part(which)
        if (outcome := search(part, rule, stopped=lambda: bool(stop[0]))) is None:
            piece = math.ceil(size / 4)
            continue
        out.write(which, outcome)
        start += size


def _one_by_one(
    lockstep: Kernel, problems: Problems, rule: Rule, out: Outcome, stop: np.ndarray
) -> None:
    """Search few or large problems singly, and the unusual ones among them in `lockstep`."""
    count = problems.yy.shape[0]
    if not (_suits_lone(count, rule) and isinstance(problems.source, Gram)):
        lockstep(problems, rule, out, stop)
        return
    left = []
    for b in range(count):
        if outcome := lone.solve(lone.from_batch(problems, b), rule, lambda: bool(stop[0])):
            out.write(b, outcome)
        else:
            left.append(b)
    if left:
        theirs = out.part(left)  # A copy, since the index is a list.
        lockstep(problems.part(left), rule, theirs, stop)
        out.write(left, theirs)


def _suits_lone(count: int, rule: Rule) -> bool:
    """Whether lockstep is slower: by its many calls for a few problems, by cache for large ones."""
    return rule.p >= 1000 or count < 6500 / (1000 - rule.p)


def _steps(arrays: Arrays, rule: Rule) -> float:
    """A guess at the sweeps in a search: a few true columns, and the noise that passes F = 4."""
    return min(4 + rule.p / 12, rule.max_size + 1) + (2 * rule.max_size if "start" in arrays else 0)


def search_seconds(arrays: Arrays, rule: Rule) -> float:
    """A rough time for one search by the compiled kernel."""
    steps = _steps(arrays, rule)
    return 3e-9 * steps * (rule.p + 30) * (1 + steps / 32)
