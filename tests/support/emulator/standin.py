"""A stand-in for CuPy: NumPy's arithmetic, under CuPy's restrictions.

Its arrays do not mix with NumPy's, compute only on the current device, count the times that the
host waits for them and the kernels that CuPy would launch, and draw on a limited memory. The real
array-api-compat wraps it, and its `RawKernel` runs CUDA source through the emulator.
"""

import ctypes
import math
import os
import weakref
from dataclasses import dataclass, field
from types import ModuleType, SimpleNamespace
from typing import NamedTuple

import numpy as np

from . import native


class Launch(NamedTuple):
    device: int
    grid: tuple
    block: tuple
    shared_bytes: int
    name: str
    stream: int
    traffic_before: int


@dataclass
class Machine:
    """The state of two imaginary GPUs. Tests read it, and set it to inject faults."""

    current: int = 0
    memory: float = 2**33
    limited: bool = False  # Whether allocations are counted against `memory`.
    used: int = 0
    peak: int = 0
    syncs: int = 0
    uploaded: int = 0  # bytes
    downloaded: int = 0
    stream: int = 0
    allocator: object = None  # In place of the default pool's.
    launches: list = field(default_factory=list)  # Of raw kernels.
    operations: list = field(default_factory=list)  # Each of the others: at least one launch.
    traffic: int = 0  # The bytes that they read and write. Raw kernels count in a "race" build.
    finds_races: bool = True
    calls: set = field(default_factory=set)  # (name, number of positional arguments, keywords)
    build: str = os.environ.get("XPREG_EMULATOR_BUILD", "plain")
    order: int = native.SHUFFLED
    removed_barrier: int = -1

    def launches_of(self, name):
        return [launch for launch in self.launches if launch.name == name]


machine = Machine()


class OutOfMemoryError(MemoryError):
    pass


class Device:
    attributes = {"MultiProcessorCount": 2}  # noqa: RUF012

    def __init__(self, device=None):
        self.id = machine.current if device is None else getattr(device, "id", device)
        self._outer = []

    def __enter__(self):
        self._outer.append(machine.current)
        machine.current = self.id
        return self

    def __exit__(self, *error):
        machine.current = self._outer.pop()

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    @property
    def mem_info(self):
        return machine.memory - machine.used, machine.memory


class Stream:
    def __init__(self, ptr):
        self.ptr = ptr

    @classmethod
    def from_external(cls, obj):
        version, ptr = obj.__cuda_stream__()
        assert (version, type(ptr)) == (0, int)
        return cls(ptr)

    def __enter__(self):
        self._outer, machine.stream = machine.stream, self.ptr
        return self

    def __exit__(self, *error):
        machine.stream = self._outer


class MemoryPool:
    def malloc(self, size):
        raise NotImplementedError("the stand-in's arrays are NumPy's")

    free_bytes = used_bytes = get_limit = lambda self: 0


class ndarray:
    __array_ufunc__ = None

    def __init__(self, values, device):
        self._values, self._device = values, device

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __len__(self):
        return len(self._values)

    @property
    def device(self):
        return Device(self._device)

    @property
    def data(self):
        _check_device([self])  # Whoever takes the address is about to launch a kernel on it.
        return SimpleNamespace(ptr=self._values.ctypes.data)

    def __dlpack__(self, **options):
        return self._values.__dlpack__(**options)

    def __dlpack_device__(self):
        return self._values.__dlpack_device__()

    def get(self):
        machine.syncs += 1
        machine.downloaded += self.nbytes
        return self._values.copy()

    def __getitem__(self, key):
        key = _key(key)
        view = not any(isinstance(part, ndarray) for part in key)
        if view and not any(part is ... for part in key):
            key = (*key, ...)
        return _apply(lambda x, key: x[key], (self, key), {})

    def __setitem__(self, key, value):
        _check_device([self])
        _apply(np.ndarray.__setitem__, (self, _key(key), value), {})


def _key(key):
    key = key if isinstance(key, tuple) else (key,)
    key = tuple(asarray(part) if isinstance(part, np.ndarray | list) else part for part in key)
    # CuPy reads back how many elements a mask picks, even to assign to them.
    machine.syncs += any(isinstance(part, ndarray) and part.dtype == bool for part in key)
    return key


def _check_device(arrays):
    if any(x._device != machine.current for x in arrays):
        raise ValueError("The device where the array resides is not the current device")


