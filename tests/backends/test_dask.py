"""Dask arrays: the answers of NumPy, from graphs that do no work twice and none too soon."""

import functools
import logging
import os
import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpreg
from datasets import covariance, regression
from runners import assert_matches_refit, assert_same
from xpreg import Status
from xpreg._backends import probe
from xpreg._backends.blocks import blockwise, summing

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")

# Chunks for X (6, 60, 8).
CHUNKINGS = {
    "whole": -1,
    "batch": ((1, 3, 2), -1, -1),
    "rows": (-1, (9, 20, 0, 30, 1), -1),
    "columns": (-1, -1, 3),
    "all": (4, 17, 5),
}


@pytest.fixture(autouse=True)
def _nothing_is_computed_unasked():
    def refuse(*args, **kwargs):
        raise AssertionError("a Dask array was computed too soon")

    with dask.config.set(scheduler=refuse):
        yield


def compute(*lazy, scheduler="sync"):
    results = dask.compute(*lazy, scheduler=scheduler)
    return results if len(results) > 1 else results[0]


def stepwise(X, y, **options):
    """The computed result, whose arrays must be as the lazy ones said they would be."""
    lazy = xpreg.stepwise(X, y, **options)
    result = compute(lazy)
    for name in result._array_fields():
        if isinstance(promised := getattr(lazy, name), da.Array):
            got = getattr(result, name)
            assert (got.shape, got.dtype) == (promised.shape, promised.dtype), name
    return result


@pytest.fixture
def calls(monkeypatch):
    """The arguments of each search and each summary of a block."""
    seen = {"select": [], "summarise": []}

    def spy(name, function):
        def wrapper(*args):
            seen[name].append(args)
            return function(*args)

        return wrapper

    for name, module in {"select": blockwise, "summarise": summing}.items():
        monkeypatch.setattr(module, name, spy(name, getattr(module, name)))
    return seen


@pytest.mark.parametrize("kernel", ["portable", "compiled"])
@pytest.mark.parametrize("chunks", CHUNKINGS.values(), ids=CHUNKINGS)
def test_any_chunks_match_a_refit(chunks, kernel, calls):
    if kernel == "compiled":
        pytest.importorskip("numba")
    X, y = regression(0, (6,), n=60)
    result = stepwise(da.from_array(X, chunks), y, trace=True, kernel=kernel)
    assert_matches_refit(result, X, y)
    assert (result.backend, result.kernel) == ("dask", kernel)
    assert_ran(kernel, calls)


def assert_ran(kernel, calls):
    engines = [args[2] for args in calls["select"]]
    assert {isinstance(x.fill, functools.partial) for x in engines} == {kernel == "portable"}


def test_the_kernel_that_auto_names_is_the_one_that_runs(calls):
    X, y = regression(1, (4,))
    lazy = xpreg.stepwise(da.from_array(X, (1, -1, -1)), y)
    if "compiled" in xpreg.backends()["numpy"].kernels:
        xpreg.stepwise(X, y, kernel="compiled")  # From now on, "auto" would take it for any block.
        calls["select"].clear()
    compute(lazy)
    assert_ran(lazy.kernel, calls)


def option_sets():
    rng = np.random.default_rng(2)
    return {
        "weights": {"weights": rng.random((6, 60)) * (np.arange(60) >= 20)},
        "frequencies": {"frequencies": rng.poisson(1.0, 60), "weights": rng.random(60)},
        "no intercept": {"intercept": False},
        "groups": {"groups": list("aabcdeef"), "criterion": "bic"},
        "thresholds": {"criterion": "p", "enter": rng.uniform(0.01, 0.5, (3, 1))},
        "masks": {"force": np.eye(6, 8, dtype=bool), "exclude": np.eye(6, 8, 2, dtype=bool)},
        "backward": {"direction": "backward", "max_features": 3, "remove": rng.uniform(1, 9, 6)},
    }


