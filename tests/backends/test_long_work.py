"""Threads, interruption, progress and memory."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from threadpoolctl import ThreadpoolController

import xpreg
from datasets import covariance, regression
from runners import assert_same
from xpreg._backends.blocks import blockwise, memory

COV = covariance(*regression(1, (50,), 60, 20))[0]
MANY = np.broadcast_to(COV, (100, *COV.shape))


@pytest.fixture(params=["portable", "compiled"])
def kernel(request):
    if request.param == "compiled":
        pytest.importorskip("numba")
    xpreg.stepwise_cov(COV, 60, kernel=request.param)
    return request.param


def test_concurrent_callers_with_any_number_of_threads(kernel):
    def select(threads):
        return xpreg.stepwise_cov(MANY, 60, enter=threads, kernel=kernel, threads=threads)

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(select, [1, 2, 3, 7]))
    for threads, result in zip([1, 2, 3, 7], results, strict=True):
        for row in (0, 57, 99):
            assert_same(result[row], xpreg.stepwise_cov(COV, 60, enter=threads))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_forked_child_can_use_threads_of_its_own(kernel):
    expected = xpreg.stepwise_cov(MANY, 60, kernel=kernel, threads=2)

    def child():
        assert_same(xpreg.stepwise_cov(MANY, 60, kernel=kernel, threads=2), expected)

    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    with warnings.catch_warnings():  # JAX and Python warn of the threads that other tests left.
        warnings.filterwarnings("ignore", message=".*fork")
        process.start()
    process.join(120)
    assert process.exitcode == 0


ENDLESS = """
import signal, threading, numpy as np, xpreg
from xpreg._backends.blocks import blockwise
signal.signal(signal.SIGINT, signal.default_int_handler)
cov = np.broadcast_to([[1, 0.5], [0.5, 1]], (2000, 2, 2))
xpreg.stepwise_cov(cov, 30, kernel="{kernel}")
prepare = blockwise.prepare

def cycling(grid, *args, **kwargs):
    print("started", flush=True)
    return prepare(grid | {{"remove": grid["remove"] + 1e9}}, *args, **kwargs)

blockwise.prepare = cycling
try:
    xpreg.stepwise_cov(cov, 30, kernel="{kernel}", max_steps=2**31 - 1)
except KeyboardInterrupt:
    for thread in set(threading.enumerate()) - {{threading.current_thread()}}:
        if thread.is_alive():  # The interrupt may come while a later thread is being started.
            thread.join()
    print("stopped")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it sends SIGINT")
