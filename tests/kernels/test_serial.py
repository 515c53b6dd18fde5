"""The compiled kernel for one problem at a time: what only large inputs make it do."""

from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import xpreg
from datasets import covariance, regression, spoil, varied
from runners import NUMBERS, assert_same
from xpreg._backends import dispatch
from xpreg._kernels.catalogue import KERNELS
from xpreg._kernels.stepwise import numba as compiled

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not find_spec("numba"), reason="it needs Numba"),
    pytest.mark.filterwarnings("ignore::xpreg.SelectionWarning", "ignore::xpreg.DataWarning"),
]
SERIAL = KERNELS["serial"]


@pytest.fixture
def scratches(monkeypatch):
    """For each thread's scratch so far, how many searches take turns in it, and if it can fold."""
    seen, scratch = [], compiled._scratch

    def spy(*args):
        arrays = scratch(*args)
        seen.append((len(arrays[-1]), len(arrays[3]) > 0))
        return arrays

    monkeypatch.setattr(compiled, "_scratch", spy)
    return seen


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("kernel", "options"),
    [
        ("serial", {"trace": True, "criterion": "p", "tol": 0.05}),
        ("serial", {"direction": "backward", "force": [4], "exclude": [2]}),
        ("across", {"criterion": "aicc"}),  # It leaves a scattering of problems pending.
    ],
)
def test_searches_that_take_turns_do_not_disturb_each_other(kernel, options, dtype, scratches):
    rng = np.random.default_rng(0)
    cov, mean = (x.astype(dtype) for x in covariance(*varied(rng, 2500, 30, 11)))
    spoil(rng, cov)

    def search(which):
        how = {"kernel": KERNELS[kernel], "threads": 1, **options}
        return xpreg.stepwise_cov(cov[which], 30, mean=mean[which], **how)

    together, alone = search(slice(None)), search(slice(-500, None))
    assert [searches > 1 for searches, _ in scratches] == [True, False]
    for name in ("selected", "status", "n_steps", *NUMBERS):
        assert_array_equal(getattr(together, name)[-500:], getattr(alone, name), name)


def test_searches_that_take_turns_keep_their_own_paths(scratches):
    cov, _ = covariance(*regression(1, (200,), 60, 30))
    got, expected = (
        xpreg.stepwise_cov(cov, 60, trace=True, kernel=x) for x in (SERIAL, "portable")
    )
    assert all(searches > 1 for searches, _ in scratches)
    assert_same(got, expected)
    for b in (0, 101, 199):
        assert got[b].summary() == expected[b].summary().replace("portable", "compiled")


def test_a_long_history_is_folded(scratches):
    X, y = regression(2, (2,), 300, 101)
    got, expected = (
        xpreg.stepwise(X, y, direction="backward", kernel=x) for x in (SERIAL, "portable")
    )
    assert all(folds for _, folds in scratches)
    assert got.n_steps.min() > 48
    assert_same(got, expected, rtol=1e-8)


@pytest.mark.parametrize("options", [{}, {"force": [1, 2, 3]}, {"tol": 0.1}])
def test_a_lenient_rule_passes_over_the_same_columns(options, monkeypatch):
    select = dispatch.select
    monkeypatch.setattr(
        dispatch, "select", lambda *a: select(*a[:2], replace(a[2], lenient=True), *a[3:])
    )
    rng = np.random.default_rng(3)
    cov, _ = covariance(*regression(3, (300,), 200, 9))
    cov[:, :9, :9] = covariance(*varied(rng, 300, 12, 9))[0][::8, :9, :9].repeat(8, 0)[:300]
    got, expected = (
        xpreg.stepwise_cov(cov, 200, kernel=x, **options) for x in (SERIAL, "portable")
    )
    assert np.mean(expected.status & xpreg.Status.INCONSISTENT > 0) > 0.2
    assert_same(got, expected, rtol=1e-6)