@pytest.mark.parametrize("chunking", ["batch", "all"])
@pytest.mark.parametrize("name", option_sets())
def test_options_from_either_library(name, chunking):
    X, y = regression(3, (6,), n=60)
    options = option_sets()[name]
    expected = xpreg.stepwise(X, y, **options)
    lazy = {k: da.from_array(x, 25 if x.shape[-1] == 60 else 2) for k, x in _arrays(options)}
    chunked = da.from_array(X, CHUNKINGS[chunking])
    assert_same(stepwise(chunked, da.from_array(y, (5, 31)), **options), expected)
    result = stepwise(X if lazy else chunked, y, **(options | lazy))
    assert_same(result, expected)
    pvalue = xpreg.stepwise(chunked, y, **options).pvalue
    assert_allclose(compute(pvalue), expected.pvalue, rtol=1e-7)


def _arrays(options):
    return [(name, x) for name, x in options.items() if isinstance(x, np.ndarray)]


@pytest.mark.parametrize("rows", [-1, 10])
def test_missing_rows_are_dropped_unless_only_an_excluded_column_has_the_gap(rows):
    X, y = regression(4, n=60)
    y = y + np.random.default_rng(4).standard_normal((20, 60))
    X[5:25, 7] = X[40, 3] = np.nan
    y[1, :10] = y[2, 50] = np.nan  # Whole chunks go, and the last block of y has no gap.
    exclude = (np.arange(8) == 7) & (np.arange(2) == 0)[:, None, None]
    result = stepwise(
        da.from_array(X, (rows, 4)), da.from_array(y, (8, rows)), missing="drop", exclude=exclude
    )
    for i, j in np.ndindex(2, 20):
        keep = ~np.isnan(y[j]) & ~np.isnan(X[:, : 7 + i]).any(axis=1)
        assert_same(result[i, j], xpreg.stepwise(X[keep], y[j, keep], exclude=exclude[i, 0]))
        assert result.n_dropped[i, j] == 60 - keep.sum()


@pytest.mark.parametrize("declared", [True, False])
def test_masked_cells_are_missing(declared):
    X, y = regression(5, n=60)
    X = np.ma.masked_greater(np.round(10 * X).astype(int), 55)
    assert 0 < X.mask.any(axis=1).sum() < 30
    lazy = da.from_array(X, (20, 3), asarray=False, meta=X if declared else X.data)
    assert_same(stepwise(lazy, y, missing="drop"), xpreg.stepwise(X, y, missing="drop"))


@pytest.mark.parametrize(("given", "used"), [("float32", "float32"), ("int64", "float64")])
def test_types(given, used):
    X, y = (np.round(10 * x).astype(given) for x in regression(6, (3,), n=60))
    result = stepwise(da.from_array(X, (2, 25, -1)), y)
    assert result.coef.dtype == used
    assert_same(result, xpreg.stepwise(X, y), rtol=1e-3 if used == "float32" else 1e-9)


@pytest.mark.parametrize("chunks", [(2, -1, -1), (4, 4, 5)])
def test_covariances(chunks):
    X, y = regression(7, (6,))
    cov, mean = covariance(X, y)
    lazy = xpreg.stepwise_cov(
        da.from_array(cov, chunks), da.full(6, 40, chunks=3), mean=mean, trace=True
    )
    assert_matches_refit(compute(lazy), X, y)


def test_a_deep_tree_of_rows_is_accurate_under_a_large_offset(calls):
    X, y = regression(8, n=700, p=5)
    X = np.round(X * 1024) / 1024  # So that the offset is added exactly.
    lazy = xpreg.stepwise(da.from_array(X + 1e8, (10, -1)), y)
    result, expected = compute(lazy), xpreg.stepwise(X, y)
    assert_array_equal(result.selected, expected.selected)
    assert_allclose(result.coef, expected.coef, rtol=1e-6)
    assert len(calls["summarise"]) == 70
    assert max(map(len, lazy.coef.dask.get_all_dependencies().values())) <= 8


