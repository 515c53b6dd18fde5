"""`stepwise_cov` against textbook C. It needs a C compiler, Numba and JAX."""

import ctypes
import subprocess
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np

import xpreg
from measure import (
    KERNELS,
    duration,
    figure,
    ratio,
    rounds,
    sized,
    speedups,
    table,
    times,
    working_megabytes,
)
from workloads import WORKLOADS, covariances

# label: (problems, candidates, true predictors, observations), type, direction
OTHER_WORK = {
    "p = 4": ((200_000, 4, 2, 50), "float64", "both"),
    "float32, p = 50": ((10_000, 50, 5, 500), "float32", "both"),
    "backward, p = 10": ((25_000, 10, 3, 100), "float64", "backward"),
    "backward, p = 200": ((20, 200, 10, 2_000), "float64", "backward"),
    "dense, 45 of 50": ((1_000, 50, 45, 2_000), "float64", "both"),
}


@cache
def _library(dtype):
    real = {"float64": "double", "float32": "float"}[dtype]
    flags = ["-O3", "-march=native", "-fno-math-errno", "-shared", "-fPIC", f"-Dreal={real}"]
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(__file__).with_name("clarke.c"), f"{folder}/{real}.so"
        subprocess.run(["cc", *flags, source, "-o", target, "-lm"], check=True)
        return ctypes.CDLL(target)


def baseline(cov, n, direction="both"):
    """The columns that the C code selects. It computes coefficients and standard errors too."""
    shape = len(cov), cov.shape[-1] - 1
    out = np.empty(shape, bool), np.empty(shape, cov.dtype), np.empty(shape, cov.dtype)
    matrices, *outputs = (ctypes.c_void_p(a.ctypes.data) for a in (cov, *out))
    tol = 1e-6 if cov.dtype == np.float64 else 1e-4
    settings = map(np.ctypeslib.as_ctypes_type(cov.dtype), (n, 4, 4, tol))
    sizes, backward = (ctypes.c_long(shape[0]), shape[1]), int(direction == "backward")
    _library(cov.dtype.name).clarke(*sizes, matrices, *settings, backward, *outputs)
    return out[0]


def read_once(cov):
    _library("float64").read_once(ctypes.c_long(cov.nbytes // 8), ctypes.c_void_p(cov.ctypes.data))


def _contenders(cov, n, direction="both"):
    select = partial(xpreg.stepwise_cov, cov, n, direction=direction)
    calls = {
        "compiled": partial(select, kernel="compiled"),
        "compiled, 1 thread": partial(select, kernel="compiled", threads=1),
        "plain NumPy": partial(select, kernel="portable"),
    }
    expected = baseline(cov, n, direction)
    allowed = 0 if cov.dtype == np.float64 else 1e-3  # float32 rounds some near-ties apart.
    for name, call in calls.items():
        differ = (call().selected != expected).any(axis=-1).mean()
        if differ > allowed:
            raise SystemExit(f"{name} disagrees with the baseline on {differ:.2%} of the problems")
    return calls


def _jitted(cov, n, kernel):
    import jax

    jax.config.update("jax_enable_x64", True)
    select = jax.jit(partial(xpreg.stepwise_cov, n=n, kernel=kernel))
    on_device = jax.numpy.asarray(cov)
    return lambda: jax.block_until_ready(select(on_device))


def standard():
    """The table of the four standard workloads, and its ratios by row."""
    ratios, each, memory = {}, [], {"compiled": [], "plain NumPy": []}
    for batch, p, k, n in WORKLOADS.values():
        cov = covariances(sized(batch), p, k, n)
        c_code, calls = partial(baseline, cov, n), _contenders(cov, n)
        for name, sizes in memory.items():
            sizes.append(working_megabytes(calls[name]))
        slow = {"plain NumPy": calls.pop("plain NumPy"), "pure XLA": _jitted(cov, n, "portable")}
        calls["compiled, inside `jax.jit`"] = _jitted(cov, n, "compiled")
        calls["reading the input once"] = partial(read_once, cov)
        for race, repeats in (calls, 7), (slow, 3):
            spent = rounds([c_code, *race.values()], repeats)
            for name, x in zip(race, speedups(spent), strict=True):
                ratios.setdefault(name, []).append(x)
        each.append(np.median(spent[0]) / len(cov))
    header = ["", *(f"p = {p:,}" for _, p, _, _ in WORKLOADS.values())]
    rows = [["problems", *(f"{batch:,}" for batch, *_ in WORKLOADS.values())]]
    rows += [["C, time for one", *map(duration, each)]]
    rows += [[name, *map(times, row)] for name, row in ratios.items()]
    rows += [[f"working MB, {name}", *map(figure, row)] for name, row in memory.items()]
    return {"standard": table(header, rows), "ratios": ratios}


def other_work():
    rows = []
    for label, ((batch, p, k, n), dtype, direction) in OTHER_WORK.items():
        cov = covariances(sized(batch), p, k, n).astype(dtype)
        calls = _contenders(cov, n, direction)
        spent = rounds([partial(baseline, cov, n, direction), *calls.values()], 5)
        rows.append([label, *map(times, speedups(spent))])
    return table(["", *calls], rows)


def criteria():
    """The range of each criterion's time over that of an F that takes about as many steps."""
    from scipy import stats

    ratios = []
    for batch, p, k, n in WORKLOADS["small"], WORKLOADS["medium"]:
        cov = covariances(sized(batch), p, k, n)
        like = {"p": stats.f.isf(0.05, 1, n - k - 2), "aic": 2, "aicc": 2, "bic": np.log(n)}
        for kernel, part in zip(KERNELS, (cov, cov[: len(cov) // 10]), strict=True):
            counts = n + np.arange(len(part)) % 21 - 10
            select = partial(xpreg.stepwise_cov, part, counts, kernel=kernel)
            ratios += [
                ratio(partial(select, criterion=criterion), partial(select, enter=f))
                for criterion, f in like.items()
            ]
    return f"{min(ratios):.2f} to {max(ratios):.2f}"


if __name__ == "__main__":
    print(standard()["standard"], other_work(), criteria(), sep="\n\n")
