"""`stepwise` against what its users would pick instead, raw data against raw data."""

import shutil
import subprocess
import tempfile
import time
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import xpreg
from measure import duration, is_quick, rounds, sized, table, times
from workloads import coefficients, data


def statsmodels_loop(X, y, k):
    """The usual hand-written search: refit for every candidate, and read off its t ratio."""
    from statsmodels.api import OLS

    def f_ratios(columns):
        return OLS(y, np.column_stack([np.ones(len(y)), X[:, columns]])).fit().tvalues[1:] ** 2

    model, before = [], None
    while model != before:
        before = list(model)
        trials = {j: f_ratios([*model, j])[-1] for j in range(X.shape[1]) if j not in model}
        if trials and max(trials.values()) > 4:
            model.append(max(trials, key=trials.get))
        if model and (ratios := f_ratios(model)).min() < 4:
            del model[ratios.argmin()]
    return model


def sequential_selector(X, y, k):
    from sklearn.feature_selection import SequentialFeatureSelector
    from sklearn.linear_model import LinearRegression

    SequentialFeatureSelector(LinearRegression(), n_features_to_select=k, cv=2).fit(X, y)


def matching_pursuit(X, y, k):
    from sklearn.linear_model import orthogonal_mp, orthogonal_mp_gram

    X = X - X.mean(axis=0)
    X /= np.sqrt(np.einsum("ij,ij->j", X, X))
    if X.shape[1] > len(X):
        return orthogonal_mp(X, y - y.mean(), n_nonzero_coefs=k)
    return orthogonal_mp_gram(X.T @ X, X.T @ y, n_nonzero_coefs=k)


def best_subset(X, y, k):
    from abess import LinearRegression

    LinearRegression(support_size=[k]).fit(X, y)


R_LOOP = """
invisible(compiler::enableJIT(0))  # Or it would compile the loop inside the clock.
X <- array(readBin("{folder}/X", "double", {n} * {p} * {count}), c({n}, {p}, {count}))
Y <- matrix(readBin("{folder}/y", "double", {n} * {count}), {n})
one <- function(b) {{ x <- X[, , b]; y <- Y[, b]; {call} }}
invisible(one(1)); done <- 0; start <- Sys.time()
repeat {{
  one(done %% {count} + 1); done <- done + 1
  spent <- as.numeric(Sys.time() - start, units = "secs")
  if (spent > {budget}) break
}}
cat(spent / done)
"""
R_LEAPS = 'leaps::regsubsets(x, y, nvmax = {k}, method = "forward")'
R_STEP = "d <- data.frame(x); step(lm(y ~ 1, d), reformulate(names(d)), k = 4, trace = 0)"


def _budget():
    """The seconds for which a peer loops over problems."""
    return 0.01 if is_quick() else 0.5


def in_r(call, X, y, k):
    """Seconds for one problem, by R's own clock."""
    X, y = X[:200], y[:200]
    with tempfile.TemporaryDirectory() as folder:
        X.mT.tofile(Path(folder, "X"))
        y.tofile(Path(folder, "y"))
        count, n, p = X.shape
        script = R_LOOP.format(
            folder=folder, n=n, p=p, count=count, call=call.format(k=k), budget=_budget()
        )
        return float(subprocess.check_output(["Rscript", "-"], input=script, text=True))


def in_python(function, X, y, k):
    """Seconds for one problem, after a warm-up on a few columns."""
    function(X[0, :, : k + 1], y[0], k)
    done, start = 0, time.perf_counter()
    while (spent := time.perf_counter() - start) < _budget():
        function(X[done % len(X)], y[done % len(X)], k)
        done += 1
    return spent / done


def r_has(package):
    check = ["Rscript", "-e", f"library({package})"]
    return shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode


def _installed():
    """The peers that are here, and whether each can take a wide design in reasonable time."""
    python = {
        "a loop over statsmodels": ("statsmodels", statsmodels_loop, False),
        "`SequentialFeatureSelector`": ("sklearn", sequential_selector, False),
        "`orthogonal_mp_gram`": ("sklearn", matching_pursuit, True),
        "abess": ("abess", best_subset, True),
    }
    r = {"R, `leaps::regsubsets`": ("leaps", R_LEAPS), "R, `step`": ("stats", R_STEP)}
    found = {
        name: (partial(in_python, function), wide)
        for name, (module, function, wide) in python.items()
        if find_spec(module)
    }
    return found | {
        name: (partial(in_r, call), False) for name, (package, call) in r.items() if r_has(package)
    }


def _wide(p, k, n):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1, n, p))
    return X, X @ coefficients(rng, 1, p, k)[0] + rng.standard_normal((1, n))


def compare():
    cases = {
        "20,000 of n = 100, p = 10": (*data(sized(20_000), 10, 3, 100), 3),
        "2,000 of n = 500, p = 50": (*data(sized(2_000), 50, 5, 500), 5),
        "one of n = 100, p = 10": (*data(1, 10, 3, 100), 3),
        "one of n = 500, p = 20,000": (*_wide(max(sized(20_000), 1_000), 10, 500), 10),
    }
    X, y, k = cases["2,000 of n = 500, p = 50"]
    if find_spec("statsmodels"):
        chosen = np.flatnonzero(xpreg.stepwise(X[0], y[0]).selected).tolist()
        if sorted(statsmodels_loop(X[0], y[0], k)) != chosen:
            raise SystemExit("the loop over statsmodels chooses another model")

    rows, peers = {}, _installed()
    for X, y, k in cases.values():
        is_wide = X.shape[2] > X.shape[1]
        given = (X, y) if len(X) > 1 else (X[0], y[0])
        select = partial(xpreg.stepwise, *given, max_features=k if is_wide else None)
        kernels = [
            partial(select, kernel="compiled" if len(X) > 1 else "auto"),
            partial(select, kernel="portable"),
        ]
        ours, plain = np.median(rounds(kernels, 5 if X.size > 1e5 else 200), axis=1) / len(X)
        rows.setdefault("xpreg with Numba, time for one", []).append(duration(ours))
        rows.setdefault("xpreg on plain NumPy", []).append(times(plain / ours))
        for name, (clock, takes_wide) in peers.items():
            cell = times(clock(X, y, k) / ours) if takes_wide or not is_wide else "not run"
            rows.setdefault(name, []).append(cell)
    return table(["", *cases], [[name, *cells] for name, cells in rows.items()])


if __name__ == "__main__":
    print(compare())