def _unwrap(x, found):
    if isinstance(x, ndarray):
        found.append(x)
        return x._values
    if isinstance(x, np.ndarray):
        raise TypeError(f"Unsupported type {type(x)}")
    return type(x)(_unwrap(part, found) for part in x) if type(x) in (tuple, list) else x


def _wrap(x, operands):
    if isinstance(x, tuple | list):
        return tuple(_wrap(part, operands) for part in x)
    if isinstance(x, np.ndarray) and (x.base is not None or any(x is o._values for o in operands)):
        for operand in operands:  # A view may be taken from any device.
            if not x.size or np.may_share_memory(x, operand._values):
                return ndarray(x, operand._device)
    _check_device(operands)
    return _allocate(np.asarray(x)) if isinstance(x, np.ndarray | np.generic) else x


def _allocate(values):
    if machine.limited:
        if machine.used + values.nbytes > machine.memory:
            raise OutOfMemoryError(f"Out of memory allocating {values.nbytes:,} bytes")
        _account(machine, values.nbytes)
        owner = values if values.base is None else values.base
        weakref.finalize(owner, _account, machine, -values.nbytes)
    return ndarray(values, machine.current)


def _account(state, size):
    state.used += size
    state.peak = max(state.peak, state.used)


def _apply(function, args, kwargs):
    operands = []
    args, kwargs = _unwrap(args, operands), {k: _unwrap(x, operands) for k, x in kwargs.items()}
    with np.errstate(all="ignore"):
        result = function(*args, **kwargs)
    wrapped = _wrap(result, operands)
    _count(function, operands, wrapped)
    return wrapped


def _count(function, operands, result):
    """Note an operation, unless it only makes views, allocates, or has nothing to write."""
    name = getattr(function, "__name__", "")
    writes = name in ("__setitem__", "fill") or (name.startswith("__i") and name != "__invert__")
    made = [
        x for x in (result if isinstance(result, tuple) else [result]) if isinstance(x, ndarray)
    ]
    made = [x for x in made if not any(np.may_share_memory(x._values, o._values) for o in operands)]
    if (writes or any(x.size for x in made)) and not name.lstrip("_").startswith("empty"):
        machine.operations.append(name)
        machine.traffic += sum(map(_distinct_bytes, (*operands, *made)))


def _distinct_bytes(x):
    return x.itemsize * math.prod(n for n, s in zip(x.shape, x.strides, strict=True) if s or not n)


def _lift(name, function, waits=False):
    def lifted(*args, **kwargs):
        machine.calls.add((name, len(args), tuple(kwargs)))
        machine.syncs += waits
        return _apply(function, args, kwargs)

    return lifted


def _method(name):
    if name.startswith("__i") and name != "__invert__":  # In place.
        return lambda self, other: (
            _check_device([self]) or _apply(getattr(np.ndarray, name), (self, other), {})
        )
    return _lift(f"ndarray.{name}", getattr(np.ndarray, name))


_BINARY = "add sub mul truediv floordiv mod pow matmul and or xor".split()  # noqa: SIM905
_OTHER = "lt le gt ge eq ne neg pos abs invert".split()  # noqa: SIM905
for _name in (*(side + op for op in _BINARY for side in ("", "r", "i")), *_OTHER):
    setattr(ndarray, f"__{_name}__", _method(f"__{_name}__"))
for _name in ("astype", "copy", "reshape", "all", "any", "sum", "fill"):
    setattr(ndarray, _name, _method(_name))
for _name in ("shape", "ndim", "size", "dtype", "strides", "itemsize", "nbytes"):
    setattr(ndarray, _name, property(lambda self, name=_name: getattr(self._values, name)))
for _name in ("T", "mT"):
    setattr(ndarray, _name, property(_lift("transpose", getattr(np.ndarray, _name).__get__)))
for _type in (bool, int, float):
    setattr(ndarray, f"__{_type.__name__}__", lambda self, to=_type: to(self.get()))


def from_dlpack(array):
    return ndarray(np.from_dlpack(array), machine.current)


def _from_interface(shape, typestr, data, version, strides=None):
    """A view of another library's memory, by the CUDA array interface."""
    memory = (ctypes.c_char * (math.prod(shape) * np.dtype(typestr).itemsize)).from_address(data[0])
    return ndarray(np.ndarray(shape, typestr, memory, strides=strides), machine.current)


