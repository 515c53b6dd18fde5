"""Select variables on the compiled kernel: for one real data set, and then for a large batch.

It needs Numba: pip install ".[fast]"
"""

import time

import numpy as np

import xpreg

# The heat that 13 cements gave off as they set, in calories a gram, and the percentages of four
# compounds in each. From Woods, Steinour and Starke (1932), as given by Hald (1952).
compounds = {
    "tricalcium aluminate": [7, 1, 11, 11, 7, 11, 3, 1, 2, 21, 1, 11, 10],
    "tricalcium silicate": [26, 29, 56, 31, 52, 55, 71, 31, 54, 47, 40, 66, 68],
    "tetracalcium aluminoferrite": [6, 15, 8, 8, 6, 9, 17, 22, 18, 4, 23, 9, 8],
    "dicalcium silicate": [60, 52, 20, 47, 33, 22, 6, 44, 22, 26, 34, 12, 12],
}
heat = [78.5, 74.3, 104.3, 87.6, 95.9, 109.2, 102.7, 72.5, 93.1, 115.9, 83.8, 113.3, 109.4]

print("Hald's cement data. The first run compiles the kernel, which takes a while.\n", flush=True)
result = xpreg.stepwise(compounds, {"heat": heat}, trace=True, kernel="compiled")
print(result.summary())

# Each problem has rows of its own. x2, x5 and x7 matter, the last only a little.
problems, n, p = 50_000, 40, 10
rng = np.random.default_rng(0)
X = rng.standard_normal((problems, n, p))
y = 2 * X[..., 2] - X[..., 5] + 0.4 * X[..., 7] + rng.standard_normal((problems, n))

# A first call keeps compiling off the clock. It is the same call, so it needs the same kernels.
xpreg.stepwise(X, y, criterion="bic", kernel="compiled")
start = time.perf_counter()
batch = xpreg.stepwise(X, y, criterion="bic", kernel="compiled")
seconds = time.perf_counter() - start

print(f"\n\n{batch.summary()}\n")
print(
    f"{problems:,} problems of {n} rows and {p} columns took {seconds:.2f} s on the "
    f"{batch.kernel} kernel: {problems / seconds:,.0f} problems a second."
)
