"""How the kernels are compiled.

Numba's cache watches only the file of the entry point. After changing another file of this package,
delete ``__pycache__``.
"""

from collections.abc import Callable
from typing import Any

import numba

# Nothing here allocates, so reference counting is off: it would cost more than a small problem.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

part = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
"""A function that only compiled code calls."""


def entry(function: Callable[..., None]) -> Any:
    """A function that Python calls."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # No folder for the cache is writable.
        return numba.njit(**_OPTIONS)(function)
