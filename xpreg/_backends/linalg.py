"""Run the QR kernels in the way that suits each library."""

import math
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, TypeVar

from .._arrays import Array, library, namespace, on_device_of, quiet
from .._kernels.qr import householder
from .._kernels.qr.linalg import Driver
from .._kernels.qr.tall import qr_in_blocks

Result = TypeVar("Result")


def driver_for(like: Array) -> Driver:
    """The driver for arrays of the library of `like`."""
    match library(like):
        case "jax":
            from .jax.linalg import DRIVER

            return DRIVER
        case "torch":
            from . import torch_linalg

            return torch_linalg.DRIVER
        case "cupy":
            return Driver(qr=partial(qr_in_blocks, qr_across_batch))
    return Driver(qr=partial(qr_in_blocks, namespace(like).linalg.qr))


def run(kernel: Callable[..., Result], like: Array, *arrays: Any, **static: Any) -> Result:
    """Call ``kernel(*arrays, **static)``, as one compiled program where the library has them."""
    if library(like) == "jax":
        from .jax.linalg import run_compiled

        return run_compiled(kernel, arrays, static)
    with quiet(), on_device_of(like), _without_tf32() if library(like) == "cupy" else nullcontext():
        return kernel(*arrays, **static)


_compute_type_lock = threading.RLock()


@contextmanager
def _without_tf32() -> Iterator[None]:
    """Have CuPy multiply float32 in float32, whatever ``CUPY_TF32`` says.

    The setting is the whole process's, and is read when a product is launched.
    """
    linalg = sys.modules.get("cupy._core._routines_linalg")
    if linalg is None:
        yield
        return
    with _compute_type_lock:
        before = linalg.get_compute_type("float32")
        linalg.set_compute_type("float32", linalg.COMPUTE_TYPE_DEFAULT)
        try:
            yield
        finally:
            linalg.set_compute_type("float32", before)


def qr_across_batch(a: Array) -> tuple[Array, Array]:
    """For a library whose QR loops over the matrices: loop over the columns, if fewer."""
    if math.prod(a.shape[:-2]) > a.shape[-1]:
        return householder.qr(a)
    return namespace(a).linalg.qr(a)
