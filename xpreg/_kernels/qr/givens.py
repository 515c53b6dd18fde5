"""Givens rotations that take a column out of a triangular factor, in O(k²).

The functions work on ``rows (..., k, k + c)``: an upper triangle R, followed by c columns that
take the same rotations. Taking out column j leaves row j without a diagonal entry, and rotating
that row into the ones below restores the triangle. What is left of the row is
zero within R; the rest of it belongs to the direction that the columns no longer span.
"""

from ..._arrays import Array, namespace
from .linalg import Driver, positions


def delete_column(rows: Array, j: Array, driver: Driver) -> tuple[Array, Array]:
    """Delete column ``j (...)``; return the k - 1 rows, and the leftover ``(..., c)``."""
    k = rows.shape[-2]
    rows = without(_batch_innermost(rows), j[..., None])
    others, left = _absorb(without(rows, j, axis=-2), _row(rows, j), driver)
    return others, left[..., k - 1 :]


def without(a: Array, j: Array, axis: int = -1) -> Array:
    """`a` without entry `j` along `axis`, which is -1 or -2. `j` spans the axes before that."""
    xp = namespace(a)
    before = positions(a.shape[axis] - 1, a) < j[..., None]
    if axis == -1:
        return xp.where(before, a[..., :-1], a[..., 1:])
    return xp.where(before[..., None], a[..., :-1, :], a[..., 1:, :])


def _row(rows: Array, j: Array) -> Array:
    """Row `j` of each matrix, or zeros where there is none."""
    xp = namespace(rows)
    here = positions(rows.shape[-2], rows) == j[..., None]
    return xp.sum(xp.where(here[..., None], rows, 0.0), axis=-2)


def _batch_innermost(a: Array) -> Array:
    """`a`, laid out so that elementwise loops run along the batch and not along short rows."""
    xp = namespace(a)
    turned = xp.moveaxis(a, (-2, -1), (0, 1))
    return xp.moveaxis(xp.reshape(xp.reshape(turned, (-1,)), turned.shape), (0, 1), (-2, -1))


def _absorb(rows: Array, extra: Array, driver: Driver) -> tuple[Array, Array]:
    """Rotate the row `extra` against each of `rows` in turn, until it is zero within R."""
    xp = namespace(rows)
    k, width = rows.shape[-2:]
    if k == 0:
        return rows, extra

    def rotate(extra: Array, i: int) -> tuple[Array, Array]:
        row = rows[..., i, :]
        a, b = row[..., i], extra[..., i]
        a = xp.where((a == 0) & (b == 0), 1.0, a)
        length = xp.hypot(a, b)
        cos, sin = (a / length)[..., None], (b / length)[..., None]
        return cos * extra - sin * row, cos * row + sin * extra

    extra, rows = driver.scan_rows(rotate, extra, k)
    return xp.triu(rows), xp.where(positions(width, rows) < k, 0.0, extra)