def test_rows_are_never_all_in_memory():
    X = da.random.default_rng(9).standard_normal((400_000, 10), chunks=(10_000, 5))
    lazy = xpreg.stepwise(X, 2 * X[:, 3] + X[:, 9], exclude=9, enter=30, kernel="portable")
    tracemalloc.start()
    try:
        result = compute(lazy)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.terms == ("x3",)
    assert_allclose(result.coef[3], 2, atol=0.01)
    assert peak < X.nbytes / 3


@pytest.mark.parametrize("chunks", [(-1, 1), (50, 1), (1, 1)])
def test_joining_columns_keeps_blocks_within_the_chunk_size(chunks, calls):
    X, y = regression(10, (3,), n=100, p=4)
    with dask.config.set({"array.chunk-size": 1000}):
        result = stepwise(da.from_array(X, (1, *chunks)), y)
    blocks = [args[0]["X"] for args in calls["summarise"]]
    assert sum(block.size for block in blocks) == X.size
    assert all(block.nbytes <= 1000 and block.shape[1] >= 4 for block in blocks)
    assert_same(result, xpreg.stepwise(X, y))


def test_many_responses_share_one_gram_matrix(calls):
    X, y = regression(11, n=60)
    y = y + np.random.default_rng(11).standard_normal((24, 60))
    lazy = xpreg.moments(da.from_array(X, (30, -1)), da.from_array(y, (1, -1)))
    assert lazy._xx.shape == (1, 8, 8)
    result = compute(lazy.stepwise(trace=True))
    assert [args[0]["y"].shape for args in calls["summarise"]] == [(8, 30)] * 6
    assert {args[0].arrays["xx"].shape for args in calls["select"]} == {(1, 8, 8)}
    assert_matches_refit(result, X, y)


def test_a_wide_design_forms_no_square_matrix():
    rng = np.random.default_rng(12)
    X = rng.standard_normal((40, 5000))
    y = 5 * X[:, 4321] + rng.standard_normal(40)
    options = {"enter": 40, "max_features": 5}
    lazy = xpreg.stepwise(da.from_array(X, (10, 1000)), da.from_array(y, 10), **options)
    tracemalloc.start()
    try:
        result = compute(lazy)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 5000**2  # An eighth of the matrix.
    assert result.terms == ("x4321",)
    assert_same(result, xpreg.stepwise(X, y, **options))


def test_a_result_beyond_any_memory_is_cut_into_blocks_that_fit():
    X = da.random.default_rng(13).standard_normal((100, 1, 20, 3), chunks=(50, 1, -1, -1))
    y = da.random.default_rng(14).standard_normal((10**8, 20), chunks=(10**7, -1))
    with dask.config.set({"array.chunk-size": "4 GB"}):
        coef = xpreg.stepwise(X, y, kernel="portable").coef
    assert coef.shape == (100, 10**8, 3)
    assert np.prod(coef.chunksize) * coef.itemsize <= 4e9


@pytest.mark.parametrize(("batch", "n"), [((0,), 40), ((2, 0), 40), ((2,), 0), ((2,), 1)])
def test_empty_axes(batch, n):
    X, y = regression(14, batch, n=n, p=2)
    result = stepwise(da.from_array(X, 1), y)
    assert result.coef.shape == (*batch, 2)
    assert (result.status == Status.TOO_FEW_ROWS).all()


@pytest.mark.parametrize("rows", [-1, 20])
def test_the_search_runs_once_for_all_that_is_computed_together(rows, calls):
    X, y = regression(15, (6,), n=60)
    lazy = xpreg.stepwise(da.from_array(X, (2, rows, -1)), y, trace=True)
    predictions = lazy.predict(da.from_array(X, (2, 10, -1)))
    for wanted in ([lazy], [lazy.coef, lazy.aic, lazy.pvalue, lazy.path.rss], [predictions]):
        compute(*wanted)
        assert len(calls["select"]) == 3
        assert len(calls["summarise"]) == (9 if rows == 20 else 0)
        for seen in calls.values():
            seen.clear()