def test_ctrl_c_stops_the_workers_in_the_middle_of_a_search(kernel):
    """The searches are made to cycle for billions of steps, so only the interrupt can end them."""
    command = [sys.executable, "-c", ENDLESS.format(kernel=kernel)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert "started" in process.stdout.readline()
            time.sleep(0.5)  # Let the workers get into their searches.
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[0].endswith("stopped\n")
        finally:
            process.kill()


def test_blas_keeps_to_one_thread_under_the_workers_and_is_then_restored(monkeypatch):
    blas = ThreadpoolController().select(threading_layer="pthreads")
    if not len(blas) or threading.current_thread() is not threading.main_thread():
        pytest.skip("it needs OpenBLAS with threads of its own, and the main thread")
    seen, prepare = set(), blockwise.prepare

    def spy(*args, **kwargs):
        seen.add(min(library["num_threads"] for library in blas.info()))
        return prepare(*args, **kwargs)

    monkeypatch.setattr(blockwise, "prepare", spy)
    X, y = regression(5, (), 30, 8)
    y = y + np.random.default_rng(5).standard_normal((20_000, 30))
    with blas.limit(limits=2):
        xpreg.stepwise(X, y, kernel="portable", threads=2)
        assert {library["num_threads"] for library in blas.info()} == {2}
    assert seen == {1}


def test_an_error_in_a_worker_reaches_the_caller(monkeypatch):
    def fail(*args, **kwargs):
        raise ZeroDivisionError(threading.current_thread().name)

    monkeypatch.setattr("xpreg._backends.blocks.blockwise.prepare", fail)
    with pytest.raises(ZeroDivisionError, match="xpreg"):
        xpreg.stepwise_cov(MANY, 60, kernel="portable", threads=2)


def test_progress(kernel, capsys):
    pytest.importorskip("tqdm")
    xpreg.stepwise_cov(MANY, 60, kernel=kernel)
    assert not capsys.readouterr().err
    xpreg.stepwise_cov(MANY, 60, kernel=kernel, progress=True)
    assert "5000/5000" in capsys.readouterr().err


def test_a_result_that_cannot_fit_is_refused_at_once():
    with pytest.raises(MemoryError, match=r"1,000,000,000,000 problems.*556,000\.0 GB.*in slices"):
        xpreg.stepwise_cov(np.broadcast_to(COV[0], (10**12, 21, 21)), 60)
    with pytest.raises(MemoryError, match=r"lower max_steps"):
        xpreg.stepwise_cov(np.broadcast_to(COV[0], (10**12, 21, 21)), 60, trace=True)
    with pytest.raises(MemoryError, match=r"xpreg\.stepwise on the data"):
        xpreg.moments(np.broadcast_to(1.0, (3, 10**7)), np.ones(3))


def test_predictions_and_sweeps_that_cannot_fit_are_refused_at_once():
    result = xpreg.stepwise_cov(MANY, 60)
    with pytest.raises(MemoryError, match=r"the predictions would take 4,000,000\.0 GB"):
        result.predict(np.broadcast_to(0.0, (10**11, 20)))
    with pytest.raises(MemoryError, match="the swept matrices would take"):
        xpreg.sweep(np.broadcast_to(COV[0], (10**12, 21, 21)), 0)


def test_keys_windows_and_folds_that_cannot_fit_are_refused_at_once():
    X, y = np.eye(10, 3), np.broadcast_to(np.arange(10.0), (10**12, 10))
    for split in {"window": 5}, {"by": np.arange(10) % 2}:
        with pytest.raises(MemoryError, match="the result would take"):
            xpreg.stepwise(X, y, **split)
    with pytest.raises(MemoryError, match="the models of one fold would take"):
        xpreg.cross_validate(X, y, folds=2)


def test_a_short_search_of_a_wide_design_needs_no_room_for_a_long_one(monkeypatch):
    X = np.random.default_rng(0).integers(0, 3, (400, 20_000), np.int8)
    monkeypatch.setattr(memory, "host_memory", lambda: 7e7)  # The longest search takes 8e7.
    y = X[:, 7] + np.cos(np.arange(400))
    assert xpreg.stepwise(X, y, enter=40, remove=40).terms == ("x7",)


def test_designs_that_cannot_fit_are_refused_at_once(monkeypatch):
    monkeypatch.setattr(memory, "host_memory", lambda: 1e9)
    X, y = np.broadcast_to(np.int8(1), (20_000, 10_000)), np.arange(20_000.0)
    with pytest.raises(MemoryError, match=r"products of 10,000 columns.*2\.4 GB.*may use 1\.0 GB"):
        xpreg.stepwise(X, y, criterion="aic", kernel="portable")


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "3000", "memory.max": "5000"}, 3000),
        ("4:cpu:/x\n3:memory:/a", {"memory/a/memory.limit_in_bytes": "7", "x/memory.max": "1"}, 7),
        ("0::/hidden/by/the/container", {"memory.max": "2000\n"}, 2000),
        (None, {"memory.max": "1000"}, 1000),
    ],
)
def test_a_containers_limit_counts(tmp_path, monkeypatch, groups, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    limits = list(memory._cgroup_limits(tmp_path))
    monkeypatch.setattr(memory, "_cgroup_limits", lambda: limits)
    assert memory._installed_memory.__wrapped__() == expected


LIMITED = """
import resource, numpy as np, xpreg
pages = open("/proc/self/statm").read().split()[{field}]
limit = int(pages) * resource.getpagesize() + 10**9
resource.setrlimit(resource.{name}, (limit, resource.getrlimit(resource.{name})[1]))
try:
    xpreg.stepwise_cov(np.broadcast_to(np.eye(21), (3 * 10**6, 21, 21)), 60)
except MemoryError as error:
    print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize(("name", "field"), [("RLIMIT_AS", 0), ("RLIMIT_DATA", 5)])
def test_what_ulimit_leaves_counts(name, field):
    code = LIMITED.format(name=name, field=field)
    said = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "would take 1.7 GB, and this process may use 1.0 GB" in said


def working_memory(function):
    """The most that `function` held at once, beyond its result."""
    tracemalloc.start()
    try:
        result = function()
        kept, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert result.ok.all()
    return peak - kept


def test_rolling_windows_are_never_copied_whole(kernel):
    X, y = regression(2, (), 6000, 12)
    windows, targets = sliding_window_view(X, 1000, axis=0).mT, sliding_window_view(y, 1000)
    used = working_memory(lambda: xpreg.stepwise(windows, targets, kernel=kernel, threads=1))
    assert used < windows.nbytes / 20


def test_responses_share_their_designs_matrix(kernel):
    X, y = regression(3, (), 320, 300)
    y = y + np.random.default_rng(3).standard_normal((1500, 320))
    used = working_memory(lambda: xpreg.stepwise(X, y, kernel=kernel, max_features=3, threads=1))
    assert used < 1500 * 300 * 300 * 8 / 20


def test_a_wide_design_forms_no_square_matrix(kernel):
    X, y = regression(4, (), 40, 20_000)
    used = working_memory(lambda: xpreg.stepwise(X, y, kernel=kernel, max_features=5))
    assert used < 4 * X.nbytes


@pytest.mark.parametrize("dtype", ["float64", "int8"])
def test_a_wide_design_is_read_where_it_lies(dtype):
    X = np.random.default_rng(6).integers(0, 3, (500, 5000)).astype(dtype)
    y = X[:, :2].sum(axis=1) + np.random.default_rng(7).standard_normal(500)
    used = working_memory(lambda: xpreg.stepwise(X, y, max_features=3, kernel="portable"))
    assert used < 8 * X.size / 5


@pytest.mark.slow
def test_gaps_take_no_more_memory_in_a_larger_batch():
    X, y = regression(7, (), 100, 60)
    y = y + np.random.default_rng(7).standard_normal((24_000, 100))
    y[np.random.default_rng(8).random(y.shape) < 0.05] = np.nan
    options = {"missing": "drop", "kernel": "portable", "max_features": 1, "threads": 1}
    assert working_memory(lambda: xpreg.stepwise(X, y, **options)) < 24_000 * 60 * 60 * 8 / 10


def test_broadcast_weights_are_never_copied_whole():
    X, y = (x.astype(np.float32) for x in regression(5, (), 2000, 3))
    weights = np.broadcast_to(np.arange(2000.0), (10_000, 2000))
    used = working_memory(lambda: xpreg.stepwise(X, y, weights=weights, kernel="portable"))
    assert used < weights.size / 2
