"""Batched linear algebra that keeps a shared matrix shared, and the loops that a library may own.

All arguments have the same number of batch axes, of which some may have length 1.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, device, namespace

RUN = 1024
"""The most terms that a product adds up in a row, which bounds its rounding error."""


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


def _itself(x: Array) -> Array:
    return x


class Driver(NamedTuple):
    """The operations that some library does better in a way of its own."""

    qr: Callable[[Array], tuple[Array, Array]] = _library_qr
    """The reduced QR factorisation."""
    scan_rows: Callable[..., tuple[Array, Array]] = _scan_rows
    """Run ``carry, row = step(carry, i)`` for ``i < count``; return the carry and the rows."""
    repeat: Callable[..., Any] = _repeat
    """Run ``state = step(state)`` while any of ``pending(state)`` holds, at most `limit` times."""
    constant: Callable[[Array], Array] = _itself
    """The same values, with no derivative."""


def matvec(a: Array, x: Array) -> Array:
    """``a (..., m, n)`` times ``x (..., n)``."""
    return _on_vectors(_matmul_in_runs, a, x)


def dot(a: Array, b: Array) -> Array:
    """The inner products of ``a (..., n)`` and ``b (..., n)``."""
    xp = namespace(a)
    if a.shape[-1] <= RUN:
        return xp.vecdot(a, b)
    (a, a_rest), (b, b_rest) = _runs(a), _runs(b)
    return _total(xp.vecdot(a, b)) + xp.vecdot(a_rest, b_rest)


def _matmul_in_runs(a: Array, b: Array) -> Array:
    xp = namespace(a)
    if a.shape[-1] <= RUN:
        return xp.matmul(a, b)
    (a, a_rest), (b, b_rest) = _runs(a), _runs(b.mT)
    parts = xp.matmul(xp.moveaxis(a, -2, -3), xp.moveaxis(b, -3, -1))
    return _total(xp.moveaxis(parts, -3, -1)) + xp.matmul(a_rest, b_rest.mT)


def _runs(x: Array) -> tuple[Array, Array]:
    """The last axis as whole runs ``(..., count, RUN)``, and the rest of it."""
    count = x.shape[-1] // RUN
    whole = namespace(x).reshape(x[..., : count * RUN], (*x.shape[:-1], count, RUN))
    return whole, x[..., count * RUN :] if x.shape[-1] % RUN else x[..., :0]


def _total(x: Array) -> Array:
    xp = namespace(x)
    if x.shape[-1] <= RUN:
        return xp.sum(x, axis=-1)
    x, rest = _runs(x)
    return _total(xp.sum(x, axis=-1)) + xp.sum(rest, axis=-1)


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
    exponent = xp.floor(xp.log2(xp.where(norm > 0, norm, 1.0)))
    if hasattr(xp, "ldexp"):  # It is not in the standard, but CUDA's `pow` is not exact.
        return xp.ldexp(xp.ones_like(exponent), xp.astype(exponent, xp.int32))
    return 2.0**exponent