def test_reports_compute_the_result_once(calls):
    X, y = regression(32)
    lazy = xpreg.stepwise(da.from_array(X), y, trace=True, kernel="portable")
    with dask.config.set(scheduler="sync"):
        summary = lazy.summary()
    assert len(calls["select"]) == 1
    assert summary == xpreg.stepwise(X, y, trace=True, kernel="portable").summary()


def test_a_table_goes_with_lazy_responses():
    X, y = regression(33, n=60, p=2)
    table = {"dose": X[:, 0], "site": [*"ab" * 15, *"abc" * 10]}
    halves = [{name: x[i] for name, x in table.items()} for i in (np.s_[:30], np.s_[30:])]
    total = sum(map(xpreg.moments, halves, da.from_array(y, 10).reshape(2, 30)))
    expected = xpreg.stepwise(table, y, force="site")
    assert_same(compute(total.stepwise(force="site")), expected)
    assert_same(stepwise(table, da.from_array(y, 10), force="site"), expected)


def test_a_slice_searches_only_its_blocks(calls):
    X, y = regression(16, (6,))
    compute(xpreg.stepwise(da.from_array(X, (2, -1, -1)), y)[3])
    assert len(calls["select"]) == 1


def test_graphs_are_named_by_what_they_compute():
    X, y = regression(17, (2,))
    X = da.from_array(X, (1, 20, -1))
    names = [
        xpreg.stepwise(X, y, kernel="portable", **options).coef.name
        for options in ({}, {}, {"enter": 5}, {"intercept": False}, {"missing": "drop"})
    ]
    assert names[0] == names[1]
    assert len(set(names)) == 4


def test_persist_and_pickle_keep_the_records(calls):
    X, y = regression(18, (6,), n=60)
    summary = xpreg.moments(da.from_array(X, (3, 30, -1)), y)
    lazy = pickle.loads(pickle.dumps(summary.stepwise(trace=True)))
    kept, kept_summary = dask.persist(lazy, summary, scheduler="sync")
    assert isinstance(kept, xpreg.Selection)
    assert isinstance(kept.path.rss, da.Array)
    result, summary = compute(kept, kept_summary)
    assert (len(calls["select"]), len(calls["summarise"])) == (2, 4)
    assert isinstance(summary, xpreg.Moments)
    assert_matches_refit(result, X, y)
    assert_allclose(summary.cov, covariance(X, y)[0])


def test_derived_values_are_lazy_and_quiet():
    X, y = regression(19, (4,))
    y[1] = X[1, :, 2]  # A perfect fit, whose criteria take the logarithm of zero.
    weights = np.ones((4, 40)) * [[1], [1], [0], [1]]
    lazy = xpreg.stepwise(da.from_array(X, (3, 20, -1)), y, weights=weights)
    expected = compute(lazy)
    assert expected.aic[1] == -np.inf
    for name in ("ok", "mse", "adj_r2", "aic", "bic", "pvalue"):
        assert_allclose(compute(getattr(lazy, name)), getattr(expected, name), strict=True)
        assert_allclose(compute(getattr(lazy[0], name)), getattr(expected[0], name))
    assert repr(lazy).startswith("Selection(batch=(4,), p=8, backend='dask'")
    assert repr(lazy[0]).startswith("Selection(batch=(), p=8, backend='dask'")
    assert len(lazy) == len(list(lazy)) == 4


@pytest.mark.parametrize("batch", [(), (4,)])
def test_predict(batch):
    X, y = regression(20, batch)
    options = {"exclude": 7, "force": 1}
    lazy, eager = (
        xpreg.stepwise(da.from_array(X, 20), y, **options),
        xpreg.stepwise(X, y, **options),
    )
    X[..., 0, 7] = X[..., 1, 1] = np.inf
    for new in (X, X.reshape(-1, 8)[:5], X.reshape(-1, 8)[2]):
        expected = eager.predict(new)
        assert_allclose(compute(lazy.predict(new)), expected, strict=True)
        for result in (lazy, eager):
            assert_allclose(compute(result.predict(da.from_array(new, 6))), expected, strict=True)


