"""How the kernels are compiled, and how their machine code is turned into bytes and back."""

import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import llvmlite
import numba
import numpy as np
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from .pipeline import FOR_ENTRY, FOR_INLINED

# Nothing here allocates, so reference counting is off: it would cost more than a small problem.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

part = numba.njit(forceinline=True, no_cpython_wrapper=True, pipeline_class=FOR_INLINED, **_OPTIONS)
"""A function that only compiled code calls."""

Signature = Callable[[str], tuple[Any, ...]]
"""From the name of a float type to the Numba types of a function's arguments."""


class Entry(NamedTuple):
    """A function that Python calls, by way of `cache.load`."""

    function: Callable[..., Any]
    signature: Signature

    def compile(self, dtype: str) -> CompileResult:
        dispatcher = numba.njit(pipeline_class=FOR_ENTRY, **_OPTIONS)(self.function)
        arguments = self.signature(dtype)
        dispatcher.compile(arguments)
        return dispatcher.overloads[arguments]


def entry(signature: Signature) -> Callable[[Callable[..., Any]], Entry]:
    """Mark the function that a record in `cache.PARTS` names."""
    return lambda function: Entry(function, signature)


def array(dtype: str | np.dtype, axes: int, layout: str = "C", readonly: bool = False) -> Any:
    """The Numba type of an array. Layout "A" allows any strides."""
    return numba.types.Array(numba.from_dtype(np.dtype(dtype)), axes, layout, readonly)


# The next two call what Numba's own cache calls. That is not public, so any failure means no cache.


def to_bytes(code: CompileResult) -> bytes | None:
    try:
        if code.library.has_dynamic_globals:  # It holds addresses of this process.
            return None
        with global_compiler_lock:
            return pickle.dumps((_target(), serialize.dumps(code._reduce())))
    except Exception:
        return None


def from_bytes(data: bytes) -> CompileResult | None:
    try:
        target, code = pickle.loads(data)
        with global_compiler_lock:
            if target != _target():
                return None
            cpu_target.target_context.refresh()
            return CompileResult._rebuild(cpu_target.target_context, *pickle.loads(code))
    except Exception:
        return None


def _target() -> tuple[Any, ...]:
    """The compiler, and the processor as LLVM sees it, which the file's name only approximates."""
    processor = cpu_target.target_context.codegen().magic_tuple()
    return numba.__version__, llvmlite.__version__, processor
