import os
import re
from importlib.metadata import version
from importlib.util import find_spec

import pytest

pytest.register_assert_rewrite("runners")

from backends import LIBRARIES, Library  # noqa: E402
from runners import RUNNERS  # noqa: E402

os.environ.setdefault("JAX_ENABLE_X64", "1")
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "4")
os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("SCIPY_ARRAY_API", "1")  # scikit-learn's checks ask for it.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The tests run side by side.

# The tests compile hundreds of small programs, which these flags make several times quicker.
XLA_FLAGS = "--xla_backend_optimization_level=0"
if find_spec("jaxlib") and version("jaxlib").startswith(("0.8.", "0.9.", "0.10.")):
    XLA_FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", XLA_FLAGS)


# JAX and the CUDA emulator compile as they go, and the others are slow to load or to run.
SLOW_WORDS = {"jax", "jit", "gpu", "new_gpu", "emulated", "cupy", "torch", "strict", "cluster"}


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run the tests marked slow too")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in filter(is_slow, items):
        item.add_marker(pytest.mark.slow)
    if not config.getoption("--all"):
        config.hook.pytest_deselected(items=[x for x in items if x.get_closest_marker("slow")])
        items[:] = [x for x in items if not x.get_closest_marker("slow")]


def is_slow(item):
    """Whether a test's name, fixtures or parameters speak of something that is slow to start."""
    words = {*item.fixturenames, *re.split(r"[\W_]", item.nodeid)}
    if words & {"serial", "across", "compiled"}:  # Few kernels need compiling for these.
        return "conformance" not in words or bool(words & (SLOW_WORDS | {"float32", "precision"}))
    return bool(words & SLOW_WORDS)


@pytest.fixture(params=LIBRARIES)
def put(request):
    """Each array library in turn: ``put(x)`` is `x` as one of its arrays."""
    library = Library(request.param)
    library(0.0)
    return library


@pytest.fixture
def jax():
    return pytest.importorskip("jax")


@pytest.fixture(params=RUNNERS, ids=str)
def run(request):
    """Each backend and kernel in turn."""
    request.param.check_available()
    return request.param