@pytest.mark.parametrize(
    "index", [1, np.s_[::-1], np.s_[1, 2], np.s_[..., 0], np.s_[:, [2, 0]], np.array([False, True])]
)
def test_indexing(index):
    X, y = regression(21, (2, 3))
    lazy = xpreg.stepwise(da.from_array(X, (1, 2, -1, -1)), y, trace=True)
    assert_same(compute(lazy[index]), xpreg.stepwise(X, y)[index])


def test_indexing_by_a_lazy_mask():
    X, y = regression(22, (5,))
    y[[1, 3]] = 0
    lazy = xpreg.stepwise(da.from_array(X, (2, -1, -1)), y)
    assert_same(compute(lazy[lazy.ok]), xpreg.stepwise(X[::2], y[::2]))


def test_moments_merge_lazily_with_either_library():
    X, y = regression(23, n=90)
    y = y + np.random.default_rng(23).standard_normal((20, 90))
    y[:, :30] = y[0, :30]
    total = sum(
        [
            xpreg.moments(X[:30], y[0, :30]),
            xpreg.moments(da.from_array(X[30:60], (10, 3)), y[:, 30:60]),
            xpreg.moments(X[60:], da.from_array(y[:, 60:], (9, -1))),
        ]
    )
    assert repr(total) == "Moments(batch=(20,), p=8)"
    assert total._xx.shape == (1, 8, 8)
    cov, mean = covariance(np.broadcast_to(X, (20, 90, 8)), y)
    assert_allclose(compute(total.cov), cov)
    assert_allclose(compute(total.mean), mean)
    assert_array_equal(compute(total.n), np.full(20, 90.0), strict=True)
    assert_matches_refit(compute(total.stepwise(trace=True)), X, y)


def test_moments_of_responses_with_and_without_gaps():
    X, y = regression(24, n=60)
    y = y + np.random.default_rng(24).standard_normal((16, 60))
    y[3, 45] = np.nan
    lazy = xpreg.moments(X, da.from_array(y, (8, 20)), missing="drop")
    expected = xpreg.moments(X, y, missing="drop")
    assert_allclose(compute(lazy.cov), expected.cov)
    assert_same(compute(lazy.stepwise()), expected.stepwise())


@pytest.mark.parametrize("how", ["blocks", "rows", "added"])
def test_failures_speak_through_status_alone(how):
    X, y = regression(25, (5,), n=60)
    w = np.ones((5, 60))
    X[0, 50, 2], y[1], w[2, 7], w[3, 1:] = np.inf, 0.1, -100, 0
    lazy = da.from_array(X, (2, 20 if how == "rows" else -1, -1))
    if how == "added":
        halves = np.s_[:, :30], np.s_[:, 30:]
        result = compute(sum(xpreg.moments(lazy[i], y[i], weights=w[i]) for i in halves).stepwise())
    else:
        result = stepwise(lazy, y, weights=w)
    causes = Status.NONFINITE, Status.CONSTANT_RESPONSE, Status.BAD_WEIGHTS, Status.TOO_FEW_ROWS
    assert result.status.tolist() == [*causes, Status.OK]
    assert np.isnan(result.coef[:4]).all()
    assert_same(result[4], xpreg.stepwise(X[4], y[4]))
    assert stepwise(lazy[0], y[0]).status == Status.NONFINITE


@pytest.mark.parametrize(("threads", "used"), [(None, 1), (3, 3)])
def test_a_block_takes_one_thread_unless_told(threads, used, calls):
    X, y = regression(26, (8,))
    lazy = xpreg.stepwise(da.from_array(X, (2, -1, -1)), y, threads=threads)
    result = compute(lazy, scheduler="threads")
    assert [args[2].threads for args in calls["select"]] == [used] * 4
    assert_same(result, xpreg.stepwise(X, y))


