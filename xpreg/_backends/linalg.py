"""Run the QR kernels in the way that suits each library."""

import math
from collections.abc import Callable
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
    with quiet(), on_device_of(like):
        return kernel(*arrays, **static)


def qr_across_batch(a: Array) -> tuple[Array, Array]:
    """For a library whose QR loops over the matrices: loop over the columns, if fewer."""
    if math.prod(a.shape[:-2]) > a.shape[-1]:
        return householder.qr(a)
    return namespace(a).linalg.qr(a)
