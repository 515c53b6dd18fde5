"""How much of a device's memory a call may take, and how it hears that there is none left."""

import cupy

from ..._tuning import GPU_BYTES

# CuPy's own pool raises OutOfMemoryError. These are the words of the libraries beneath it, and of
# the allocators that may stand in for it: RMM's and PyTorch's.
_EXHAUSTED = (
    "cudaErrorMemoryAllocation",
    "CUDA_ERROR_OUT_OF_MEMORY",
    "CUBLAS_STATUS_ALLOC_FAILED",
    "bad_alloc: out_of_memory",
    "CUDA out of memory",
)


def is_out_of_memory(error: Exception) -> bool:
    """Whether `error` says that the device's memory is used up. The host's does not count."""
    if isinstance(error, cupy.cuda.memory.OutOfMemoryError):
        return True
    named = any(name in str(error) for name in _EXHAUSTED)
    return named and isinstance(error, RuntimeError | MemoryError)


def allowance() -> int:
    """The bytes that any one stage may take: a share of what can be allocated now."""
    free, total = cupy.cuda.Device().mem_info
    pool = getattr(cupy.cuda.get_allocator(), "__self__", None)
    if not isinstance(pool, cupy.cuda.MemoryPool):
        # Another's pool may hold the whole device and yet be empty. If it is full, chunks halve.
        return min(max(free, total // 2) // 4, GPU_BYTES)
    free += pool.free_bytes()
    if limit := pool.get_limit():
        free = min(free, limit - pool.used_bytes())
    return max(1, min(free // 4, GPU_BYTES))
