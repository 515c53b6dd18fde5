"""Batched linear algebra that keeps a shared matrix shared, and the loops that a library may own.

All arguments have the same number of batch axes, of which some may have length 1.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, device, namespace


def _library_qr(a: Array) -> tuple[Array, Array]:
    return namespace(a).linalg.qr(a)


def _scan_rows(step: Callable[..., Any], carry: Array, count: int) -> tuple[Array, Array]:
    xp, rows = namespace(carry), []
    for i in range(count):
        carry, row = step(carry, i)
        rows.append(xp.moveaxis(row, -1, 0))  # The batch axes stay innermost in memory.
    return carry, xp.moveaxis(xp.stack(rows), (0, 1), (-2, -1))


def _repeat(pending: Callable[..., Array], step: Callable[..., Any], state: Any, limit: int) -> Any:
    for _ in range(limit):
        mask = pending(state)
        if not namespace(mask).any(mask):
            break
        state = step(state)
    return state


class Driver(NamedTuple):
    """The three operations that some library does better in a way of its own."""

    qr: Callable[[Array], tuple[Array, Array]] = _library_qr
    """The reduced QR factorisation."""
    scan_rows: Callable[..., tuple[Array, Array]] = _scan_rows
    """Run ``carry, row = step(carry, i)`` for ``i < count``; return the carry and the rows."""
    repeat: Callable[..., Any] = _repeat
    """Run ``state = step(state)`` while any of ``pending(state)`` holds, at most `limit` times."""


def matvec(a: Array, x: Array) -> Array:
    """``a (..., m, n)`` times ``x (..., n)``."""
    return _on_vectors(namespace(a).matmul, a, x)


def solve(a: Array, x: Array) -> Array:
    """Solve ``a (..., n, n)`` for ``x (..., n)``. On an upper triangle it is back substitution."""
    return _on_vectors(_solve, a, x) if x.shape[-1] else x


def _solve(a: Array, b: Array) -> Array:
    xp = namespace(a)
    if a.shape[:-2] != b.shape[:-2]:  # Not every library's solver broadcasts.
        batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        a, b = (xp.broadcast_to(x, (*batch, *x.shape[-2:])) for x in (a, b))
    return xp.linalg.solve(a, b)


def _on_vectors(operation: Callable[[Array, Array], Array], a: Array, x: Array) -> Array:
    xp = namespace(a)
    *batch, n = x.shape
    if batch and math.prod(a.shape[:-2]) == 1:  # One call serves all the vectors.
        columns = operation(xp.reshape(a, a.shape[-2:]), xp.reshape(x, (math.prod(batch), n)).mT)
        return xp.reshape(columns.mT, (*batch, a.shape[-2]))
    return operation(a, x[..., None])[..., 0]


def join(parts: list[Array], axis: int) -> Array:
    """Concatenate along a negative `axis`, broadcasting the axes before it."""
    xp = namespace(parts[0])
    leading = {tuple(part.shape[:axis]) for part in parts}
    if len(leading) > 1:
        shape = np.broadcast_shapes(*leading)
        parts = [xp.broadcast_to(part, (*shape, *part.shape[axis:])) for part in parts]
    return xp.concat(parts, axis=axis)


def pad(a: Array, count: int, axis: int) -> Array:
    """`a` followed by `count` zeros along a negative `axis`."""
    if count == 0:
        return a
    xp = namespace(a)
    shape = list(a.shape)
    shape[axis] = count
    return xp.concat([a, xp.zeros(tuple(shape), dtype=a.dtype, device=device(a))], axis=axis)


def identity(k: int, like: Array) -> Array:
    """The identity of order `k`, beside the matrices `like` and with batch axes of length 1."""
    xp = namespace(like)
    eye = xp.eye(k, dtype=like.dtype, device=device(like))
    return xp.reshape(eye, (1,) * (like.ndim - 2) + (k, k))


def positions(k: int, like: Array) -> Array:
    """``0, ..., k - 1`` beside `like`."""
    xp = namespace(like)
    return xp.arange(k, dtype=xp.int32, device=device(like))


def scale(norm: Array) -> Array:
    """The divisor of a vector that has this norm: a power of two, so that division is exact."""
    xp = namespace(norm)
    return 2.0 ** xp.floor(xp.log2(xp.where(norm > 0, norm, 1.0)))
