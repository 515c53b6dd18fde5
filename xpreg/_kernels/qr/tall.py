"""A QR factorisation whose error does not grow with the rows, and its derivative.

The rounding error of a sum of n terms grows as n, not as its root, when values repeat as they do
in indicator columns. So a tall matrix is factorised in blocks of rows, and then their stacked
triangles are (TSQR: Demmel, Grigori, Hoemmen and Langou, 2012).
"""

from collections.abc import Callable

from ..._arrays import Array, namespace
from .linalg import identity, pad

BLOCK = 256
"""The most rows that a narrow matrix has factorised at once. It sets the default tolerance."""


def block_rows(k: int) -> int:
    """The most rows of `k` columns that are factorised at once."""
    return max(BLOCK, 8 * k)


def qr_in_blocks(qr: Callable[[Array], tuple[Array, Array]], a: Array) -> tuple[Array, Array]:
    """The reduced factorisation of ``a (..., n, k)``, by calls of `qr` on short matrices."""
    xp = namespace(a)
    *batch, n, k = a.shape
    count = -(-n // block_rows(k))
    if count <= 1:
        return qr(a)
    length = -(-n // count)
    q, r = qr(xp.reshape(pad(a, count * length - n, axis=-2), (*batch, count, length, k)))
    mix, r = qr_in_blocks(qr, xp.reshape(r, (*batch, count * k, k)))
    q = q @ xp.reshape(mix, (*batch, count, k, k))
    return xp.reshape(q, (*batch, count * length, k))[..., :n, :], r


def qr_tangent(q: Array, r: Array, da: Array) -> tuple[Array, Array]:
    """How `q` and `r` change when their product changes by `da`.

    The usual formula divides by R's diagonal, so one dependent column would make all of it NaN.
    Here such a column is held still, and the change is right for the others.
    """
    xp = namespace(r)
    m = r.shape[-2]
    square = r[..., :m]
    noise = block_rows(m) * float(xp.finfo(r.dtype).eps) / 8
    dependent = xp.linalg.diagonal(square) ** 2 <= noise**2 * xp.sum(square**2, axis=-2)
    still = dependent[..., None, :]
    inverse = xp.linalg.inv(xp.where(still, identity(m, r), square))
    moved = xp.where(still, 0.0, da[..., :m]) @ inverse
    inside = q.mT @ moved
    lower = xp.tril(inside, k=-1)
    dq = moved + q @ (lower - lower.mT - inside)
    return dq, xp.triu(q.mT @ (da - dq @ r))
