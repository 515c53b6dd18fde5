"""The moves of a traced search."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ..._arrays import is_concrete, library, namespace, on_input_device, to_numpy
from ..._typing import Array
from ..results.record import STATIC, Record


@dataclass(frozen=True, eq=False)
class Path(Record):
    """The moves of a search, in order, along the last axis of each array.

    Forced and starting columns are not moves. The axis is as long as the longest path of the batch,
    or as ``max_steps`` where that cannot be known: under a JAX trace, and with Dask.

    Attributes
    ----------
    variable : array of int (..., steps)
        The column that moved, or the first column of the group; -1 past the end of a path.
    direction : array of int (..., steps)
        1 for an add, -1 for a drop; 0 past the end.
    f_ratio, rss : array (..., steps)
        The move's F ratio, and the residual sum of squares after it; NaN past the end.
    df : array (..., steps)
        The numerator's df in that F ratio: 1 for a single column, and for a group the change in
        the model's rank; 0 past the end.

    Notes
    -----
    A group that the rest of the model spans is dropped with an F of NaN. A pickle of format 1 has
    no ``df``, so a group's is worked out from its F and the RSS. It is NaN where that cannot be
    done, as for a first move from a model that is not empty.
    """

    variable: Array
    direction: Array
    f_ratio: Array
    rss: Array
    _df: Array | None = None  # Only with groups; NaN past the end.
    _df_unknown: bool = field(default=False, metadata=STATIC)  # Groups, in a format that lacks it.

    @property
    @on_input_device
    def df(self) -> Array:
        """The numerator's df in each move's F ratio, (..., steps)."""
        xp = namespace(self.rss)
        df = self._df
        if df is None:
            df = xp.full_like(self.rss, xp.nan if self._df_unknown else 1)
        return xp.where(self.direction != 0, df, xp.zeros_like(df))

    def _trimmed(self) -> Self:
        """Without the steps that lie past the end of every path."""
        if not is_concrete(self.direction):
            return self
        xp = namespace(self.direction)
        used = xp.any(self.direction != 0, axis=tuple(range(self.direction.ndim - 1)))
        length = int(np.count_nonzero(to_numpy(used)))
        if library(used) == "jax":  # It would compile a slice for each new length.
            on = self.rss.device if getattr(self.rss, "committed", False) else None
            return self._map(
                lambda x: xp.asarray(to_numpy(x)[..., :length], dtype=x.dtype, device=on)
            )
        return self._map(lambda x: xp.asarray(x[..., :length], copy=True))


Path.__module__ = "xpreg"
