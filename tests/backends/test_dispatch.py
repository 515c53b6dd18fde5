"""Where a search runs, what happens when it cannot run there, and where its result ends up."""

import os
import subprocess
import sys
from importlib import import_module

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import emulator
import xpreg
from backends import LIBRARIES, Library, to_numpy
from datasets import covariance, regression
from emulator import native, standin
from runners import assert_same
from xpreg import FallbackWarning, SelectionWarning
from xpreg._backends import placement, survey
from xpreg._backends.blocks import layout
from xpreg._kernels.stepwise import cuda, eager
from xpreg._kernels.sums import weightings

N, P = 30, 6
X, Y = regression(1, (64,), N, P)
COV, MEAN = covariance(X, Y)


@pytest.fixture(scope="module")
def expected():
    return xpreg.stepwise(X, Y, kernel="portable")


@pytest.fixture
def gpu():
    """An emulated GPU, on which the fused kernel has been checked."""
    with emulator.installed() as machine:
        assert import_module("xpreg._backends.cupy.trust").search_failure("float64") is None
        assert import_module("xpreg._backends.cupy.trust").sums_failure() is None
        vars(machine).update(vars(standin.Machine()))
        yield machine


@pytest.fixture
def new_gpu():
    with emulator.installed(fresh=True) as machine:
        yield machine


def python(code, **environment):
    command = [sys.executable, "-W", "error", *(["-c", code] if code else ["-m", "xpreg"])]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def hide(monkeypatch, *modules):
    for module in modules:
        monkeypatch.setitem(sys.modules, module, None)


# Following the input, and backend=


@pytest.mark.parametrize("backend", [None, "auto", "numpy"])
@pytest.mark.parametrize("library", LIBRARIES)
def test_the_result_is_in_the_library_and_on_the_device_of_the_input(library, backend, expected):
    cov = Library(library)(COV)
    result = xpreg.stepwise_cov(cov, N, mean=MEAN, backend=backend, trace=True)
    home = "array_api_strict" if library == "strict" else library
    assert result.backend == ("numpy" if backend == "numpy" else home)
    for x in (result.coef, result.status, result.path.rss):
        assert (type(x), x.device) == (type(cov), cov.device)
    assert_same(result, expected)


@pytest.mark.parametrize("library", ["numpy", "strict", "torch", "jax"])
def test_any_input_may_be_sent_to_a_gpu(gpu, library, expected):
    x, y = Library(library)(X), Library(library)(Y)
    result = xpreg.stepwise(x, y, backend="cupy")
    assert (result.backend, result.kernel) == ("cupy", "compiled")
    assert (type(result.coef), result.coef.device) == (type(x), x.device)
    assert_same(result, expected)


def test_input_on_a_gpu_may_be_sent_to_the_cpu(gpu, expected):
    with standin.Device(1):
        cov = standin.asarray(COV)
    result = xpreg.stepwise_cov(cov, N, mean=MEAN, backend="numpy")
    assert (result.backend, result.coef.device.id, gpu.launches) == ("numpy", 1, [])
    assert_same(result, expected)


def test_an_empty_batch_may_be_sent_to_a_gpu(gpu):
    result = xpreg.stepwise_cov(COV[:0], N, backend="cupy")
    assert (type(result.coef), result.coef.shape) == (np.ndarray, (0, P))


def test_jax_never_narrows_float64(jax, expected):
    wide = jax.device_put(COV, jax.devices()[-1])
    with jax.enable_x64(False):
        sent = xpreg.stepwise_cov(COV, N, mean=MEAN, backend="jax", kernel="portable")
        fetched = xpreg.stepwise_cov(wide, N, mean=MEAN, backend="numpy")
        assert not jax.config.jax_enable_x64
    assert (sent.backend, type(sent.coef)) == ("jax", np.ndarray)
    assert fetched.coef.devices() == wide.devices()
    assert_same(sent, expected, rtol=1e-11)
    assert_same(fetched, expected, rtol=1e-11)


@pytest.mark.slow
def test_a_nan_in_one_problem_spoils_no_derivative_of_another_s_moments(jax):
    y = Y[:2].copy()
    y[1, 3] = np.nan

    def gradient(count):
        return jax.grad(lambda W: xpreg.moments(X[:count] @ W, y[:count]).cov[0].sum())(np.eye(P))

    assert np.isfinite(gradient(1)).all()
    assert_allclose(gradient(2), gradient(1))


