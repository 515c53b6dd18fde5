"""The array libraries under test, and the way in and out of each."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest

from xpreg._arrays import to_numpy

__all__ = ["LIBRARIES", "Library", "to_numpy"]

LIBRARIES = ["numpy", "strict", "jax", "cupy", "torch"]


@dataclass(frozen=True)
class Library:
    """Calling it moves host data into the library, and skips the test if that is not here."""

    name: str

    def __call__(self, x):
        return _converter(self.name)(np.asarray(x))


@cache
def _converter(name):
    if name == "numpy":
        return np.asarray
    if name == "strict":  # Its second device refuses any copy to the host, as a GPU array does.
        strict = pytest.importorskip("array_api_strict")
        return lambda x: strict.asarray(x, device=strict.Device("device1"))
    if name == "jax":
        return pytest.importorskip("jax.numpy").asarray
    if name == "torch":
        torch = pytest.importorskip("torch", reason="PyTorch is not installed")
        return lambda x: torch.asarray(x.copy())
    cupy = pytest.importorskip("cupy", reason="CuPy is not installed")
    if not cupy.is_available():
        pytest.skip("CuPy finds no GPU")
    return cupy.asarray
