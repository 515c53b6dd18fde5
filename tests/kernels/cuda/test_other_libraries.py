"""The routes from JAX and PyTorch to the fused kernels, on a GPU or with the CPU passing for one.

In the emulator the libraries are real, and so are `buffer_callback` and DLPack. What a GPU would
add, its stream and the interface of its buffers, follows jaxlib's ffi.cc and `torch.cuda`.
"""

import contextlib
import sys
import threading
from functools import partial
from importlib import import_module
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import emulator
import xpreg
from backends import Library, to_numpy
from datasets import covariance, regression
from emulator import standin
from runners import assert_same
from xpreg import FallbackWarning
from xpreg._backends import probe
from xpreg._kernels.stepwise import cuda

pytestmark = pytest.mark.slow

STREAM = 0x5EED
ONE_AT_A_TIME = threading.Lock()  # The stand-in has one current device for all threads.
X, Y = regression(1, (6,), 40, 7)
COV, MEAN = covariance(X, Y)


class DeviceBuffer:
    """One of XLA's buffers as it is on a GPU, with no way in from NumPy."""

    def __init__(self, buffer):
        view = np.asarray(buffer)
        data = view.ctypes.data, not buffer.writeable
        self.__cuda_array_interface__ = {
            "shape": view.shape,
            "typestr": view.dtype.str,
            "data": data,
            "version": 2,
        }

    def __dlpack_device__(self):
        return 2, 1  # CUDA's second.


@contextlib.contextmanager
def emulated_jax(jax, monkeypatch, fresh=False):
    if jax.default_backend() != "cpu":
        pytest.skip("the emulator needs JAX on a CPU")

    def as_on_a_gpu(callback, shapes):
        def call(context, *buffers):
            with ONE_AT_A_TIME:
                callback(SimpleNamespace(stream=STREAM), *jax.tree.map(DeviceBuffer, buffers))

        return jax.experimental.buffer_callback.buffer_callback(call, shapes)

    with emulator.installed(fresh) as machine:
        monkeypatch.setattr("xpreg._backends.jax.dispatch._GPU", "cpu")
        monkeypatch.setattr("xpreg._backends.jax.dispatch._CUDA", "cpu")
        monkeypatch.setattr(
            import_module("xpreg._backends.cupy.xla"), "buffer_callback", as_on_a_gpu
        )
        yield machine


@pytest.fixture(params=["cuda", "emulated"])
def jax_gpu(request, jax, monkeypatch):
    """The emulator's machine; or None, on a real GPU."""
    if request.param == "emulated":
        with emulated_jax(jax, monkeypatch) as machine:
            yield machine
        return
    Library("cupy")(0.0)
    if jax.default_backend() != "gpu":
        pytest.skip("JAX finds no GPU")
    yield None


def test_jax_under_jit_uses_xla_s_stream_and_memory_and_never_waits(jax, jax_gpu):
    x, y = X.copy(), Y.copy()
    x[1, 3, 2] = np.nan
    y[2] = x[2, :, 0] + 1e-6 * y[2]  # It needs the second search.
    options = {"missing": "drop", "criterion": "p", "force": [4], "trace": True}
    search = jax.jit(partial(xpreg.stepwise, **options)).lower(x, y).compile()
    if jax_gpu:
        vars(jax_gpu).update(vars(standin.Machine(limited=True)))
    result = jax.block_until_ready(search(x, y))
    assert (result.backend, result.kernel) == ("jax", "compiled")
    assert_same(result, xpreg.stepwise(x, y, **options), 1e-6)
    if jax_gpu:
        launches = [(launch.name, launch.device, launch.stream) for launch in jax_gpu.launches]
        assert launches == [("products", 1, STREAM), ("stepwise", 1, STREAM)]
        assert (jax_gpu.peak, jax_gpu.syncs, jax_gpu.stream) == (0, 0, 0)


def test_jax_under_vmap_and_grad_launches_once(jax, jax_gpu):
    def loss(cov):
        return xpreg.stepwise_cov(cov, 40).rss

    step = jax.jit(jax.vmap(jax.value_and_grad(loss))).lower(COV).compile()
    if jax_gpu:
        jax_gpu.launches.clear()
    rss, gradient = jax.block_until_ready(step(COV))
    assert not jax_gpu or len(jax_gpu.launches) == 1
    right = xpreg.stepwise_cov(COV, 40)
    residual = np.c_[-right.coef, np.ones(len(COV))]
    assert_allclose(rss, right.rss)
    assert_allclose(gradient, 39 * residual[:, :, None] * residual[:, None, :], atol=1e-9)


def test_jax_inside_shard_map(jax, jax_gpu):
    def coef(cov):
        return xpreg.stepwise_cov(cov, 40, kernel="compiled").coef

    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), ["batch"])
    split = jax.sharding.PartitionSpec("batch")
    found = jax.jit(jax.shard_map(coef, mesh=mesh, in_specs=split, out_specs=split))(COV)
    assert_allclose(found, xpreg.stepwise_cov(COV, 40).coef)


def test_jax_without_x64_on_tall_data_in_launches_that_pause(jax, jax_gpu, monkeypatch):
    monkeypatch.setattr(cuda, "GPU_LAUNCH_TICKS", 30)
    x, y = (a.astype(np.float32) for a in regression(2, (2,), 2500, 5))
    with jax.enable_x64(False):
        result = xpreg.stepwise(jax.numpy.asarray(x), y, criterion="aicc", kernel="compiled")
    assert_same(result, xpreg.stepwise(x, y, criterion="aicc"), 1e-3)
    assert not jax_gpu or [x.name for x in jax_gpu.launches[-2:]] == ["stepwise"] * 2
    assert not jax_gpu or jax_gpu.launches_of("merge")