def asarray(a, dtype=None, copy=None):
    if hasattr(a, "__cuda_array_interface__"):
        a = _from_interface(**a.__cuda_array_interface__)
    if not isinstance(a, ndarray):
        values = np.array(a, dtype)
        machine.uploaded += values.nbytes
        return _allocate(values)
    same = a._device == machine.current and dtype in (None, a.dtype)
    return a if same and not copy else _allocate(np.array(a._values, dtype))


def _empty(shape, dtype=float):
    """Memory that shows if it is read before it is written: NaN, -1 or True."""
    x = np.empty(shape, dtype)
    x.reshape(-1).view(np.uint8)[...] = 1 if x.dtype == bool else 255
    return x


def _solve(a, b):
    if b.ndim > 1 and a.shape[:-1] != b.shape[:-1]:  # CuPy does not broadcast them.
        raise ValueError("a must have (..., M, M) shape and b must have (..., M, K)")
    return np.linalg.solve(a, b)


class RawKernel:
    def __init__(self, code, name, options=()):
        self.code, self.name = code, name

    def compile(self):
        return native.build(self.code, machine.build)

    @property
    def kernel(self):
        return SimpleNamespace(ptr=id(self.compile()))

    def __call__(self, grid, block, args, *, shared_mem=0):
        context = self.name, machine.stream, machine.traffic
        machine.launches.append(Launch(machine.current, grid, block, shared_mem, *context))
        flushes = "using real = float;" in self.code  # Denormals, as CuPy's -ftz=true does.
        settings = machine.order, machine.removed_barrier, flushes, machine.finds_races
        traffic = native.launch(self.compile(), self.name, grid, block, args, shared_mem, *settings)
        machine.traffic += traffic


def _occupancy(func, blockSize, dynamicSMemSize):
    """The blocks on a multiprocessor that has room for 512 threads and 64 KiB."""
    return min(16, 512 // blockSize, 2**16 // max(dynamicSMemSize, 1))


_NOT_IN_CUPY = {"vecdot", "isdtype", "unstack", "astype", "concat", "permute_dims", "test"}
_NOT_IN_CUPY |= {"vector_norm", "matrix_norm", "svdvals", "multi_dot", "matvec", "vecmat"}
_NOT_IN_CUPY |= {"insert", "geomspace", "block", "errstate", "spacing"}
_WAITING = {"nonzero", "flatnonzero", "argwhere", "unique", "repeat", "sort", "argsort"}
_PLAIN = {"issubdtype", "result_type", "can_cast", "broadcast_shapes"}


def _mirror(name, original, **own):
    module = ModuleType(name)
    prefix = name.removeprefix("cupy").removeprefix(".")
    for key in set(original.__all__) - _NOT_IN_CUPY:
        value = own.pop(key, None) or vars(original).get(key)
        if key.startswith("_") or isinstance(value, ModuleType) or value is None:
            continue
        if callable(value) and not isinstance(value, type) and key not in _PLAIN:
            value = _lift(f"{prefix}.{key}".lstrip("."), value, key in _WAITING)
        setattr(module, key, value)
    return module


def modules():
    """The stand-in's modules, by their names in `sys.modules`."""
    count_nonzero = lambda a, axis=None: np.asarray(np.count_nonzero(a, axis))  # noqa: E731
    cupy = _mirror("cupy", np, empty=_empty, count_nonzero=count_nonzero)
    cupy.ndarray, cupy.asarray, cupy.array, cupy.RawKernel = ndarray, asarray, asarray, RawKernel
    cupy.from_dlpack = from_dlpack
    cupy.linalg = _mirror("cupy.linalg", np.linalg, solve=_solve)
    cupy.fft = _mirror("cupy.fft", np.fft)
    pool = MemoryPool()
    cupy.get_default_memory_pool = lambda: pool
    cupy.cuda = SimpleNamespace(
        Device=Device,
        Stream=Stream,
        MemoryPool=MemoryPool,
        get_allocator=lambda: machine.allocator or pool.malloc,
        driver=SimpleNamespace(occupancyMaxActiveBlocksPerMultiprocessor=_occupancy),
        memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
        runtime=SimpleNamespace(
            getDevice=lambda: machine.current,
            getDeviceCount=lambda: 2,
            getDeviceProperties=lambda device: {"name": b"emulated"},
        ),
    )
    found = {module.__name__: module for module in (cupy, cupy.linalg, cupy.fft)}
    return found | {"cupy.cuda.device": SimpleNamespace(Device=Device)}
