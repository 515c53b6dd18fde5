"""Memory laid out for SIMD vectors. This module does not import Numba."""

import numpy as np

from ..._arrays import empty_aligned

VECTOR_BYTES = 64

BLOCK = 6
"""Columns whose products accumulate together. Six vectors fit the registers of AVX2."""

WINDOW_TILE = 16
"""Windows whose states stay in the cache between the two passes over their rows."""


def lane_count(dtype: str) -> int:
    return VECTOR_BYTES // np.dtype(dtype).itemsize


def whole_vectors(count: int, dtype: str) -> int:
    """`count`, rounded up to a multiple of the lanes."""
    return count + -count % lane_count(dtype)


def aligned(shape: tuple[int, ...], dtype: str) -> np.ndarray:
    return empty_aligned(shape, dtype, VECTOR_BYTES)
