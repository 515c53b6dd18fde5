"""Start-up: one small problem warm and cold, a batch's first call, and the time to compile."""

import os
import re
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np

from measure import duration, is_quick, rounds, seconds, table

# Hald's cement data (Woods, Steinour and Starke, 1932), the smallest problem in the literature.
PROGRAM = """
import time, timeit, numpy as np, xpreg
X = np.array([[7, 1, 11, 11, 7, 11, 3, 1, 2, 21, 1, 11, 10],
              [26, 29, 56, 31, 52, 55, 71, 31, 54, 47, 40, 66, 68],
              [6, 15, 8, 8, 6, 9, 17, 22, 18, 4, 23, 9, 8],
              [60, 52, 20, 47, 33, 22, 6, 44, 22, 26, 34, 12, 12]], float).T
y = np.array([78.5, 74.3, 104.3, 87.6, 95.9, 109.2, 102.7, 72.5, 93.1, 115.9, 83.8, 113.3, 109.4])
call = lambda: xpreg.stepwise(X, y)
"""
LSTSQ = "call = lambda: np.linalg.lstsq(X, y)\n"
FIRST = "print(timeit.timeit(call, number=1))"
WARM = "call(); print(np.median(timeit.repeat(call, number=20, repeat=50)) / 20)"
BATCH = """
import timeit, numpy as np, xpreg
rng = np.random.default_rng(0)
X = rng.standard_normal((10_000, 100, 10))
y = 2 * X[..., 2] - X[..., 5] + rng.standard_normal((10_000, 100))
call = lambda: xpreg.stepwise(X, y, kernel="{kernel}")
"""


def _python(*arguments, **environment):
    environment["PYTHONDONTWRITEBYTECODE"] = ""  # An installed package has its bytecode.
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, env=os.environ | environment, text=True)


def _empty_cache(folder):
    """A quick run has no time to compile, and so takes the usual cache."""
    return {} if is_quick() else {"NUMBA_CACHE_DIR": folder}


def one_problem():
    starts = [partial(_python, "-c", code) for code in (PROGRAM + "call()", "import numpy")]
    cold, numpy_alone = np.median(rounds(starts, 5), axis=1)
    spent = {
        "warm": float(_python("-c", PROGRAM + WARM)),
        "lstsq": float(_python("-c", PROGRAM + LSTSQ + WARM)),
        "cold": cold,
        "numpy_alone": numpy_alone,
    }
    return {name: duration(x) for name, x in spent.items()}


def first_calls():
    """Each in a new interpreter: with an empty cache, and then with a full one."""

    def first(kernel, folder):
        return float(_python("-c", BATCH.format(kernel=kernel) + FIRST, **_empty_cache(folder)))

    rows, printed = [], []
    with tempfile.TemporaryDirectory() as full:
        fill = partial(_python, "-m", "xpreg", "compile", **_empty_cache(full))
        total = seconds(lambda: printed.append(fill()))
        for kernel in "portable", "auto", "compiled":
            with tempfile.TemporaryDirectory() as empty:
                spent = first(kernel, empty), np.median([first(kernel, full) for _ in range(3)])
            rows.append([f'`"{kernel}"`', *map(duration, spent)])
    parts = re.findall(r"(\w+), float64: (\S+ s)", printed[0])
    return {
        "first_calls": table(["`kernel`", "empty cache", "full cache"], rows),
        "compile_all": duration(total),
        "compile_parts": ", ".join(f"`{part}` {spent}" for part, spent in parts),
    }


if __name__ == "__main__":
    for name, text in (one_problem() | first_calls()).items():
        print(f"{name}:\n{text}\n")
