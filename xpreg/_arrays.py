"""The few things that the array API standard leaves to its consumers."""

import math
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, wraps
from types import ModuleType
from typing import Any, ParamSpec, TypeAlias, TypeVar

import array_api_compat as compat
import numpy as np

Array: TypeAlias = Any
"""An array of any library that follows the array API standard."""

DType: TypeAlias = Any
Namespace: TypeAlias = Any
Shape: TypeAlias = tuple[int, ...]

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_NUMPY = (np.ndarray, np.generic)
_HUGE_PAGE_BYTES = 2**21  # Linux's transparent huge pages, on x86-64.


def is_array(x: object) -> bool:
    """Whether `x` is an array of some library, and not a list, a number or a data frame."""
    return isinstance(x, _NUMPY) or is_traced(x) or compat.is_array_api_obj(x)


def is_traced(x: object) -> bool:
    """Whether `x` is a JAX tracer."""
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(x, jax.core.Tracer)


def is_concrete(x: object) -> bool:
    """Whether the values of `x` can be read now: it is neither a tracer nor a Dask array."""
    return isinstance(x, _NUMPY) or not (is_traced(x) or compat.is_dask_array(x))


def namespace(x: Array) -> Namespace:
    """The array API namespace of `x`."""
    # NumPy follows the standard as it is, and its compat wrapper is slow to import.
    if isinstance(x, _NUMPY):
        return np
    xp = compat.array_namespace(x)
    return _for_cupy(xp) if xp.__name__ == "array_api_compat.cupy" else xp


@cache
def _for_cupy(wrapper: Namespace) -> Namespace:
    """The wrapper, but knowing bfloat16, and with CuPy's `sign`: the wrapper's own waits."""

    def finfo(dtype: DType) -> Any:
        return (
            sys.modules["ml_dtypes"].finfo(dtype) if _is_bfloat16(dtype) else wrapper.finfo(dtype)
        )

    def isdtype(dtype: DType, kind: Any) -> bool:
        return bool(wrapper.isdtype(np.dtype("float16") if _is_bfloat16(dtype) else dtype, kind))

    xp = ModuleType(wrapper.__name__)
    vars(xp).update(vars(wrapper), sign=sys.modules["cupy"].sign, finfo=finfo, isdtype=isdtype)
    return xp


def _is_bfloat16(dtype: DType) -> bool:
    return getattr(dtype, "name", None) == "bfloat16"


def library(x: Array) -> str:
    """The name of the library that `x` belongs to: "numpy", "jax", "cupy", "torch", ..."""
    if isinstance(x, _NUMPY):
        return "numpy"
    return str(namespace(x).__name__.removeprefix("array_api_compat.").partition(".")[0])


def device(x: Array) -> Any:
    """The ``device=`` argument that puts a new array beside `x`."""
    # JAX moves uncommitted arrays to where they are needed, and a sharding fits only one shape.
    if isinstance(x, _NUMPY) or library(x) in ("jax", "dask"):
        return None
    return compat.device(x)


def on_device_of(x: Array) -> AbstractContextManager[Any]:
    """A context in which to compute on `x`. CuPy ignores ``device=``, and uses the current one."""
    return _on_gpu(x.device) if _is_cupy(x) else nullcontext()


@contextmanager
def _on_gpu(gpu: Any) -> Iterator[None]:
    with gpu, without_tf32():
        yield


class _ComputeType:
    """CuPy's setting for float32 products, which is the whole process's."""

    lock = threading.Lock()
    scopes = 0  # That are open, in any thread.
    before = 0


@contextmanager
def without_tf32() -> Iterator[None]:
    """Have CuPy multiply float32 in float32, whatever ``CUPY_TF32`` says."""
    linalg = sys.modules.get("cupy._core._routines_linalg")
    if linalg is None:
        yield
        return
    with _ComputeType.lock:
        if not _ComputeType.scopes:
            _ComputeType.before = linalg.get_compute_type("float32")
            linalg.set_compute_type("float32", linalg.COMPUTE_TYPE_DEFAULT)
        _ComputeType.scopes += 1
    try:
        yield
    finally:
        with _ComputeType.lock:
            _ComputeType.scopes -= 1
            if not _ComputeType.scopes:
                linalg.set_compute_type("float32", _ComputeType.before)


def _is_cupy(x: object) -> bool:
    return isinstance(x, getattr(sys.modules.get("cupy"), "ndarray", ()))


