"""CuPy and a GPU, imitated on the CPU, so that the real GPU code can be run without either."""

import shutil
import sys
from contextlib import contextmanager
from functools import cache

import pytest

from . import standin

# The modules that are bound to one CuPy or the other. The real and the imitated take turns.
_BOUND = ("cupy", "array_api_compat.cupy", "xpreg._backends.cupy")


def check_available():
    if sys.platform != "linux" or not shutil.which("g++"):
        pytest.skip("the CUDA emulator needs Linux and g++")


@contextmanager
def installed(fresh=False):
    """A scope in which ``import cupy`` gives the stand-in, on idle devices. Yields its `Machine`.

    With `fresh`, xpreg meets the devices for the first time, and forgets them afterwards.
    """
    check_available()
    standin.machine = standin.Machine()
    kept = _imitated()
    real = _exchange({k: x for k, x in kept.items() if not (fresh and k.startswith("xpreg"))})
    try:
        yield standin.machine
    finally:
        used = _exchange(real)
        kept.update({k: x for k, x in used.items() if not (fresh and k.startswith("xpreg"))})


@cache
def _imitated():
    return standin.modules()


def _exchange(modules):
    """Put `modules` in the place of the bound ones, and return those."""
    packages = tuple(f"{name}." for name in _BOUND)
    names = [name for name in list(sys.modules) if name in _BOUND or name.startswith(packages)]
    before = {name: sys.modules.pop(name) for name in names}
    sys.modules.update(modules)
    for name in _BOUND[1:]:
        parent, _, child = name.rpartition(".")
        vars(sys.modules[parent]).pop(child, None)
        if name in modules:
            setattr(sys.modules[parent], child, modules[name])
    return before
