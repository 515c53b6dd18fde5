"""The exhaustive search against R's leaps, raw data against raw data, on one thread.

Usage: python subsets.py
Both find the best subset of each size, and their sums of squares are compared.
"""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import xpreg
from measure import duration, rounds, sized, table, times
from peers import r_has

R_LOOP = """
suppressMessages(library(leaps))
invisible(compiler::enableJIT(0))
Z <- array(readBin("{file}", "double", {n} * ({p} + 1) * {count}), c({n}, {p} + 1, {count}))
rss <- matrix(0, {p}, {count})
start <- proc.time()
for (b in 1:{count}) {{
  X <- Z[, 1:{p}, b]
  colnames(X) <- 1:{p}
  rss[, b] <- regsubsets(X, Z[, {p} + 1, b], nvmax = {p}, really.big = TRUE)$ress[-1, 1]
}}
writeLines(format(c((proc.time() - start)[[3]], rss), digits = 17))
"""


def simulated(count, p, n=200):
    """Predictors that correlate as AR(0.5), a quarter of which have an effect."""
    rng, i, count = np.random.default_rng(p), np.arange(p), sized(count)
    X = rng.standard_normal((count, n, p)) @ np.linalg.cholesky(0.5 ** abs(i[:, None] - i)).T
    beta = rng.permuted(np.tile(i < p // 4, (count, 1)), axis=1) * rng.uniform(0.3, 1, (count, p))
    return X, (X @ beta[..., None])[..., 0] + rng.standard_normal((count, n))


def diabetes(p):
    """The first p of the 10 predictors, their products, and their squares but for that of sex."""
    from sklearn.datasets import load_diabetes

    X, y = load_diabetes(return_X_y=True)
    i, j = np.triu_indices(10, 1)
    return np.c_[X, X[:, i] * X[:, j], np.delete(X, 1, axis=1) ** 2][None, :, :p], y[None]


def breast_cancer():
    """The diagnosis on 30 measurements, many of which are nearly collinear."""
    from sklearn.datasets import load_breast_cancer

    X, y = load_breast_cancer(return_X_y=True)
    return X[None], y[None].astype(float)


WORKLOADS = {
    "1,000 simulated": partial(simulated, 1000, 10),
    "200 simulated": partial(simulated, 200, 20),
    "10 simulated": partial(simulated, 10, 30),
    "breast cancer": breast_cancer,
    "diabetes, with products": partial(diabetes, 34),
}


def leaps(X, y):
    """R's time, and its least RSS of each size from 1."""
    count, n, p = X.shape
    with tempfile.TemporaryDirectory() as folder:
        file, script = Path(folder, "data"), Path(folder, "race.R")
        np.concatenate([X.mT, y[:, None]], axis=1).tofile(file)
        script.write_text(R_LOOP.format(file=file.as_posix(), n=n, p=p, count=count))
        numbers = np.array(subprocess.check_output(["Rscript", script]).split(), float)
    return numbers[0], numbers[1:].reshape(count, p)


def race(name, with_leaps):
    X, y = WORKLOADS[name]()
    search = partial(xpreg.stepwise, X, y, direction="exhaustive", kernel="compiled", threads=1)
    each, bic = np.median(rounds([partial(search, size="each"), search]), axis=1)
    row = [name, X.shape[2], duration(bic), duration(each)]
    if not with_leaps:
        return [*row, "not installed"]
    seconds, rss = leaps(X, y)
    np.testing.assert_allclose(search(size="each").rss[:, 1:], rss, rtol=1e-8)
    return [*row, times(seconds / each)]


def compare():
    header = ["problems", "p", "best by BIC", "each size", "leaps over each size"]
    with_leaps = r_has("leaps")
    return table(header, [race(name, with_leaps) for name in WORKLOADS])


if __name__ == "__main__":
    print(compare())
