"""Each backend's device and kernels, as `xpreg.backends` lists them."""

import sys
from typing import NamedTuple

from .probe import cupy_failure, jax_failure, numba_failure
from .request import usable_cores


class Backend(NamedTuple):
    """One row of `xpreg.backends`."""

    name: str
    usable: bool
    device: str | None
    kernels: tuple[str, ...]
    reason: str | None
    """Why the backend, or its compiled kernel, cannot be used."""


def numpy() -> Backend:
    failure = numba_failure()
    kernels = ("portable",) if failure else ("portable", "compiled")
    return Backend("numpy", True, f"cpu ({usable_cores()} cores)", kernels, failure)


def jax() -> Backend:
    if failure := jax_failure():
        return Backend("jax", False, None, (), failure)
    default = sys.modules["jax"].devices()[0]
    if default.platform != "cpu":
        from .jax.dispatch import failure_on_gpu

        failure = failure_on_gpu()
        kernels = ("portable",) if failure else ("portable", "compiled")
        return Backend("jax", True, f"{default.platform} ({default.device_kind})", kernels, failure)
    return numpy()._replace(name="jax", device="cpu")


def cupy() -> Backend:
    if failure := cupy_failure():
        return Backend("cupy", False, None, (), failure)
    from .cupy.trust import search_failure, sums_failure

    runtime = sys.modules["cupy"].cuda.runtime
    name = runtime.getDeviceProperties(runtime.getDevice())["name"].decode()
    failure = search_failure("float64") or search_failure("float32")
    kernels = ("portable",) if failure else ("portable", "compiled")
    return Backend("cupy", True, f"gpu ({name})", kernels, failure or sums_failure())
