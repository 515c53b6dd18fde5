"""Whether the fused kernels are to be trusted. Each is put to its self-check once on a device."""

import threading
from collections.abc import Callable, Hashable
from functools import partial

import cupy

from ..._kernels.problem.rule import Rule
from ..._kernels.stepwise.cuda import is_near
from ..._status import FallbackWarning, warn
from . import kernels, selfcheck
from .memory import is_out_of_memory

_checking = threading.RLock()
_failures: dict[Hashable, str | None] = {}
_warned: set[Hashable] = set()


def search_failure(dtype: str, near: bool = True) -> str | None:
    """Why the fused search cannot be trusted on the current device, or None."""
    check = partial(selfcheck.of_search, dtype, near)
    return verdict("the fused kernel", (dtype, near), check, kernels.search_kernel(dtype, near))


def sums_failure() -> str | None:
    """The same for the fused sums."""
    return verdict("the kernel for sums", (), selfcheck.of_sums, kernels.sums_kernel("products"))


def verdict(
    subject: str, case: Hashable, check: Callable[[], str | None], kernel: object = None
) -> str | None:
    """What is wrong with `subject`, by the `check` that was made for this case and device."""
    key = subject, case, cupy.cuda.runtime.getDevice()
    with _checking:
        if key not in _failures:
            _failures[key] = _try(subject, check, kernel)
    return _failures[key]


def _try(subject: str, check: Callable[[], str | None], kernel: object) -> str | None:
    stage = "compile"
    try:
        if isinstance(kernel, cupy.RawKernel):
            kernel.compile()
        stage = "run"
        wrong = check()
    except Exception as error:  # NVRTC, the driver and the runtime each have their own errors.
        if is_out_of_memory(error):
            raise  # That is no verdict on the kernel.
        return f"{subject} fails to {stage}: {type(error).__name__}: {error}"
    return wrong and f"{subject} fails its self-check: {wrong}"


def give_way(failure: str | None, instead: str = "the portable kernel runs") -> str | None:
    """Pass a `failure` on, and warn of it once for each device."""
    device = cupy.cuda.runtime.getDevice()
    if failure and (device, instead) not in _warned:
        _warned.add((device, instead))
        warn(f"{instead} on GPU {device}, since {failure}", FallbackWarning)
    return failure


def sums_are_sound() -> bool:
    return not give_way(sums_failure(), "array operations form the sums")


def obstacle(rule: Rule, kernel: str) -> str | None:
    """Why the fused search cannot run. Under the `kernel` "auto", that is worth a warning."""
    failure = search_failure(rule.dtype, is_near(rule))
    return give_way(failure) if kernel == "auto" else failure


def obstacle_on_route(rule: Rule, kernel: str, route: Callable[[], str | None]) -> str | None:
    """The same for another library, which may have left CuPy no memory for the checks."""
    try:
        failure = search_failure(rule.dtype, is_near(rule)) or route()
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        failure = f"there is no memory for the fused kernel's self-check: {error}"
    return give_way(failure) if kernel == "auto" else failure
