"""The compiled kernel's fast path, whose SIMD lanes hold different problems."""

from importlib.util import find_spec

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpreg
from datasets import KINDS, covariance, regression, spoil, varied
from runners import assert_same
from xpreg._kernels.catalogue import KERNELS
from xpreg._kernels.numba import cache

pytestmark = [
    pytest.mark.filterwarnings("ignore::xpreg.SelectionWarning", "ignore::xpreg.DataWarning"),
    pytest.mark.slow,
    pytest.mark.skipif(not find_spec("numba"), reason="it needs Numba"),
]

ACROSS = KERNELS["across"]


@pytest.fixture
def left_pending(monkeypatch):
    """For each problem so far, whether the lanes gave it up."""
    seen, load = [], cache.load

    def spy(part, dtype):
        def call(*args):
            load(part, dtype)(*args)
            seen.extend(args[-2][args[-4] : args[-3]])

        return call if part == "across" else load(part, dtype)

    monkeypatch.setattr(cache, "load", spy)
    return seen


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"criterion": "p", "direction": "forward"},
        {"criterion": "aicc"},
        {"criterion": "bic", "max_features": 2},
        {"enter": np.linspace(1, 9, 1003), "max_steps": 3},
        {"tol": 0.1},
        {"direction": "backward", "exclude": [2]},
    ],
    ids=lambda options: "-".join(options),
)
def test_it_agrees_with_the_portable_kernel_on_awkward_problems(options, left_pending):
    rng = np.random.default_rng(1)
    cov, mean = covariance(*varied(rng, 1003, 32, 7))
    spoil(rng, cov)
    arguments = {"n": rng.integers(3, 60, 1003), "mean": mean + np.eye(8)[7], **options}
    result = xpreg.stepwise_cov(cov, kernel=ACROSS, threads=1, **arguments)
    assert_same(result, xpreg.stepwise_cov(cov, kernel="portable", **arguments), rtol=1e-6)
    assert np.mean(left_pending[KINDS.index("plain") :: len(KINDS)]) < 0.5
    assert np.array(left_pending)[result.status != 0].all()


def test_each_problem_forces_starts_from_and_excludes_its_own_columns(left_pending):
    rng = np.random.default_rng(2)
    kind = rng.integers(6, size=(512, 7))
    options = {"force": kind == 0, "start": kind < 3, "exclude": kind == 5, "threads": 1}
    X, y = regression(2, (512,), 32, 7)
    result = xpreg.stepwise(X, y, kernel=ACROSS, **options)
    assert not any(left_pending)
    assert_same(result, xpreg.stepwise(X, y, kernel="portable", **options))

    cov, _ = covariance(*varied(rng, 512, 32, 7))
    spoil(rng, cov)
    got, expected = (
        xpreg.stepwise_cov(cov, 32, kernel=kernel, **options) for kernel in (ACROSS, "portable")
    )
    for name in ("selected", "status", "n_steps"):
        assert_array_equal(getattr(got, name), getattr(expected, name), name)


def test_a_starting_model_stops_growing_where_the_thresholds_end(left_pending, monkeypatch):
    sizes, load = [], cache.load

    def spy(part, dtype):
        def call(batch, rule, out, *rest):
            load(part, dtype)(batch, rule, out, *rest)
            sizes.extend(batch.n - 1 - out.df)

        return call if part == "across" else load(part, dtype)

    monkeypatch.setattr(cache, "load", spy)
    X, y = regression(6, (256,), 6, 18)
    xpreg.stepwise(X, y, criterion="aicc", direction="backward", kernel=ACROSS, threads=1)
    assert max(sizes) == 4


def test_a_queue_longer_than_the_history_is_left_pending(left_pending):
    X, y = regression(5, (256,), 5, 20)
    place = np.arange(256)[:, None] % 8
    options = {"force": np.arange(20) == place, "start": np.arange(20) // 2 == place + 2}
    options |= {"enter": np.inf, "remove": 0}
    result = xpreg.stepwise(X, y, kernel=ACROSS, threads=1, **options)
    assert all(left_pending)
    assert_same(result, xpreg.stepwise(X, y, kernel="portable", **options))


@pytest.mark.parametrize("p", [1, 9, 20])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("intercept", [True, False])
def test_responses_on_shared_designs(p, dtype, intercept, left_pending):
    X, y = regression(p, (3, 1), 40, p)
    y = y + np.random.default_rng(0).standard_normal((3, 112, 40))
    result = xpreg.stepwise(
        X.astype(dtype), y.astype(dtype), intercept=intercept, kernel=ACROSS, threads=1
    )
    expected = xpreg.stepwise(X, y, intercept=intercept, kernel="portable")
    assert not any(left_pending)
    assert_array_equal(result.selected, expected.selected)
    for name in ("coef", "stderr", "intercept", "intercept_stderr", "rss", "f_ratio"):
        close = 2e4 * np.finfo(dtype).eps
        assert_allclose(getattr(result, name), getattr(expected, name), close, close, err_msg=name)


@pytest.mark.parametrize("count", [1, 3, 8, 13, 21])
@pytest.mark.parametrize("p", [2, 37])
def test_ordinary_problems_of_any_number_need_no_other_part(count, p, left_pending):
    cov, mean = covariance(*regression(count, (count,), 90, p))
    result = xpreg.stepwise_cov(cov, 90, mean=mean, kernel=ACROSS, threads=1)
    assert left_pending == [False] * count
    assert_same(result, xpreg.stepwise_cov(cov, 90, mean=mean, kernel="portable"))