@pytest.mark.slow
def test_many_responses_with_gaps_share_their_sums_in_xla_inside_shard_map(jax, monkeypatch):
    shared, products = [], weightings.weighted_products
    monkeypatch.setattr(
        weightings, "weighted_products", lambda *a, **k: shared.append(1) or products(*a, **k)
    )
    y = np.where(np.random.default_rng(0).random((128, N)) < 0.05, np.nan, np.tile(Y, (2, 1)))

    def rss(y):
        return xpreg.stepwise(X[0], y, missing="drop", kernel="portable").rss

    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), ["batch"])
    split = jax.sharding.PartitionSpec("batch")
    found = jax.jit(jax.shard_map(rss, mesh=mesh, in_specs=split, out_specs=split))(y)
    assert shared
    assert_allclose(found, rss(y))


def test_traced_arrays_stay_with_jax(jax):
    def on(backend):
        return jax.eval_shape(lambda cov: xpreg.stepwise_cov(cov, N, backend=backend), COV)

    assert on("auto").backend == "jax"
    with pytest.raises(ValueError, match="backend='numpy' cannot take traced"):
        on("numpy")


# Backends that are not there


@pytest.mark.parametrize("backend", ["cupy", "jax"])
def test_a_missing_backend_falls_back_with_one_warning(monkeypatch, backend, expected):
    hide(monkeypatch, backend)
    with pytest.warns(
        FallbackWarning, match=f"CPU runs instead: {backend} is not install"
    ) as caught:
        result = xpreg.stepwise(X, Y, backend=backend)
    assert [warning.filename for warning in caught] == [__file__]
    assert result.backend == "numpy"
    assert_same(result, expected)


def test_the_real_cupy_without_a_driver(monkeypatch, expected):
    if pytest.importorskip("cupy", reason="CuPy is not installed").is_available():
        pytest.skip("there is a GPU")
    with pytest.warns(FallbackWarning, match="CuPy finds no GPU: cudaError") as caught:
        result = xpreg.stepwise(X, Y, backend="cupy")
    assert (len(caught), result.backend) == (1, "numpy")
    assert_same(result, expected)
    assert survey.cupy()[:4] == ("cupy", False, None, ())
    monkeypatch.setattr(placement, "_cpu_seconds", lambda *args: 1e3)
    hide(monkeypatch, "jax_plugins")
    assert xpreg.stepwise(X, Y, backend="auto").backend == "numpy"


def test_a_gpu_without_cuda_s_libraries_is_unusable(gpu, monkeypatch):
    def no_cublas(*args):
        raise ImportError("libcublas.so.13: cannot open shared object file")

    monkeypatch.setattr(standin.ndarray, "__matmul__", no_cublas)
    with pytest.warns(FallbackWarning, match="cannot compute on its GPU: ImportError: libcublas"):
        assert xpreg.stepwise(X, Y, backend="cupy").backend == "numpy"


def test_backends_gives_devices_kernels_and_reasons(gpu, monkeypatch):
    hide(monkeypatch, "jax", "numba")
    found = xpreg.backends()
    assert found["cupy"] == ("cupy", True, "gpu (emulated)", ("portable", "compiled"), None)
    numpy, jax, cupy = repr(found).splitlines()
    assert "kernels: portable; numba is not installed" in numpy
    assert jax.startswith("jax    unusable; jax is not installed")
    assert cupy == "cupy   gpu (emulated); kernels: portable, compiled"


def test_the_command_line_shows_each_backend():
    lines = python(None, CUDA_VISIBLE_DEVICES="").splitlines()
    assert [line.split()[0] for line in lines] == ["xpreg", "numpy", "jax", "cupy"]
    assert lines[3].startswith(
        ("cupy   unusable; CuPy finds no GPU", "cupy   unusable; cupy is not")
    )


# The choice of kernel


def test_why_the_compiled_kernel_cannot_run(monkeypatch):
    def refused(why, x=X, **options):
        with pytest.raises(ValueError, match=f'kernel="compiled" cannot run: {why}.*kernel="auto"'):
            xpreg.stepwise(x, Y, kernel="compiled", **options)

    refused("there is none for array_api_strict", Library("strict")(X))
    hide(monkeypatch, "numba")
    refused("numba is not installed")


@pytest.mark.parametrize("why", ["groups", "wide"])
def test_what_the_fused_kernel_lacks_stays_on_the_gpu(gpu, monkeypatch, why):
    options = {"groups": [0, 0, 1, 2, 3, 4]} if why == "groups" else {}
    monkeypatch.setattr(layout, "is_wide", lambda *args: why == "wide")
    x, y = standin.asarray(X[0]), standin.asarray(Y[:3])
    result = xpreg.stepwise(x, y, **options)
    assert (result.backend, result.kernel, gpu.launches_of("stepwise")) == ("cupy", "portable", [])
    assert_same(result, xpreg.stepwise(X[0], Y[:3], **options))
    with pytest.raises(ValueError, match=f"cannot run: .*{why}"):
        xpreg.stepwise(x, y, kernel="compiled", **options)