def on_input_device(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run `function` on the device of any CuPy array among its arguments or their attributes."""

    @wraps(function)
    def scoped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if "cupy" not in sys.modules:
            return function(*args, **kwargs)
        given = [*args, *kwargs.values()]
        given += [part for x in given for part in getattr(x, "__dict__", {}).values()]
        with on_device_of(next(filter(_is_cupy, given), None)):
            return function(*args, **kwargs)

    return scoped


def asarray_like(value: Any, like: Array, dtype: DType = None) -> Array:
    """`value`, which is on the host or already in the library of `like`, placed beside `like`."""
    if isinstance(value, np.ndarray) and library(like) == "torch":
        value = value.copy()  # PyTorch takes neither read-only memory nor negative strides.
    elif isinstance(value, np.ndarray) and library(like) == "jax":
        value = value.view()  # JAX remembers an array's type by its identity, across x64 modes.
    return namespace(like).asarray(value, dtype=dtype, device=device(like))


def cast(x: Array, like: Array, dtype: str) -> Array:
    """`x` in the library and on the device of `like`, as the type named `dtype`."""
    if isinstance(x, np.ndarray) and isinstance(like, _NUMPY):
        return x.astype(dtype, copy=False)
    xp = namespace(like)
    target: DType = getattr(xp, dtype)
    if library(x) != library(like):
        return asarray_like(np.asarray(x, dtype=dtype), like, target)
    with on_device_of(x):
        return xp.astype(x, target, copy=False)


def to_numpy(x: Any) -> np.ndarray:
    """The values of `x` on the host. This is the only way in which data leave a device."""
    if not isinstance(x, _NUMPY) and is_array(x):
        match library(x):
            case "cupy":
                x = x.get()
                x = x.astype(np.float32) if _is_bfloat16(x.dtype) else x
            case "torch":
                x = x.detach().cpu()
                x = x.float() if x.dtype == namespace(x).bfloat16 else x  # NumPy has no such type.
            case "array_api_strict":
                x = np.from_dlpack(x.to_device(namespace(x).Device("CPU_DEVICE")))
    return np.asarray(x)


def move(x: Array, like: Array) -> Array:
    """`x` in the library of `like`, by way of the host if that is another."""
    return x if library(x) == library(like) else asarray_like(to_numpy(x), like)


def has_float64(like: Array) -> bool:
    """Whether float64 arrays can be made beside `like`. JAX's setting counts, as does a device."""
    if isinstance(like, _NUMPY):
        return True
    return "float64" in namespace(like).__array_namespace_info__().dtypes(device=device(like))


def has_nan(x: Array) -> bool:
    """Whether an array of floats, which is not empty and can be read, holds a NaN."""
    if isinstance(x, _NUMPY):  # Its maximum is NaN if any value is, and needs no array of flags.
        return bool(np.isnan(x.max()))
    xp = namespace(x)  # XLA's maximum of a large array passes over NaN.
    return bool(xp.any(xp.isnan(x)))


def maximum(x: Array, least: float) -> Array:
    """`x`, raised to at least a number, which not every library's `maximum` takes."""
    return (
        np.maximum(x, least) if isinstance(x, _NUMPY) else namespace(x).where(x < least, least, x)
    )


def take_rows(x: Array, which: Array | slice | list[int]) -> Array:
    """``x[which, ...]``, which the standard does not allow for an array of indices."""
    if isinstance(x, _NUMPY) or isinstance(which, slice):  # NumPy's `take` would copy a whole view.
        return x[which, ...]
    return namespace(x).take(x, which, axis=0)


def map_fields(function: Callable[..., Array], *records: Any) -> Any:
    """`function` of the arrays in each place of like tuples, which may be named, nested or None."""
    first = records[0]
    if not isinstance(first, tuple):
        return None if first is None else function(*records)
    fields = (map_fields(function, *parts) for parts in zip(*records, strict=True))
    return getattr(first, "_make", tuple)(fields)


def empty_aligned(shape: Shape, dtype: str, unit: int = 64) -> np.ndarray:
    """An empty NumPy array that starts at a multiple of `unit` bytes, and ends in a whole one.

    A large one lies wholly on the huge pages that NumPy asks Linux for. Otherwise its two ends
    take hundreds of page faults, which cost as much as many searches.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    unit = _HUGE_PAGE_BYTES if size >= 2 * _HUGE_PAGE_BYTES else unit
    memory = np.empty(size + 2 * unit, np.uint8)
    start = -memory.ctypes.data % unit
    return memory[start : start + size].view(dtype).reshape(shape)


def quiet() -> np.errstate:
    """A context for arithmetic on faulty problems, whose NaNs are reported through `Status`."""
    return np.errstate(all="ignore")