def test_a_jax_program_has_the_fused_kernels_for_cuda_alone(jax, monkeypatch):
    with emulated_jax(jax, monkeypatch):
        assert import_module("xpreg._backends.jax.dispatch").failure_on_gpu() is None
        xpreg.stepwise_cov(jax.numpy.asarray(COV[:0]), 40)  # The self-check, in float64.
        monkeypatch.setattr("xpreg._backends.jax.dispatch._CUDA", "cuda")
        traced = jax.jit(partial(xpreg.stepwise_cov, n=41)).trace(COV[:2])
        cuda_text, cpu_text = (
            traced.lower(lowering_platforms=(name,)).as_text() for name in ("cuda", "cpu")
        )
    assert "xla_buffer_python_gpu_callback" in cuda_text
    assert "stablehlo.while" not in cuda_text
    assert "callback" not in cpu_text
    assert "stablehlo.while" in cpu_text


def test_a_bad_route_from_jax_warns_once_and_gives_way(jax, monkeypatch):
    def kernel(**options):
        return jax.eval_shape(partial(xpreg.stepwise, **options), X, Y).kernel

    with emulated_jax(jax, monkeypatch, fresh=True):
        monkeypatch.delattr(standin.Stream, "from_external")
        with pytest.warns(FallbackWarning, match="since the route from JAX fails to run") as caught:
            assert kernel() == kernel() == "portable"
        assert len(caught) == 1
        with pytest.raises(ValueError, match="cannot run: the route from JAX"):
            kernel(kernel="compiled")
        monkeypatch.setattr(probe, "import_failure", lambda *_: "cupy is not installed")
        assert kernel() == "portable"
        with pytest.raises(ValueError, match="on a GPU it needs CuPy, and cupy is not installed"):
            kernel(kernel="compiled")


@contextlib.contextmanager
def emulated_torch(monkeypatch, fresh=False):
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    imitated = {
        "device": lambda device: contextlib.nullcontext(),
        "current_device": lambda: 1,
        "current_stream": lambda: SimpleNamespace(cuda_stream=STREAM),
    }
    for name, function in imitated.items():
        monkeypatch.setattr(torch.cuda, name, function)
    monkeypatch.setattr("xpreg._backends.dispatch._is_cuda_tensor", torch.is_tensor)
    with emulator.installed(fresh) as machine:
        yield torch, machine


@pytest.fixture(params=["cuda", "emulated"])
def torch_gpu(request, monkeypatch):
    """A function that makes CUDA tensors; and the emulator's machine, or None."""
    if request.param == "emulated":
        with emulated_torch(monkeypatch) as (torch, machine):
            yield torch.tensor, machine
        return
    Library("cupy")(0.0)
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    if not torch.cuda.is_available():
        pytest.skip("PyTorch finds no GPU")
    with torch.cuda.stream(torch.cuda.Stream()):
        yield partial(torch.tensor, device="cuda"), None


def test_tensors_are_searched_in_place_on_pytorch_s_device_and_stream(torch_gpu):
    tensor, gpu = torch_gpu
    x, y = tensor(X).mT.contiguous().mT, tensor(Y)
    xpreg.stepwise(x, y)  # The self-checks.
    if gpu:
        vars(gpu).update(vars(standin.Machine()))
    result = xpreg.stepwise(x, y, exclude=tensor(np.arange(7) == 2), trace=True)
    assert (result.backend, result.kernel) == ("torch", "compiled")
    assert (type(result.coef), result.coef.device) == (type(x), x.device)
    assert_same(result, xpreg.stepwise(X, Y, exclude=[2]))
    if gpu:
        launches = [(launch.name, launch.device, launch.stream) for launch in gpu.launches]
        assert launches == [("products", 1, STREAM), ("stepwise", 1, STREAM)]
        assert max(gpu.uploaded, gpu.downloaded) < 100
    assert xpreg.stepwise(x, y, kernel="portable").kernel == "portable"


def test_tensors_that_dlpack_would_refuse_or_misread(torch_gpu):
    tensor, torch = torch_gpu[0], sys.modules["torch"]
    x, y = tensor(X, requires_grad=True).bfloat16(), tensor(Y).float()
    with torch.no_grad():
        result = xpreg.stepwise(x, torch.complex(y, -y).conj().imag, kernel="compiled")
    assert_same(result, xpreg.stepwise(to_numpy(x), to_numpy(y)), 1e-3)


def test_a_bad_route_from_pytorch_warns_once_and_gives_way(monkeypatch):
    with emulated_torch(monkeypatch, fresh=True) as (torch, _):
        monkeypatch.setattr(
            sys.modules["cupy"], "from_dlpack", lambda x: standin.from_dlpack(x * 2)
        )
        with pytest.warns(FallbackWarning, match="route from PyTorch fails") as caught:
            results = [xpreg.stepwise(torch.tensor(X), torch.tensor(Y)) for _ in range(2)]
        assert (len(caught), results[1].kernel) == (1, "portable")
        assert_same(results[1], xpreg.stepwise(X, Y))
        monkeypatch.setattr(probe, "import_failure", lambda *_: "cupy is not installed")
        assert xpreg.stepwise(torch.tensor(X), torch.tensor(Y)).kernel == "portable"
