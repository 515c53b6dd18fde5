"""Where the portable kernels treat NumPy specially. No result depends on it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._arrays import Array, device, namespace


def can_look(like: Array) -> bool:
    """Whether values are free to read. On a device a look waits; under a trace there is none."""
    return isinstance(like, np.ndarray)


def surely(like: Array, condition: Callable[[], Array]) -> bool:
    """Whether `condition` is known to hold, so that the code for a rare event can be skipped."""
    return can_look(like) and bool(condition())


class Cells:
    """The cells ``[b, k[..., b]]`` of arrays (B, p)."""

    def __init__(self, k: Array, count: int, p: int) -> None:
        self._xp, self._k, self._p = namespace(k), k, p
        self.flat = self._xp.arange(0, count * p, p, device=device(k)) + k

    def get(self, x: Array) -> Array:
        if self._xp is np:
            return x.take(self.flat)
        return self._xp.reshape(x, (-1,))[self.flat]

    def set(self, x: Array, values: Array) -> Array:
        """`x` with one cell set in each row. NumPy does it in place, so this uses `x` up."""
        if self._xp is not np:  # The standard has no scatter.
            return self._xp.where(self._hot, values[:, None], x)
        cells = x.reshape(-1)
        cells[self.flat] = values
        return cells.reshape(x.shape)

    @cached_property
    def _hot(self) -> Array:
        return self._xp.arange(self._p, device=device(self._k)) == self._k[:, None]