def test_a_lone_problem_on_a_gpu_takes_the_fused_kernel(new_gpu):
    assert xpreg.stepwise_cov(standin.asarray(COV[0]), N).kernel == "compiled"


# The self-check


def test_the_self_check_runs_once_for_each_device_and_type(new_gpu):
    def launches(device, dtype):
        new_gpu.launches.clear()
        with standin.Device(device):
            cov = standin.asarray(COV, dtype)
        xpreg.stepwise_cov(cov, N)
        assert {launch[0] for launch in new_gpu.launches} == {device}
        return len(new_gpu.launches)

    for case in [(0, "float64"), (1, "float64"), (0, "float32")]:
        assert launches(*case) > launches(*case) == 1


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("using int64", "usin int64", "fails to compile: CompileError"),
        ("warp < size / WARP", "warp < 1", "fails its self-check: its selected differs"),
        ("__any_sync(lanes, x)", "__any_sync(~lanes, x)", "fails to run: RuntimeError"),
    ],
)
def test_a_bad_kernel_warns_once_and_gives_way(
    new_gpu, monkeypatch, expected, right, wrong, message
):
    source = cuda.source("float64")
    monkeypatch.setattr(cuda, "source", lambda dtype, near: source.replace(right, wrong))
    monkeypatch.setitem(native.FLAGS, "plain", "-O0")
    cov = standin.asarray(COV)
    with pytest.warns(FallbackWarning, match=f"portable kernel runs on GPU 0.*{message}") as caught:
        first = xpreg.stepwise_cov(cov, N, mean=MEAN)
    assert len(caught) == 1
    for result in (first, xpreg.stepwise_cov(cov, N, mean=MEAN)):
        assert (result.backend, result.kernel) == ("cupy", "portable")
        assert_same(result, expected)
    with pytest.raises(ValueError, match=f"cannot run: the fused kernel {message}"):
        xpreg.stepwise_cov(cov, N, kernel="compiled")
    assert survey.cupy().kernels == ("portable",)
    assert message in survey.cupy().reason


def test_a_self_check_that_runs_out_of_memory_is_tried_again(new_gpu, expected):
    new_gpu.limited, new_gpu.memory = True, 1000
    with pytest.warns(FallbackWarning, match="out of memory"):
        assert_same(xpreg.stepwise(X, Y, backend="cupy"), expected)
    new_gpu.memory = 2**30
    assert xpreg.stepwise(X, Y, backend="cupy").kernel == "compiled"


# Streaming, and running out of memory


@pytest.mark.parametrize("kernel", ["portable", "compiled"])
@pytest.mark.parametrize("shared", [False, True])
def test_host_arrays_larger_than_the_device_stream_through(gpu, kernel, shared):
    x, y = regression(2, (3, 150), 100, P)
    x, enter = x[0, 0] if shared else x, np.linspace(1, 9, 150)
    gpu.limited, gpu.memory = True, x.nbytes + y.nbytes - 1
    result = xpreg.stepwise(x, y, enter=enter, backend="cupy", kernel=kernel)
    assert (result.backend, result.kernel) == ("cupy", kernel)
    assert gpu.uploaded > gpu.memory
    assert_same(result, xpreg.stepwise(x, y, enter=enter))


@pytest.mark.parametrize("dtype", ["i1", "?", ">i2"])
def test_narrow_rows_cross_the_bus_as_they_are(gpu, dtype):
    x = (X > 0).astype(dtype)
    assert_same(xpreg.stepwise(x, Y, backend="cupy"), xpreg.stepwise(x, Y))
    assert gpu.uploaded < x.nbytes + Y.nbytes + 100


@pytest.fixture
def inject(gpu, monkeypatch):
    """Make the fused kernel raise when ``fails(sizes of the launches so far, size)`` says so."""

    def inject(fails, error=None):
        done, solve = [], cuda.solve

        def faulty(problems, *args):
            if fails(done, len(problems.yy)):
                raise error or standin.OutOfMemoryError("Out of memory allocating 512 bytes")
            done.append(len(problems.yy))
            solve(problems, *args)

        monkeypatch.setattr(cuda, "solve", faulty)
        return done

    return inject


