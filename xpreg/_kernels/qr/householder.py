"""Householder reflections, in LAPACK's convention, across a whole batch at once.

A reflection is ``I - tau v vᵀ`` with ``v[0] = 1``. It is symmetric and orthogonal.
"""

from ..._arrays import Array, device, namespace


def reflector(x: Array) -> tuple[Array, Array, Array]:
    """The ``v (..., n)``, ``tau (...)`` and ``beta (...)`` that send `x` to ``(beta, 0, ..., 0)``.

    If `x` has that form already, the reflection is the identity: ``tau = 0``.
    """
    xp = namespace(x)
    head, tail = x[..., 0], x[..., 1:]
    needed = xp.any(tail != 0, axis=-1)
    peak = xp.where(needed, xp.max(xp.abs(x), axis=-1), 1.0)
    scaled = x / peak[..., None]
    length = peak * xp.sqrt(xp.where(needed, xp.vecdot(scaled, scaled), 1.0))
    beta = xp.where(head < 0, length, -length)  # Opposite to the head, so that nothing cancels.
    v = xp.concat([xp.ones_like(x[..., :1]), tail / (head - beta)[..., None]], axis=-1)
    return v, xp.where(needed, (beta - head) / beta, 0.0), xp.where(needed, beta, head)


def reflect(v: Array, tau: Array, a: Array) -> Array:
    """Apply the reflection to each column of ``a (..., n, k)``."""
    return a - v[..., :, None] * (tau[..., None, None] * (v[..., None, :] @ a))


def triangularise(a: Array) -> tuple[list[tuple[Array, Array]], Array]:
    """The reflections ``(v, tau)`` that reduce ``a (..., n, k)``, and ``R (..., min(n, k), k)``.

    Reflection j acts on the rows from j on.
    """
    xp = namespace(a)
    *batch, n, k = a.shape
    reflections, rows = [], [a[..., :0, :]]
    for j in range(min(n, k)):
        v, tau, beta = reflector(a[..., 0])
        a = reflect(v, tau, a[..., 1:])
        zeros = xp.zeros((*batch, 1, j), dtype=a.dtype, device=device(a))
        reflections.append((v, tau))
        rows.append(xp.concat([zeros, beta[..., None, None], a[..., :1, :]], axis=-1))
        a = a[..., 1:, :]
    return reflections, xp.concat(rows, axis=-2)


def qr(a: Array) -> tuple[Array, Array]:
    """The reduced QR factorisation. It loops over the columns, and never over the batch."""
    reflections, r = triangularise(a)
    q = a[..., len(reflections) :, :0]
    for v, tau in reversed(reflections):
        q = reflect(v, tau, _bordered(q))
    return q, r


def _bordered(a: Array) -> Array:
    """The block diagonal matrix of 1 and `a`."""
    xp = namespace(a)
    *batch, n, k = a.shape
    top = xp.eye(1, k + 1, dtype=a.dtype, device=device(a))
    left = xp.zeros((*batch, n, 1), dtype=a.dtype, device=device(a))
    return xp.concat(
        [xp.broadcast_to(top, (*batch, 1, k + 1)), xp.concat([left, a], axis=-1)], axis=-2
    )
