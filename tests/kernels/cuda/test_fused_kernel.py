"""What the conformance suite cannot see: the fused kernel's threads, memory and launches."""

import contextlib
import itertools
import mmap
import multiprocessing
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import emulator
import xpreg
from backends import to_numpy
from datasets import covariance, regression
from emulator import native, standin
from runners import NUMBERS, assert_same
from xpreg import SelectionWarning, Status
from xpreg._api.arguments.columns import Columns
from xpreg._api.arguments.options import parse
from xpreg._backends import dispatch
from xpreg._kernels.stepwise import cuda
from xpreg._kernels.stepwise.cuda import Launch

pytestmark = pytest.mark.slow  # They compile with g++.

LAUNCHES = [
    Launch(team=8, teams=3, blocks=2, resident=6),  # Part of a warp; the history spills.
    Launch(team=16, teams=4, blocks=1, resident=7, ticks=0),  # Two to a warp; each step pauses.
    Launch(team=32, teams=2, blocks=2, resident=18),  # Nothing spills.
    Launch(team=64, teams=1, blocks=3, resident=0, ticks=150),  # A block, all in global memory.
]


@pytest.fixture
def gpu():
    with emulator.installed() as machine:
        xpreg.stepwise_cov(standin.asarray(np.eye(2)), 9, kernel="compiled")  # The self-check.
        yield machine


@pytest.fixture
def launch_as(gpu, monkeypatch):
    return lambda launch: monkeypatch.setattr(cuda, "plan", lambda *args, **kwargs: launch)


def search(cov, n, backend="cupy", kernel="compiled", **options):
    with warnings.catch_warnings(action="ignore", category=SelectionWarning):
        return xpreg.stepwise_cov(cov, n, backend=backend, kernel=kernel, trace=True, **options)


reference = partial(search, backend="numpy", kernel="portable")


def assert_same_path(a, b, rtol=1e-8):
    assert_same(a, b, rtol)
    assert_array_equal(a.path.variable, b.path.variable)
    assert_array_equal(a.path.direction, b.path.direction)
    assert_allclose(a.path.f_ratio, b.path.f_ratio, rtol, 100 * rtol)
    assert_allclose(a.path.rss, b.path.rss, rtol)


@pytest.fixture
def eventful(monkeypatch):
    """Arguments whose searches add, drop, refuse, fill their history, stop short and fail."""
    monkeypatch.setattr("xpreg._kernels.problem.rule.Rule.capacity", 14)
    X, y = regression(1, (12,), 90, 41)
    X[1, :, 3], X[2, :, 40] = 0.5, X[2, :, 1] + X[2, :, 2] + 1e-2 * X[2, :, 40]
    y[3] = X[3, :, 1] - X[3, :, 35] + X[3, :, 7] + 2
    cov, mean = covariance(X, y)
    cov[4, 1, 39], cov[5, 41, 2], cov[6, 2, 1] = np.nan, 0, 0.9 * cov[6, 2, 1]
    options = {"mean": mean, "start": [0, 1, 2, 9, 20, 33, 34, 40], "force": [7], "exclude": [8]}
    return cov, 90, options | {"max_features": 12, "max_steps": 14, "tol": 0.05}


def test_the_eventful_searches_are(eventful):
    cov, n, options = eventful
    result = reference(cov, n, **options)
    everything = Status(int(np.bitwise_or.reduce(result.status)))
    unseen = Status.CONSTANT_RESPONSE | Status.TOO_FEW_ROWS | Status.BAD_WEIGHTS
    assert everything == ~(unseen | Status.INCONSISTENT)
    assert {-1, 1} < set(result.path.direction.flat)


@pytest.mark.parametrize("launch", LAUNCHES, ids=str)
def test_the_order_of_the_threads_changes_no_bit(gpu, launch_as, eventful, launch):
    cov, n, options = eventful
    launch_as(launch)
    results = []
    for gpu.order in (native.ASCENDING, native.DESCENDING, native.SHUFFLED, 77):
        results.append(search(cov, n, **options))
    assert gpu.launches[-1][1:3] == ((launch.blocks,), (launch.team, launch.teams))
    assert_same_path(results[0], reference(cov, n, **options))
    for result, name in itertools.product(results[1:], ("selected", "status", *NUMBERS)):
        assert_array_equal(getattr(result, name), getattr(results[0], name))


@pytest.mark.parametrize("launch", LAUNCHES, ids=str)
def test_there_is_no_data_race(gpu, launch_as, eventful, launch):
    cov, n, options = eventful
    launch_as(launch)
    gpu.build = "race"
    assert_same_path(search(cov, n, **options), reference(cov, n, **options))


@pytest.mark.parametrize("barrier", range(len(native.BARRIER.findall(cuda.source("float64")))))
def test_the_removal_of_any_barrier_is_a_data_race(gpu, launch_as, eventful, barrier):
    cov, n, options = eventful
    # The first two are for teams of several warps, and the third is for a pause.
    launch_as(LAUNCHES[(-1, -1, 1)[barrier] if barrier < 3 else 0])
    gpu.build, gpu.removed_barrier = "race", barrier
    with pytest.raises(RuntimeError, match=r"data race|read before it is written"):
        search(cov, n, **options)