@pytest.mark.parametrize("put", [np.asarray, standin.asarray], ids=["host", "device"])
@pytest.mark.parametrize("design", [X, X[0]], ids=["stacked", "shared"])
def test_a_chunk_that_runs_out_of_memory_is_halved(inject, put, design):
    done = inject(lambda done, size: size > 20)
    result = xpreg.stepwise(put(design), put(Y), backend="cupy", trace=True)
    assert (done, result.backend, type(result.coef)) == ([16] * 4, "cupy", type(put(Y)))
    right = xpreg.stepwise(design, Y, trace=True)
    assert_same(result, right)
    assert_array_equal(to_numpy(result.path.variable), right.path.variable)


@pytest.mark.parametrize("put", [np.asarray, standin.asarray], ids=["host", "device"])
def test_the_cpu_finishes_what_the_gpu_cannot(inject, monkeypatch, put, expected):
    from xpreg._backends import streaming

    done, on_cpu, on_numpy = (
        inject(lambda done, size: size > 16 or len(done) == 3),
        [],
        streaming.on_numpy,
    )
    monkeypatch.setattr(
        streaming,
        "on_numpy",
        lambda grid, *args: on_cpu.append(len(grid["y"])) or on_numpy(grid, *args),
    )
    with pytest.warns(
        FallbackWarning, match="remaining 16 of 64 problems: Out of memory"
    ) as caught:
        result = xpreg.stepwise(put(X), put(Y), backend="cupy")
    assert (len(caught), sum(done), sum(on_cpu)) == (1, 48, 16)
    assert (result.backend, type(result.coef)) == ("numpy", type(put(Y)))
    assert_same(result, expected)


def test_the_gpu_is_given_up_before_its_chunks_are_tiny(inject):
    done = inject(lambda done, size: size > 2)
    with pytest.warns(FallbackWarning, match="chunk of 8, so the CPU does the remaining 2,048 of"):
        xpreg.stepwise_cov(COV[0], np.arange(20, 2068), backend="cupy")
    assert not done


def test_failures_and_gaps_are_reported_once_across_chunks(inject):
    inject(lambda done, size: size > 8)
    y = Y.copy()
    y[[20, 50]], y[7, 3] = 1, np.nan
    with pytest.warns(SelectionWarning, match="2 of 64 .* first at index 20") as caught:
        result = xpreg.stepwise(X[0], y, missing="drop", backend="cupy")
    assert len(caught) == 1
    assert_array_equal(result.n_dropped, np.arange(64) == 7)


@pytest.mark.parametrize("put", [np.asarray, standin.asarray], ids=["host", "device"])
@pytest.mark.parametrize(
    "error", [RuntimeError("cudaErrorIllegalAddress"), MemoryError("host"), KeyboardInterrupt()]
)
def test_other_errors_are_not_swallowed(inject, put, error):
    tries = []
    inject(lambda done, size: tries.append(size) or True, error)
    with pytest.raises(type(error)) as caught:
        xpreg.stepwise(put(X), put(Y), backend="cupy")
    assert (caught.value, tries) == (error, [64])


def test_the_real_cupy_s_errors_are_told_apart():
    cupy = pytest.importorskip("cupy", reason="CuPy is not installed")
    is_out_of_memory = import_module("xpreg._backends.cupy.memory").is_out_of_memory
    assert is_out_of_memory(cupy.cuda.memory.OutOfMemoryError(512, 0))
    assert is_out_of_memory(cupy.cuda.runtime.CUDARuntimeError(2))
    assert not is_out_of_memory(cupy.cuda.runtime.CUDARuntimeError(700))


def test_a_foreign_pool_that_holds_the_whole_device_does_not_split_the_work(gpu):
    def launches():
        gpu.launches.clear()
        xpreg.stepwise(X, Y, backend="cupy")
        return len(gpu.launches_of("stepwise"))

    gpu.used = gpu.memory - X.nbytes
    assert launches() > 5
    gpu.allocator = lambda size: None
    assert launches() == 1


@pytest.mark.parametrize(
    "error",
    [
        MemoryError("std::bad_alloc: out_of_memory: CUDA error at: cuda_memory_resource.hpp"),
        RuntimeError("CUDA out of memory. Tried to allocate 2.00 GiB"),
    ],
    ids=["rmm", "torch"],
)
def test_a_foreign_allocator_that_runs_out_halves_the_chunks(inject, error, expected):
    done = inject(lambda done, size: size > 32, error)
    assert_same(xpreg.stepwise(standin.asarray(X), standin.asarray(Y)), expected)
    assert done == [32, 32]


