"""What is usable here, and why not."""

import importlib
import importlib.util
import sys
from typing import NamedTuple

from .blocks.workers import usable_cores


class Backend(NamedTuple):
    """One row of `xpreg.backends`."""

    name: str
    usable: bool
    device: str | None
    kernels: tuple[str, ...]
    reason: str | None
    """Why the backend, or its compiled kernel, cannot be used."""


def import_failure(module: str, extra: str) -> str | None:
    """Import `module`. Returns why that failed, or None."""
    try:
        importlib.import_module(module)
    except ModuleNotFoundError as error:
        return f"{error.name} is not installed (it comes with xpreg's `{extra}` extra)"
    except Exception as error:  # A broken installation fails in many ways.
        return f"{module} fails to import: {type(error).__name__}: {error}"
    return None


def is_installed(module: str) -> bool:
    """Whether `module` is there to be imported, which this does not do."""
    if module in sys.modules:
        return sys.modules[module] is not None
    try:
        return importlib.util.find_spec(module) is not None
    except ImportError:
        return False


def numba_failure() -> str | None:
    """Why the compiled CPU kernel cannot run, or None."""
    if failure := import_failure("numba", "fast"):
        return failure
    return "NUMBA_DISABLE_JIT is set" if sys.modules["numba"].config.DISABLE_JIT else None


def numpy() -> Backend:
    failure = numba_failure()
    kernels = ("portable",) if failure else ("portable", "compiled")
    return Backend("numpy", True, f"cpu ({usable_cores()} cores)", kernels, failure)


def jax() -> Backend:
    if failure := jax_failure():
        return Backend("jax", False, None, (), failure)
    default = sys.modules["jax"].devices()[0]
    if default.platform != "cpu":
        reason = "with JAX, the compiled kernel runs on a CPU only"
        return Backend(
            "jax", True, f"{default.platform} ({default.device_kind})", ("portable",), reason
        )
    return numpy()._replace(name="jax", device="cpu")


def jax_failure() -> str | None:
    """Why JAX cannot compute, or None."""
    if failure := import_failure("jax", "jax"):
        return failure
    try:
        sys.modules["jax"].devices()
    except RuntimeError as error:
        return f"JAX finds no device: {error}"
    return None


def cupy() -> Backend:
    if failure := cupy_failure():
        return Backend("cupy", False, None, (), failure)
    from .cupy.dispatch import fused_failure

    runtime = sys.modules["cupy"].cuda.runtime
    name = runtime.getDeviceProperties(runtime.getDevice())["name"].decode()
    failure = fused_failure("float64") or fused_failure("float32")
    kernels = ("portable",) if failure else ("portable", "compiled")
    return Backend("cupy", True, f"gpu ({name})", kernels, failure)


def cupy_failure() -> str | None:
    """Why CuPy cannot compute on its current device, or None."""
    if failure := import_failure("cupy", "cuda12` or `cuda13"):
        return failure
    module = sys.modules["cupy"]
    try:
        if module.cuda.runtime.getDeviceCount() == 0:
            return "CuPy finds no GPU"
    except RuntimeError as error:
        return f"CuPy finds no GPU: {error}"
    try:  # Its wheels bring neither NVRTC nor cuBLAS, and load them only when they are needed.
        module.ones((2, 2)) @ module.ones((2, 2))
    except Exception as error:
        return f"CuPy cannot compute on its GPU: {type(error).__name__}: {error}"
    return None