def test_unknown_chunk_sizes_are_refused():
    X, y = (da.from_array(x, 20) for x in regression(27))
    for name, call in {
        "X": lambda: xpreg.stepwise(X[y > 0], y[y > 0]),
        "y": lambda: xpreg.moments(X, y[y > 0]),
        "cov": lambda: xpreg.stepwise_cov(X[y > 0], 40),
        "enter": lambda: xpreg.stepwise(X, y, enter=y[y > 0]),
        "force": lambda: xpreg.stepwise(X, y, force=X[y > 0] > 0),
    }.items():
        with pytest.raises(ValueError, match=rf"unknown chunk sizes.*{name}\.compute_chunk_sizes"):
            call()


def test_what_cannot_work_is_refused():
    from scipy.sparse import csr_array

    X, y = (da.from_array(x, 20) for x in regression(28))
    with pytest.raises(TypeError, match="csr_array blocks, but only NumPy"):
        xpreg.stepwise(X.map_blocks(csr_array), y)
    with pytest.raises(ValueError, match="backend='jax' cannot take Dask arrays"):
        xpreg.stepwise(X, y, backend="jax")
    with pytest.raises(ValueError, match="ProgressBar"):
        xpreg.stepwise(X, y, progress=True)
    lazy = xpreg.stepwise(X, y, criterion="p", enter=da.from_array(np.array([0.05, 4.0])))
    with pytest.raises(ValueError, match="enter must lie between 0 and 1, but it holds 4"):
        compute(lazy)


def test_a_dask_frame_is_not_computed_unasked():
    frames = pytest.importorskip("dask.dataframe", exc_type=ImportError)
    X, y = regression(34)
    with pytest.raises(TypeError, match=r"X\.to_dask_array\(lengths=True\)"):
        xpreg.stepwise(frames.from_array(X), y)


def test_a_worker_without_the_compiled_kernel_says_so(monkeypatch):
    pytest.importorskip("numba")
    X, y = regression(29)
    lazy = xpreg.stepwise(da.from_array(X), y, kernel="compiled")
    monkeypatch.setattr(probe, "numba_failure", lambda: "numba is not installed")
    with pytest.raises(RuntimeError, match=r"worker cannot run.*numba is not installed"):
        compute(lazy)


@pytest.fixture(scope="module")
def client():
    """Two worker processes on the loopback interface."""
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # Its health routes need a port.
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        assert len(set(client.run(os.getpid).values()) - {os.getpid()}) == 2
        yield client


def test_on_a_cluster(client):
    X, y = regression(30, (6,), n=60)
    for chunks in CHUNKINGS["batch"], CHUNKINGS["all"]:
        lazy = xpreg.stepwise(da.from_array(X, chunks), y, trace=True, kernel="portable")
        (kept,) = dask.persist(lazy, scheduler=client)
        result, pvalue = compute(kept, kept.pvalue, scheduler=client)
        assert_matches_refit(result, X, y)
        assert_allclose(pvalue, result.pvalue)


def test_a_worker_lost_midway(client, tmp_path):
    def read(block):
        """The first worker to reach its third block dies, and what it had computed is lost."""
        with open(tmp_path / f"{os.getpid()}.reads", "a") as tally:
            tally.write(".")
            third = tally.tell() == 3
        if third:
            try:
                (tmp_path / "lost").touch(exist_ok=False)
            except FileExistsError:
                return block
            os._exit(1)
        return block

    X, y = regression(31, (6,), n=120)
    lazy = da.from_array(X, (2, 30, -1)).map_blocks(read, meta=X)
    search = xpreg.stepwise(lazy, y, trace=True, kernel="portable")
    # The new worker inherits Dask's settings, and the scheduler that refuses cannot be pickled.
    with dask.config.set(scheduler="sync"):
        result = compute(search, scheduler=client)
        client.wait_for_workers(2, timeout=120)  # Closing the cluster in mid-restart can hang.
    assert (tmp_path / "lost").exists()
    assert sum(len(tally.read_text()) for tally in tmp_path.glob("*.reads")) > 12
    assert_matches_refit(result, X, y)
