"""Rows of data, rotated down to as many as there are columns, with no product ever formed."""

from collections.abc import Callable
from typing import NamedTuple

from ..._arrays import Array, namespace
from .moments import in_runs

_RUN = 256  # Rows that are factorised together. The error of their sums stays within a few eps.


class Triangles(NamedTuple):
    """Q'X and Q'y, for a Q with orthonormal columns that span those of X."""

    columns: Array  # (D, m, c)
    responses: Array  # (D, m, M)
    rest: Array  # (D, M): each response's sum of squares outside Q


def stacked(parts: list[Triangles]) -> Triangles:
    """The rows of all the `parts`."""
    xp, (columns, responses, rest) = namespace(parts[0].rest), zip(*parts, strict=True)
    return Triangles(xp.concat(columns, axis=1), xp.concat(responses, axis=1), sum(rest))


def compress(rows: Triangles, qr: Callable[[Array], tuple[Array, Array]]) -> Triangles:
    """The same problems in no more rows than columns, by a tree of QR factorisations."""
    xp, (count, n, c) = namespace(rows.rest), rows.columns.shape
    if n <= c:
        return rows
    length = min(n, max(_RUN, 8 * c))
    (q, r), y = qr(in_runs(rows.columns, length)), in_runs(rows.responses, length)
    inside = q.mT @ y
    outside = y - q @ inside
    correction = q.mT @ outside
    outside = outside - q @ correction
    height = r.shape[1] * c
    shorter = Triangles(
        xp.reshape(r, (count, height, c)),
        xp.reshape(inside + correction, (y.shape[0], height, y.shape[-1])),
        rows.rest + xp.sum(xp.sum(outside * outside, axis=2), axis=1),
    )
    return compress(shorter, qr)