def test_jax_streams_to_a_gpu_halves_and_falls_back(jax, monkeypatch, expected):
    from xpreg._backends.jax import dispatch, transfer

    done, select = [], dispatch.select

    def faulty(grid, rule, request):
        if len(grid["cov"]) > 16 or len(done) == 2:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        done.append(len(grid["cov"]))
        return select(grid, rule, request)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(transfer, "GPU_BYTES", COV.nbytes + 1000)
    monkeypatch.setattr(dispatch, "select", faulty)
    with pytest.warns(FallbackWarning, match="remaining 32 of 64 problems: RESOURCE_EXHAUSTED"):
        result = xpreg.stepwise_cov(COV, N, mean=MEAN, backend="jax", kernel="portable")
    assert_same(result, expected)
    assert done == [16, 16]


# backend="auto"


def test_auto_imports_no_gpu_library_for_small_work():
    python(
        "import sys, numpy as np, xpreg\n"
        "rng = np.random.default_rng(0)\n"
        "xpreg.stepwise(rng.random((200, 30, 5)), rng.random((200, 30)), backend='auto')\n"
        "assert not {'cupy', 'jax'} & set(sys.modules)"
    )


@pytest.fixture
def placed(monkeypatch):
    """Where "auto" would search 10**5 covariances of order 101, which are never read."""

    class Placed(Exception):
        pass

    def run(backend, *args):
        raise Placed(backend)

    def placed(shared, **options):
        cov = np.eye(101) if shared else np.broadcast_to(np.eye(101), (10**5, 101, 101))
        with pytest.raises(Placed) as caught:
            xpreg.stepwise_cov(cov, np.full(10**5, 500), backend="auto", **options)
        return str(caught.value)

    monkeypatch.setattr("xpreg._backends.dispatch._run", run)
    return placed


def test_auto_takes_a_gpu_only_if_the_work_repays_the_transfer(gpu, placed):
    pytest.importorskip("numba")
    assert placed(shared=False, threads=8) == "numpy"
    assert placed(shared=False, threads=1, direction="backward") == "cupy"
    assert placed(shared=True, threads=1) == "cupy"
    assert placed(shared=True, threads=1024) == "numpy"


def test_auto_keeps_a_tree_of_subsets_from_the_gpu_s_enumeration(gpu, placed):
    pytest.importorskip("numba")
    options = {"direction": "exhaustive", "exclude": list(range(20, 100))}
    assert placed(shared=True, threads=1, **options) == "numpy"


def test_auto_takes_jax_only_on_a_gpu_and_without_cupy(jax, placed, monkeypatch):
    heavy = {"shared": True, "threads": 1, "direction": "backward"}
    hide(monkeypatch, "cupy")
    monkeypatch.setitem(sys.modules, "jax_plugins", jax)
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    assert placed(**heavy) == "numpy"
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert placed(**heavy) == "jax"
    assert placed(**heavy, kernel="compiled") == "numpy"


# Waiting for the device


def test_the_sums_and_the_search_are_a_launch_each_and_only_statuses_leave_the_gpu(gpu):
    x, y = standin.asarray(X), standin.asarray(Y)
    result = xpreg.stepwise(x, y, start="full")
    # One more byte says whether any problem needs the search by QR.
    assert (len(gpu.launches), gpu.syncs, gpu.downloaded) == (2, 2, result.status.nbytes + 1)


@pytest.mark.parametrize("options", [{"enter": 0.01}, {"direction": "backward"}], ids=str)
def test_the_portable_driver_waits_once_in_a_few_steps_and_never_for_a_problem(
    gpu, monkeypatch, options
):
    steps, step = [], eager.step
    monkeypatch.setattr(eager, "step", lambda *args: steps.append(1) or step(*args))
    cov, _ = covariance(*regression(3, (), 200, 40))
    counts = []
    for copies in (1, 500):
        steps.clear()
        gpu.syncs = 0
        xpreg.stepwise_cov(standin.asarray([cov] * copies), 200, kernel="portable", **options)
        assert len(steps) >= 32
        assert gpu.syncs <= len(steps) / 4 + 2
        counts.append(gpu.syncs)
    assert counts[0] == counts[1]


def test_setting_finished_problems_aside_costs_one_more_wait_at_most(gpu, monkeypatch):
    sizes, step = [], eager.step
    monkeypatch.setattr(eager, "step", lambda *args: sizes.append(len(args[0].rss)) or step(*args))
    cov, _ = covariance(*regression(3, (), 200, 40))
    enter = np.geomspace(0.01, 100, 500)
    xpreg.stepwise_cov(standin.asarray(cov), 200, enter=enter, kernel="portable")
    assert len(set(sizes)) > 2
    assert gpu.syncs <= len(sizes) / 4 + len(set(sizes)) + 2
