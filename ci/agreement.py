"""Compare every backend and kernel that runs here on many varied problems.

Usage: python ci/agreement.py [--problems 1000000] [--dtype float64] [--only numpy,jax]

The reference is the portable kernel on NumPy. Another kernel *agrees* on a problem if it has the
same status and path, and coefficients within what rounding allows. A disagreement is *explained*
if the reference itself changes its answer when the input moves by a few units in the last place:
then no answer is the right one at this precision. Anything else fails the run.
"""

import argparse
import os
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

os.environ.setdefault("JAX_ENABLE_X64", "1")
sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

import pytest

import brute_force
import xpreg
from datasets import KINDS, covariance, spoil, varied
from runners import RUNNERS, moves

# share of the problems, rows, columns, options
SETTINGS = [
    (0.30, 32, 6, {}),
    (0.20, 32, 10, {"direction": "backward", "criterion": "p"}),
    (0.20, 32, 9, {"criterion": "aic", "force": [3]}),
    (0.15, 16, 7, {"criterion": "bic", "start": "full"}),
    (0.10, 8, 12, {"enter": 2, "remove": 1}),
    (0.05, 64, 24, {"enter": 1, "exclude": [5]}),
]
BLOCK = 10_000
SAMPLE = 16  # Problems in each block that are also refitted by brute force.
ULPS = 8


def paths(result, length):
    signed = (result.path.variable + 1) * result.path.direction
    return np.pad(signed, [(0, 0), (0, length - signed.shape[-1])])


def same_choices(a, b):
    same = (
        (a.status == b.status) & (a.n_steps == b.n_steps) & (a.selected == b.selected).all(axis=-1)
    )
    if a.path is None:
        return same
    length = max(a.path.variable.shape[-1], b.path.variable.shape[-1])
    return same & (paths(a, length) == paths(b, length)).all(axis=-1)


def coefficient_error(coef, expected, cov):
    """The largest difference in a standardised coefficient, relative to the largest of them."""
    with np.errstate(all="ignore"):
        spread = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1).astype(float))
        unit = spread[..., :-1] / spread[..., -1:]
        size = np.maximum(np.abs(expected * unit).max(axis=-1), 1)
        return np.nan_to_num(np.abs((coef - expected) * unit).max(axis=-1) / size)


def is_unstable(rng, cov, n, options, observed_error=None):
    """Whether rounding errors in the input alone change the reference's choices, or its numbers."""
    shake = np.triu(rng.uniform(-ULPS, ULPS, (2000, *cov.shape))) * np.finfo(cov.dtype).eps
    with np.errstate(invalid="ignore"):
        spread = np.sqrt(cov.diagonal().astype(float))
    shake = np.nan_to_num((shake + np.triu(shake, 1).mT) * spread * spread[:, None])
    shake[0] = 0
    result = xpreg.stepwise_cov((cov + shake).astype(cov.dtype), n, kernel="portable", **options)
    same = same_choices(result, result[:1])
    if observed_error is None:
        return not same.all()
    return coefficient_error(result.coef[same], result.coef[0], cov).max() >= observed_error


def compare(rng, runners, X, y, options, dtype, tally):
    n, close = X.shape[1], {"float64": 1e-9, "float32": 1e-3}[dtype]
    cov, mean = (x.astype(dtype) for x in covariance(X, y))
    spoil(rng, cov)
    traced = options | {"trace": True, "max_steps": 60}
    reference = xpreg.stepwise_cov(cov, n, mean=mean, kernel="portable", **traced)

    def judge(name, b, same, error):
        verdict = "numbers" if same else "choices"
        explained = is_unstable(rng, cov[b], n, traced, error if same else None)
        tally[name][verdict if explained else "UNEXPLAINED"] += 1
        tally["by kind"][f"{KINDS[b % len(KINDS)]} {verdict}"] += 1
        if not explained:
            print(f"unexplained {verdict}: {name}, {KINDS[b % len(KINDS)]} problem {b}, {options}")

    for name, (runner, trace) in runners.items():
        result = runner.stepwise_cov(cov, n, mean=mean, **traced | {"trace": trace})
        same, error = (
            same_choices(result, reference),
            coefficient_error(result.coef, reference.coef, cov),
        )
        tally[name]["problems"] += len(cov)
        for b in np.flatnonzero(~same | (error > close)):
            judge(name, b, same[b], error[b])

    if dtype == "float64":
        for b in rng.choice(np.flatnonzero(reference.ok), SAMPLE, replace=False):
            if KINDS[b % len(KINDS)] != "faulty":
                expected = brute_force.stepwise(X[b], y[b], **options)
                same = moves(reference[b]) == [move[:2] for move in expected.moves]
                error = coefficient_error(reference.coef[b], expected.coef, cov[b])
                tally["brute force"]["problems"] += 1
                if not same or error > close:
                    judge("brute force", b, same, error)


def available(runner):
    try:
        runner.check_available()
    except pytest.skip.Exception as reason:
        print(f"skipping {runner}: {reason}")
        return False
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", type=int, default=1_000_000)
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    parser.add_argument("--only", help="libraries to compare, separated by commas")
    args = parser.parse_args()
    warnings.simplefilter("ignore", xpreg.SelectionWarning)
    wanted = [r for r in RUNNERS[1:] if not args.only or r.library in args.only.split(",")]
    runners, rng = {str(r): (r, True) for r in filter(available, wanted)}, np.random.default_rng(0)
    if "numpy-compiled" in runners:  # Narrow problems take another route when there is no trace.
        runners["numpy-compiled, no trace"] = runners["numpy-compiled"][0], False
    tally = {name: Counter() for name in [*runners, "brute force", "by kind"]}
    for share, n, p, options in SETTINGS:
        count = round(share * args.problems)
        for start in range(0, count, BLOCK):
            X, y = varied(rng, min(BLOCK, count - start), n, p)
            compare(rng, runners, X, y, options, args.dtype, tally)

    by_kind, columns = tally.pop("by kind"), ["problems", "choices", "numbers", "UNEXPLAINED"]
    print(f"\n{args.dtype:24}", *(f"{column:>12}" for column in columns))
    for name, counts in tally.items():
        print(f"{name:24}", *(f"{counts[column]:12,}" for column in columns))
    print("disagreements by kind:", dict(by_kind) or "none")
    return any(counts["UNEXPLAINED"] for counts in tally.values())


if __name__ == "__main__":
    sys.exit(main())
