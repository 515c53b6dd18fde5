"""A batch in which each problem holds its own few of the p columns.

Only those are factorised, side by side in k *slots*, so the cost does not depend on p. A problem
with fewer than k has columns of zeros in its other slots. All arguments have the same number of
batch axes.
"""

from typing import NamedTuple

from ..._arrays import Array, namespace
from .factor import Factor, add_column, drop_column
from .givens import without
from .linalg import Driver, join


class Layout(NamedTuple):
    """The map between columns and slots, both ways, with -1 for none."""

    columns: Array  # (..., k)
    slots: Array  # (..., p)


def lay_out(chosen: Array, *, k: int) -> Layout:
    """Give the first `k` of the columns that are ``chosen (..., p)`` a slot each, in order."""
    xp = namespace(chosen)
    order = xp.argsort(xp.astype(~chosen, xp.int8), axis=-1, stable=True)[..., :k]
    count = xp.cumulative_sum(xp.astype(chosen, order.dtype), axis=-1)
    columns = xp.where(xp.take_along_axis(chosen, order, axis=-1), order, -1)
    return Layout(columns, xp.where(chosen & (count <= k), count - 1, -1))


def pick(values: Array, index: Array) -> Array:
    """`values` at `index` along the last axis, and zero where that is -1."""
    xp = namespace(values)
    taken = xp.take_along_axis(values, xp.where(index < 0, 0, index), axis=-1)
    return xp.where(index < 0, xp.zeros_like(taken), taken)


def spread(values: Array, slots: Array, ok: Array, *, fill: float) -> Array:
    """``values (..., k)`` for all p columns: `fill` for those not held, and NaN where not `ok`."""
    xp = namespace(values)
    return xp.where(ok[..., None], xp.where(slots < 0, fill, pick(values, slots)), xp.nan)


def spread_matrix(values: Array, slots: Array, ok: Array) -> Array:
    """The symmetric ``values (..., k, k)`` for all p columns."""
    slots, ok = slots[..., None, :], ok[..., None]
    return spread(pick(values, slots).mT, slots, ok, fill=0.0)


def blank_slots(layout: Layout) -> Array:
    """How many slots ``(...)`` hold no column."""
    xp = namespace(layout.columns)
    return xp.sum(xp.astype(layout.columns < 0, xp.int32), axis=-1, dtype=xp.int32)


def add(
    f: Factor, layout: Layout, x: Array, *, intercept: bool, driver: Driver
) -> tuple[Factor, Layout]:
    """Append the column ``x (..., n)``, in a new slot."""
    k, p = layout.columns.shape[-1], layout.slots.shape[-1]
    return add_column(f, x, intercept=intercept, driver=driver), _extended(layout, p, k)


def drop(
    f: Factor, layout: Layout, j: Array, *, intercept: bool, driver: Driver
) -> tuple[Factor, Layout]:
    """Delete column ``j (...)``. All problems gain a blank slot, so that each has one to lose."""
    xp = namespace(j)
    k, p = layout.columns.shape[-1], layout.slots.shape[-1]
    zeros = xp.zeros_like(xp.sum(f.basis[..., :1, :], axis=-2))
    f = add_column(f, zeros, intercept=intercept, driver=driver)
    columns, slots = _extended(layout, -1, -1).columns, layout.slots

    absent = (j < -p) | (j >= p)
    j = xp.astype(j % p, slots.dtype)
    slot = xp.take_along_axis(slots, j[..., None], axis=-1)[..., 0]
    slot = xp.where(slot < 0, k, slot)
    f = drop_column(f, xp.where(absent, k + 1, slot), intercept=intercept, driver=driver)
    return f, Layout(_renumbered(without(columns, slot), j), _renumbered(without(slots, j), slot))


def _extended(layout: Layout, column: int, slot: int) -> Layout:
    xp = namespace(layout.columns)
    one = xp.ones_like(layout.columns[..., :1])
    return Layout(join([layout.columns, column * one], -1), join([layout.slots, slot * one], -1))


def _renumbered(index: Array, gone: Array) -> Array:
    return namespace(index).where(index > gone[..., None], index - 1, index)
