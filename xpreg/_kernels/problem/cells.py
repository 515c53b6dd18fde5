"""Read and write a few cells in each row of a matrix."""

from functools import cached_property

from ..._arrays import Array, device, namespace


class Cells:
    """The cells ``[b, k[..., b]]`` of arrays (B, p), by the standard's means alone."""

    def __init__(self, k: Array, count: int, p: int) -> None:
        self._xp, self._k, self._p = namespace(k), k, p
        self.flat = self._xp.arange(0, count * p, p, device=device(k)) + k

    def get(self, x: Array) -> Array:
        return self._xp.reshape(x, (-1,))[self.flat]

    def set(self, x: Array, values: Array) -> Array:
        """`x` with one cell set in each row: by selection, as the standard has no scatter."""
        return self._xp.where(self._hot, values[:, None], x)

    @cached_property
    def _hot(self) -> Array:
        return self._xp.arange(self._p, device=device(self._k)) == self._k[:, None]


class DirectCells(Cells):
    """The same for NumPy, which assigns by index: in place, if the array is contiguous."""

    def get(self, x: Array) -> Array:
        return x.take(self.flat)

    def set(self, x: Array, values: Array) -> Array:
        cells = x.reshape(-1)
        cells[self.flat] = values
        return cells.reshape(x.shape)
