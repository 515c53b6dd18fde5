"""Clocks, memory gauges and tables for the benchmarks."""

import json
import os
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np

from xpreg._kernels.numba import cache

KERNELS = "compiled", "portable"


def is_quick():
    """Whether this run only checks that the scripts work. New processes inherit that."""
    return "XPREG_QUICK_BENCHMARKS" in os.environ


def sized(count):
    """A number of problems or rows, which a quick run cuts."""
    return max(count // 50, 1) if is_quick() else count


def load_kernels():
    """Make the default choice of kernel that of a process that has been at work for a while."""
    for part in cache.PARTS:
        cache.load(part, "float64")


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def rounds(calls, repeats=7):
    """Times (calls, repeats), after a warm-up. The calls take turns, so they share any noise."""
    for call in calls:
        call()
    repeats = 1 if is_quick() else repeats
    return np.array([[seconds(call) for call in calls] for _ in range(repeats)]).T


def speedups(spent):
    """How many times faster than the first call each of the others is: the median over rounds."""
    return np.median(spent[0] / spent[1:], axis=1)


def ratio(first, second, repeats=5):
    """The first call's time over the second's."""
    return speedups(rounds([first, second], repeats))[0]


def working_megabytes(call):
    """The most that `call` allocates at once, beyond what it returns."""
    tracemalloc.start()
    result = call()
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    del result
    return (peak - kept) / 1e6


def peak_megabytes():
    """This process's largest resident size so far. It needs Linux."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e6


def in_new_process(function, *args):
    """Call a benchmark's function where nothing else has used memory."""
    module = Path(function.__code__.co_filename)
    code = f"import json, {module.stem} as m; print(json.dumps(m.{function.__name__}(*{args!r})))"
    command = [sys.executable, "-W", "ignore::UserWarning", "-c", code]
    return json.loads(subprocess.check_output(command, cwd=module.parent))


def figure(x):
    """Two significant digits, or three from 100 up."""
    return f"{float(f'{x:.3g}'):,.0f}" if x >= 9.95 else f"{x:#.2g}"


def times(x):
    return f"{figure(x)}x"


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{figure(seconds / size)} {unit}"
    return f"{figure(seconds * 1e6)} µs"


def table(header, rows, text=1):
    """Markdown, whose first `text` columns hold words."""
    rule = ["---"] * text + ["--:"] * (len(header) - text)
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, rule, *rows))