@pytest.mark.parametrize("place", ["shared_bytes", "scratch_cells"])
def test_the_address_sanitizer_catches_a_short_workspace(gpu, launch_as, monkeypatch, capfd, place):
    if gpu.build != "address":
        pytest.skip("ci/cuda runs this under AddressSanitizer")
    cov, _ = covariance(*regression(2, (), 40, 9))
    launch_as(Launch(team=8, teams=1, blocks=1, resident=5 if place == "shared_bytes" else 0))
    search(cov, 40)
    short = {"shared_bytes": (8 + 5 * 12 - 1) * 8, "scratch_cells": 5 * 12 - 1}[place]
    monkeypatch.setattr(Launch, place, lambda self, rule: short)
    child = multiprocessing.get_context("fork").Process(target=search, args=(cov, 40))
    child.start()
    child.join()
    assert child.exitcode
    assert "ERROR: AddressSanitizer" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("p", "dtype", "team"),
    [
        (16, "f8", 8),
        (17, "f4", 16),
        (64, "f8", 32),
        (65, "f4", 64),
        (300, "f8", 256),
        (1600, "f8", 256),
    ],
)
def test_the_planned_launch_at_every_width(gpu, p, dtype, team):
    rng = np.random.default_rng(p)
    X = rng.standard_normal((200, p))
    y = X[:, [0, p // 2, p - 1]] @ rng.uniform(1, 2, (3, 3)) + rng.standard_normal((200, 3))
    cov, mean = (x.astype(dtype) for x in covariance(np.stack([X] * 3), y.T))
    result, expected = (f(cov, 200, mean=mean, enter=15) for f in (search, reference))
    assert gpu.launches[-1][2][0] == team
    assert result.selected[:, [0, p // 2, p - 1]].all()
    assert_same_path(result, expected, 1e-8 if dtype == "f8" else 1e-3)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_plans_are_within_the_limits_of_any_device(dtype):
    rule = parse({}, Columns(1), dtype=dtype).rule
    for p, count in itertools.product(
        [*range(1, 140), 511, 1531, 1532, 6000, 10**5], [1, 3, 10**9]
    ):
        rule = replace(rule, p=p, max_size=p)
        launch = cuda.plan(count, rule, at_once=lambda *block: 132 * 8, memory=2**28)
        assert launch.team * launch.teams <= cuda.MAX_THREADS
        assert launch.team <= cuda.WARP or launch.teams == 1
        assert launch.shared_bytes(rule) <= 48 * 1024
        assert (launch.resident >= cuda.VECTORS) == cuda.is_near(rule) == (launch.resident > 0)
        assert launch.resident <= cuda.VECTORS + rule.capacity
        assert 0 <= (launch.blocks - 1) * launch.teams < count
        assert launch.scratch_cells(rule) * np.dtype(dtype).itemsize <= 2**28 or launch.blocks == 1


def an_a100_holds(threads, shared_bytes, registers=80):
    """Blocks on its 108 multiprocessors, by the limits in NVIDIA's CUDA programming guide."""
    by_memory = 164 * 1024 // (shared_bytes + 1024)
    return 108 * min(32, 2048 // threads, 2**16 // (registers * threads), by_memory)


@pytest.mark.parametrize("p", [10, 16, 50, 64, 200, 1000])
def test_shared_memory_never_costs_the_plan_a_block(p):
    rule = replace(parse({}, Columns(p), dtype="float64").rule, max_size=20)
    launch = cuda.plan(10**6, rule, at_once=an_a100_holds, memory=2**30)
    threads = launch.team * launch.teams
    assert launch.blocks == an_a100_holds(threads, launch.shared_bytes(rule))
    assert launch.blocks * threads == 108 * 768


def test_only_work_that_might_be_long_is_limited_in_time():
    def ticks(count, p):
        rule = parse({}, Columns(p), dtype="float64").rule
        return cuda.plan(count, rule, at_once=an_a100_holds, memory=2**30).ticks

    assert ticks(10**5, 20) is ticks(1, 200) is None
    assert ticks(10**8, 20) == ticks(1, 3000) == cuda.GPU_LAUNCH_TICKS


@pytest.mark.parametrize("launch", LAUNCHES, ids=str)
def test_pauses_change_no_bit_and_progress_follows_them(
    gpu, launch_as, eventful, launch, monkeypatch
):
    cov, n, options = eventful
    launch_as(launch._replace(ticks=None))
    gpu.launches.clear()
    whole = search(cov, n, **options)
    assert len(gpu.launches) == 1

    counts = []
    bar = lambda total, show: contextlib.nullcontext(counts.append if show else int)  # noqa: E731
    monkeypatch.setattr("xpreg._backends.cupy.dispatch.progress_bar", bar)
    launch_as(launch._replace(ticks=100))
    mean = options.pop("mean")
    paused = search(on_device(cov), n, mean=mean, progress=True, **options)._map(to_numpy)
    assert len(counts) == len(gpu.launches) - 1 > 5
    assert (min(counts), sum(counts)) == (0, len(cov))
    assert np.count_nonzero(counts) > 1
    for name in ("selected", "status", "n_steps", *NUMBERS):
        assert_array_equal(getattr(paused, name), getattr(whole, name))
    assert_same_path(paused, whole, rtol=0)


def test_a_team_that_is_free_draws_the_next_problem(gpu, launch_as):
    """Each launch here is one step. With a fixed share each, one team would make nearly all."""
    cov, _ = covariance(*regression(5, (), 200, 16))
    enter = np.where(np.arange(40) % 2, 1e9, 1e-9)  # Alternately no step, and all 16.
    launch_as(Launch(team=8, teams=2, blocks=1, resident=4, ticks=0))
    gpu.launches.clear()
    steps = search(cov, 200, enter=enter, remove=0).n_steps + 1
    assert steps.sum() / 2 <= len(gpu.launches) <= steps.sum() / 2 + steps.max() + 1


def on_device(x):
    return standin.ndarray(x, 0)  # With its strides, which a transfer would not keep.


@pytest.mark.parametrize(
    "view",
    [
        lambda x: np.repeat(x, 2, axis=-1)[..., ::2],
        lambda x: np.flip(np.flip(x).copy()),
        np.asfortranarray,
        lambda x: np.broadcast_to(x[:1], x.shape),
    ],
    ids=["gaps", "reversed", "fortran", "broadcast"],
)
def test_input_that_is_not_contiguous(gpu, view):
    X, y = regression(3, (5,), 40, 9)
    cov, mean, n, X, y = map(view, (*covariance(X, y), np.arange(40.0, 45), X, y))
    result = search(on_device(cov), on_device(n), mean=on_device(mean))
    assert_same_path(result._map(to_numpy), reference(cov, n, mean=mean))
    assert_same(xpreg.stepwise(on_device(X), on_device(y)), xpreg.stepwise(X, y))


def test_offsets_past_32_bits(gpu):
    cov, _ = covariance(*regression(4, (3,), 40, 5))
    row = 2**28 * cov.itemsize  # The last matrix lies either side of element 2**32.
    try:  # Only the pages that are touched take any memory.
        space = mmap.mmap(-1, 18 * row, flags=mmap.MAP_PRIVATE | 0x4000)  # MAP_NORESERVE
    except OSError:
        pytest.skip("the address space is limited")
    sparse = np.ndarray(cov.shape, cov.dtype, space, strides=(6 * row, row, cov.itemsize))
    sparse[...] = cov
    assert_same_path(search(on_device(sparse), 40)._map(to_numpy), reference(cov, 40))


@pytest.mark.parametrize("seed", range(12))
def test_random_options_on_nearly_collinear_data(gpu, seed):
    rng = np.random.default_rng(seed)
    p, n = int(rng.integers(3, 24)), int(rng.integers(12, 60))
    X, y = regression(seed, (10,), n, p)
    X[..., -1] = X[..., 1] - X[..., 2] + rng.choice([0, 0.03, 0.3], (10, 1)) * X[..., -1]
    cov, mean = covariance(X, y)
    role = rng.integers(0, 9, (10, p))
    options = {
        "criterion": str(rng.choice(["f", "p", "aic", "aicc", "bic"])),
        "direction": str(rng.choice(["both", "forward", "backward"])),
        "tol": float(rng.choice([1e-4, 0.02])),
        "mean": mean,
        "force": role == 0,
        "exclude": role == 1,
    }
    if seed % 2:
        options["start"] = role > 5
    assert_same_path(search(cov, n, **options), reference(cov, n, **options), 1e-6)


@pytest.mark.parametrize("tol", [0.1, 1e-3])
def test_a_lenient_rule_passes_over_the_same_columns(gpu, monkeypatch, tol):
    select = dispatch.select
    monkeypatch.setattr(
        dispatch,
        "select",
        lambda arrays, like, rule, request: select(
            arrays, like, replace(rule, lenient=True), request
        ),
    )
    cov, _ = covariance(*regression(6, (60,), 40, 12))
    cov[:, :12, :12] = cov[::-1, :12, :12].copy()  # The columns of another sample.
    cov[::4, 3, 5] = cov[::4, 5, 3] = 2
    options = {"tol": tol, "force": np.arange(12) == np.arange(60)[:, None] % 20, "start": [3, 5]}
    expected = reference(cov, 40, **options)
    assert expected.ok.all()
    assert 10 < np.count_nonzero(expected.status & Status.INCONSISTENT) < 60
    assert_same_path(search(cov, 40, **options), expected)


def test_a_correlation_whose_square_overflows_fails_its_own_problem(gpu):
    cov = np.stack([np.eye(3)] * 2)
    cov[1, 1, 2] = cov[1, 2, 1] = 1e200
    assert search(cov, 20).status.tolist() == [Status.OK, Status.NOT_COVARIANCE]


def test_a_struct_that_differs_from_its_record_does_not_compile(gpu):
    source = cuda.source("float64")
    with pytest.raises(native.CompileError, match="static assertion failed"):
        native.build(source.replace("xx, xy, yx,", "xx, yx, xy,"), "plain")
