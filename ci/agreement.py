"""Compare every backend and kernel that runs here on many varied problems.

Usage: python ci/agreement.py [--problems 50000] [--only numpy,jax] [kind ...]

Each kernel is compared with the portable one on NumPy, and that with an independent refit of a
sample. Two answers *agree* if they have the same status and path, and coefficients within what
rounding allows. A disagreement is *explained* if the portable kernel itself changes its answer as
much when the input moves by a few units in the last place: then no answer is the right one at this
precision. Anything else fails the run, as does an RSS from rows that is less exact than promised.
"""

import argparse
import os
import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

os.environ.setdefault("JAX_ENABLE_X64", "1")
sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

import pytest
from agreement_cases import CASES

import xpreg
from runners import RUNNERS, Across, Runner, moves
from xpreg._backends.request import usable_cores
from xpreg._kernels.catalogue import KERNELS

BLOCK = 10_000
LEAST = 100  # The fewest problems in a batch. A series must be longer than its windows.
MOST_PROCESSES = 4
COLUMNS = ["kernels", "problems", "refitted", "other choices", "other numbers", "unexplained"]


def paths(result, length):
    signed = (result.path.variable + 1) * result.path.direction
    return np.pad(signed, [(0, 0), (0, length - signed.shape[-1])])


def same_choices(a, b):
    same = (
        (a.status == b.status) & (a.n_steps == b.n_steps) & (a.selected == b.selected).all(axis=-1)
    )
    if a.path is None:  # The kernels of the exhaustive search count different nodes.
        return (a.status == b.status) & (a.selected == b.selected).all(axis=-1)
    length = max(a.path.variable.shape[-1], b.path.variable.shape[-1])
    return same & (paths(a, length) == paths(b, length)).all(axis=-1)


def coefficient_error(coef, expected, unit):
    """The largest difference in a standardised coefficient, relative to the largest of them."""
    with np.errstate(all="ignore"):
        size = np.maximum(np.abs(expected * unit).max(axis=-1), 1)
        error = np.nan_to_num(np.abs((coef - expected) * unit).max(axis=-1) / size)
    return np.where((np.isnan(coef) != np.isnan(expected)).any(axis=-1), np.inf, error)


def is_unstable(batch, b, observed_error=None):
    """Whether rounding errors in the input alone change the reference's choices, or its numbers."""
    result = batch.shaken(b)
    same = same_choices(result, result[:1])
    if observed_error is None:
        return not same.all()
    errors = coefficient_error(result.coef[same], result.coef[0], batch.unit[b])
    return errors.max() >= observed_error


def compare(rng, batch, runners, close, refitted):
    """Yield a column of the report for each refit and disagreement, with where it arose."""

    def judge(who, b, same, error, rss_error):
        where = f"{who}, problem {b}: same choices {same}, errors {error:.1e}, {rss_error:.1e}"
        broken = same and rss_error > batch.promise
        if broken or not same or error > close:
            yield "other numbers" if same else "other choices", where
            if broken or not is_unstable(batch, b, error if same else None):
                yield "unexplained", where

    reference = batch.solve(runners[0])
    for runner in runners[1:]:
        result = batch.solve(runner)
        same = same_choices(result, reference)
        error = coefficient_error(result.coef, reference.coef, batch.unit)
        with np.errstate(all="ignore"):  # Each may be off by the promise, in opposite directions.
            rss_error = np.abs(result.rss / reference.rss - 1) / 2
        for b in np.flatnonzero(~same | (error > close) | (rss_error > batch.promise)):
            yield from judge(runner, b, same[b], error[b], rss_error[b])

    for b in rng.permutation(np.flatnonzero(reference.ok))[: round(refitted * len(reference))]:
        if expected := batch.refit(b):
            got = reference[b]
            same = np.array_equal(got.selected, expected.selected) and (
                expected.moves is None or moves(got) == [move[:2] for move in expected.moves]
            )
            error = coefficient_error(got.coef, expected.coef, batch.unit[b])
            # A perfect fit has an RSS of zero, where a refit's is rounding error.
            exact = got.rss == 0 and expected.r2 == 1
            yield "refitted", ""
            yield from judge(
                "refit", b, same, error, 0 if exact else abs(got.rss / expected.rss - 1)
            )


@cache
def available(runner):
    try:
        runner.check_available()
    except pytest.skip.Exception as reason:
        print(f"skipping {runner}: {reason}")
        return False
    return True


def runners_of(kind, libraries):
    """NumPy's kernels by name, the reference first, and then those of the other libraries."""
    named = [
        (Across if name == "across" else Runner)("numpy", KERNELS[name].family, name=name)
        for name in kind.kernels
    ]
    # The CUDA kernel is an alternative to "serial", and takes neither groups nor subsets.
    others = [
        x for x in RUNNERS if x.library != "numpy" and ("serial" in kind.kernels or not x.fused)
    ]
    wanted = [x for x in named[1:] + others if not libraries or x.library in libraries]
    return [named[0], *filter(available, wanted)]


def run(job, problems, libraries):
    """The counts for one setting. Each batch has its own seed, so it can be made again."""
    warnings.simplefilter("ignore", xpreg.SelectionWarning)
    warnings.simplefilter("ignore", xpreg.DataWarning)
    (name, setting), start, tally = job, time.perf_counter(), Counter()
    kind, where = CASES[name], f"{name}, setting {setting}"
    runners = runners_of(kind, libraries)
    count = max(round(kind.share * problems / len(kind.settings)), LEAST)
    blocks = -(-count // BLOCK)
    for block in range(blocks):
        rng = np.random.default_rng([setting, block])
        batch = kind.settings[setting](rng, count // blocks)
        tally["problems"] += count // blocks
        for column, detail in compare(rng, batch, runners, kind.close, kind.refitted):
            tally[column] += 1
            if column == "unexplained":
                print(f"UNEXPLAINED: {where}, block {block}, {detail}", flush=True)
    print(f"{where}: {time.perf_counter() - start:.0f} s", flush=True)
    return tally, len(runners)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kinds", nargs="*", metavar="kind", help="; ".join(CASES))
    parser.add_argument("--problems", type=int, default=50_000, help="the number of covariances")
    parser.add_argument("--only", help="libraries to compare, separated by commas")
    args = parser.parse_args()
    if unknown := set(args.kinds) - set(CASES):
        parser.error(f"there is no kind {min(unknown)!r}")
    tallies = {name: Counter() for name in args.kinds or CASES}
    jobs = [(name, i) for name in tallies for i in range(len(CASES[name].settings))]
    jobs.reverse()  # The last kinds take the longest to compile.
    work = partial(run, problems=args.problems, libraries=args.only and args.only.split(","))
    with ProcessPoolExecutor(min(usable_cores(), MOST_PROCESSES), get_context("spawn")) as pool:
        for (name, _), (tally, kernels) in zip(jobs, pool.map(work, jobs), strict=True):
            tallies[name].update(tally)
            tallies[name]["kernels"] = kernels

    rows = [[name, *(f"{tally[x]:,}" for x in COLUMNS)] for name, tally in tallies.items()]
    print()
    for row in ["kind", *COLUMNS], ["---", *["--:"] * len(COLUMNS)], *rows:
        print(f"| {' | '.join(row)} |")
    return any(tally["unexplained"] for tally in tallies.values())


if __name__ == "__main__":
    sys.exit(main())
