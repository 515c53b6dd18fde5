"""Start-up: one small problem warm and cold, a batch's first call, and the time to compile."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np

from measure import duration, seconds, table
from xpreg._kernels.numba.cache import PARTS

# Hald's cement data (Woods, Steinour and Starke, 1932), the smallest problem in the literature.
PROGRAM = """
import time, timeit, numpy as np, xpreg
X = np.array([[7, 1, 11, 11, 7, 11, 3, 1, 2, 21, 1, 11, 10],
              [26, 29, 56, 31, 52, 55, 71, 31, 54, 47, 40, 66, 68],
              [6, 15, 8, 8, 6, 9, 17, 22, 18, 4, 23, 9, 8],
              [60, 52, 20, 47, 33, 22, 6, 44, 22, 26, 34, 12, 12]], float).T
y = np.array([78.5, 74.3, 104.3, 87.6, 95.9, 109.2, 102.7, 72.5, 93.1, 115.9, 83.8, 113.3, 109.4])
call = lambda: xpreg.stepwise(X, y, kernel="{kernel}")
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
PART = """
import timeit, numba
from xpreg._kernels.numba import cache
call = lambda: cache.load("{part}", "float64")
"""


def _python(code, **environment):
    environment["PYTHONDONTWRITEBYTECODE"] = ""  # An installed package has its bytecode.
    return subprocess.check_output([sys.executable, "-c", code], env=os.environ | environment)


def one_problem():
    default, compiled = PROGRAM.format(kernel="auto"), PROGRAM.format(kernel="compiled")
    with tempfile.TemporaryDirectory() as cache:
        first = [float(_python(compiled + FIRST, NUMBA_CACHE_DIR=cache)) for _ in range(4)]

    def cold(code):
        return np.median([seconds(partial(_python, code)) for _ in range(9)])

    rows = {
        "warm": float(_python(default + WARM)),
        'warm, with `kernel="compiled"`': float(_python(compiled + WARM)),
        "for scale, `numpy.linalg.lstsq` on the same data": float(_python(default + LSTSQ + WARM)),
        "a new interpreter: start, import, one call, exit": cold(default + "call()"),
        "the same for `import numpy` alone": cold("import numpy"),
        "the compiled kernel's first call, from its cache": np.median(first[1:]),
        "the compiled kernel's first call, with no cache": first[0],
    }
    return table(["", "time"], [[name, duration(value)] for name, value in rows.items()])


def first_calls():
    """Each in a new interpreter, with an empty cache, and then with the cache that it left."""
    programs = {
        f'10,000 problems, `kernel="{kernel}"`': BATCH.format(kernel=kernel)
        for kernel in ("portable", "auto", "compiled")
    }
    programs |= {f'the compiled part "{part}"': PART.format(part=part) for part in PARTS}
    rows = []
    for name, program in programs.items():
        with tempfile.TemporaryDirectory() as cache:
            times = [float(_python(program + FIRST, NUMBA_CACHE_DIR=cache)) for _ in range(4)]
        rows.append([name, duration(times[0]), duration(np.median(times[1:]))])
    return table(["first call", "empty cache", "later interpreters"], rows)


if __name__ == "__main__":
    print(one_problem(), first_calls(), sep="\n\n")
