"""Whether a library is usable here, and why not."""

import importlib
import importlib.util
import sys

from .._kernels.numba import cache


def import_failure(module: str, extra: str) -> str | None:
    """Import `module`. Returns why that failed, or None."""
    try:
        importlib.import_module(module)
    except ModuleNotFoundError as error:
        return f"{error.name} is not installed (it comes with xpreg's `{extra}` extra)"
    except Exception as error:  # A broken installation fails in many ways.
        return f"{module} fails to import: {type(error).__name__}: {error}"
    return None


def is_imported(module: str) -> bool:
    return sys.modules.get(module) is not None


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
    with cache.no_fork:
        failure = import_failure("numba", "fast")
    if failure:
        return failure
    return "NUMBA_DISABLE_JIT is set" if sys.modules["numba"].config.DISABLE_JIT else None


def jax_failure() -> str | None:
    """Why JAX cannot compute, or None."""
    if failure := import_failure("jax", "jax"):
        return failure
    try:
        sys.modules["jax"].devices()
    except RuntimeError as error:
        return f"JAX finds no device: {error}"
    return None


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


def borrowed_cupy_failure() -> str | None:
    """Why CuPy cannot launch the fused kernels for another library, which has found a GPU."""
    failure = import_failure("cupy", "cuda12` or `cuda13")
    return failure and f"on a GPU it needs CuPy, and {failure}"
