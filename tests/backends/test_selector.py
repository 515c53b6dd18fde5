"""The choice of a kernel. The cache is a fake one, so nothing is compiled or timed."""

import time
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest

import xpreg
from xpreg._api.arguments.columns import Columns
from xpreg._api.arguments.options import parse
from xpreg._backends import probe, selector
from xpreg._backends.request import Request
from xpreg._kernels.catalogue import KERNELS
from xpreg._kernels.numba import cache
from xpreg._kernels.problem.work import Work, usual_sweeps

ADVICE = "xpreg would be several times faster here, after `python -m xpreg compile`"


@pytest.fixture(autouse=True)
def state(monkeypatch):
    """An empty cache and a fresh process."""
    state = {"cached": False, "loaded": False, "installed": True}
    monkeypatch.setattr(cache, "is_cached", lambda *_: state["cached"] or state["loaded"])
    monkeypatch.setattr(cache, "is_loaded", lambda *_: state["loaded"])
    monkeypatch.setattr(cache, "load", lambda *_: pytest.fail("the choice loaded a kernel"))
    monkeypatch.setattr(probe, "is_imported", lambda _: False)
    monkeypatch.setattr(probe, "is_installed", lambda _: state["installed"])
    monkeypatch.setattr(selector._Missed, "seconds", defaultdict(float))
    monkeypatch.setattr(selector._Missed, "advised", False)
    return state


def work(problems, p=50, **options):
    rule, arrays, _ = parse(options, Columns(p), dtype="float64", source="cov")
    return Work(rule, problems, selector.needs(arrays, rule), usual_sweeps(rule, False))


def choice(work, library="numpy", obstacle=None, kernel="auto", **how):
    return selector.choose(
        work, Request(kernel=kernel, threads=1), library, lambda: obstacle, **how
    )


def test_with_an_empty_cache_small_work_is_portable_and_silent(caplog):
    assert choice(work(1000)).family == "portable"
    assert choice(work(1000), repeated=True).family == "portable"
    assert not caplog.messages


def test_work_that_repays_compiling_compiles_and_says_so_in_one_line(caplog):
    assert choice(work(10**8)).family == "compiled"
    [line] = caplog.messages
    assert line.startswith("xpreg is compiling a kernel")
    assert "\n" not in line


@pytest.mark.parametrize("options", [{}, {"p": 200}, {"p": 18, "direction": "exhaustive"}], ids=str)
def test_compiling_never_takes_twice_the_portable_time(options):
    batches = [work(4**k, **options) for k in range(15)]
    assert {choice(x).family for x in batches} == {"portable", "compiled"}
    for batch in batches:
        kernel = choice(batch)
        compiling = sum(cache.PARTS[part].compile_seconds for part in kernel.parts)
        portable = choice(batch, kernel="portable").seconds(batch)
        assert compiling + kernel.seconds(batch) <= 2 * portable


def test_the_advice_comes_once_and_only_after_a_large_loss(caplog):
    assert choice(work(10**4)).family == "portable"
    assert not caplog.messages
    assert {choice(work(10**4)).family for _ in range(500)} == {"portable"}
    assert caplog.messages == [ADVICE]


@pytest.mark.parametrize("installed", [False, True])
def test_there_is_no_advice_where_no_compiled_kernel_can_run(installed, state, caplog):
    state["installed"] = installed
    for problems in [10**4] * 500 + [10**8]:
        assert choice(work(problems), obstacle="it cannot").family == "portable"
    assert not caplog.messages


def test_a_cached_kernel_is_loaded_once_calls_have_missed_as_much_as_that_costs(state, caplog):
    state["cached"] = True
    families = [choice(work(1000)).family for _ in range(300)]
    assert families == sorted(families, reverse=True)
    assert (families[0], families[-1]) == ("portable", "compiled")
    assert not caplog.messages


def test_a_loaded_kernel_is_taken_at_once_and_a_cached_one_under_a_trace(state):
    state["cached"] = True
    assert choice(work(100), "jax", repeated=True).family == "compiled"
    state["loaded"] = True
    assert choice(work(100)).family == "compiled"


def test_calls_that_could_never_use_the_kernel_count_for_nothing(state):
    state["cached"] = True
    for _ in range(50):
        choice(work(10**7), "torch")
        choice(work(10**7), kernel="portable")
        choice(work(10**7), "jax", obstacle="with JAX it runs on a CPU only")
    assert choice(work(1000)).family == "portable"


def test_the_choice_reads_no_clock(state):
    state["cached"], batch = True, work(10**6)
    with pytest.MonkeyPatch.context() as patch:
        for clock in ("time", "perf_counter", "monotonic", "process_time"):
            patch.setattr(time, clock, None)
        assert choice(batch).family == "compiled"


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_declines_what_it_does_not_list(name):
    kernel = KERNELS[name]
    options = {"direction": "exhaustive"} if kernel.search == "subsets" else {}
    if "groups" in kernel.supports:
        options["groups"] = [0, 0, 1, 2]
    plain, library = work(1000, 4, **options), "cupy" if kernel.form == "cuda" else "numpy"
    plain = plain._replace(rule=replace(plain.rule, fixed_groups=True))  # A hint, and no need.
    assert kernel in selector.able(plain, library)
    assert kernel not in selector.able(plain._replace(needs=plain.needs | {"new"}), library)


def test_a_field_of_the_rule_is_a_need_and_its_refusal_names_it():
    plain = work(1000)
    sized = plain._replace(needs=selector.needs({}, replace(plain.rule, size=2)))
    for kernel in ("auto", "portable", "compiled"):
        with pytest.raises(ValueError, match="does not take size"):
            choice(sized, kernel=kernel)


def test_work_that_only_a_compiled_kernel_can_do(caplog):
    many = work(1, 30, direction="exhaustive")
    assert choice(many).name == "tree"
    assert "compiling" in caplog.text
    with pytest.raises(ValueError, match=r"at most 24 terms.* cannot run: numba is missing"):
        choice(many, obstacle="numba is missing")
    with pytest.raises(ValueError, match="give a small max_features or size"):
        choice(work(1, 2000, direction="exhaustive"))


@pytest.mark.parametrize("how", ["dask", "jax", pytest.param("jit", marks=pytest.mark.slow)])
def test_the_result_names_the_portable_kernel_that_reads_a_design_in_place(how, state, monkeypatch):
    state["loaded"] = True
    monkeypatch.setattr(probe, "is_imported", lambda _: True)
    pytest.importorskip("numba")
    X = np.random.default_rng(0).standard_normal((400, 1000))
    y = X[:, 3] + np.cos(np.arange(400))

    def search(X, y):
        return xpreg.stepwise(X, y, enter=30, remove=30)

    if how == "dask":
        result = search(pytest.importorskip("dask.array").from_array(X), y)
    else:
        jax = pytest.importorskip("jax")
        result = (jax.jit(search) if how == "jit" else search)(jax.numpy.asarray(X), y)
    assert np.flatnonzero(np.asarray(result.selected)).tolist() == [3]
    assert result.kernel == "portable"
