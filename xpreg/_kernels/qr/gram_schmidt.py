"""Extend an orthonormal basis by one vector, in O(nm).

The basis is given as `blocks`: matrices ``(..., m_i, n)`` whose rows together are orthonormal.
"""

import math
from collections.abc import Callable

from ..._arrays import Array, namespace
from .linalg import Driver, dot, join, matvec, scale

ROUNDING = 8
"""The multiple of eps, relative to a vector's norm, under which a part of it is only noise."""

CANCELLATION = 64
"""A vector this much longer than its remainder has the remainder found in extra precision."""


def project(blocks: list[Array], x: Array) -> tuple[Array, Array]:
    """Split `x` into its coordinates along the orthonormal rows of `blocks`, and the remainder."""
    coordinates = []
    for block in blocks:
        coordinates.append(matvec(block, x))
        if block.shape[-2]:
            x = x - matvec(block.mT, coordinates[-1])
    return join(coordinates, axis=-1), x


def new_direction(
    blocks: list[Array], x: Array, x_error: Callable[[], Array], driver: Driver
) -> tuple[Array, Array, Array]:
    """Split `x` into coordinates, and the direction and length of what lies outside `blocks`.

    A projection that takes little away leaves a remainder orthogonal to working precision. Any
    other is repeated, and twice is enough (Kahan): if the second also takes much away, the
    remainder was only rounding error. If the first took nearly all, its own rounding and that of
    `x`, which `x_error` gives, would be a large share of the remainder; they are put right first.
    """
    xp = namespace(x)
    inside, outside = project(blocks, x)
    known, unknown = xp.vecdot(inside, inside), dot(outside, outside)
    again, cancelled = 4 * known > unknown, known > CANCELLATION**2 * unknown

    def put_right(outside: Array) -> Array:
        precise = _precise_remainder(blocks, x, inside) + x_error()
        return xp.where(cancelled[..., None], precise, outside)

    def project_again(state: tuple[Array, Array]) -> tuple[Array, Array]:
        correction, remainder = project(blocks, state[1])
        mask = again[..., None]  # No problem's rounding depends on its neighbours.
        return xp.where(mask, correction, 0.0), xp.where(mask, remainder, state[1])

    outside = driver.repeat(lambda _: cancelled, put_right, outside, 1)
    first = (xp.zeros_like(inside), outside)
    correction, outside = driver.repeat(lambda _: again, project_again, first, 1)
    squares = dot(outside, outside)
    noise = (ROUNDING * float(xp.finfo(x.dtype).eps)) ** 2 * known
    real = squares > xp.maximum(xp.vecdot(correction, correction), noise)
    length = xp.sqrt(xp.where(real, squares, 1.0))
    direction = outside / xp.where(real, length, xp.inf)[..., None]
    return inside + correction, direction, xp.where(real, length, 0.0)


def _precise_remainder(blocks: list[Array], x: Array, coordinates: Array) -> Array:
    """The remainder that `project` gives, but with an error far below eps times `x`.

    Both factors are split into a head of half the digits, on a fixed grid, and a tail. The product
    of the heads is then exact, and the products that do round are small (Ozaki's scheme).
    """
    xp = namespace(x)
    grid = 2.0 ** math.ceil(math.log2(xp.finfo(x.dtype).eps) / 2 + 1)

    def head(a: Array, step: Array | float) -> Array:
        return xp.round(a / step) * step

    step = grid * scale(xp.sqrt(xp.vecdot(coordinates, coordinates)))[..., None]
    exact, rest, start = 0.0, 0.0, 0
    for block in blocks:
        if block.shape[-2] == 0:
            continue
        q, c = block.mT, coordinates[..., start : start + block.shape[-2]]
        q_head, c_head = head(q, grid), head(c, step)
        exact = exact + matvec(q_head, c_head)
        rest = rest + matvec(q_head, c - c_head) + matvec(q - q_head, c)
        start += block.shape[-2]
    return (x - exact) - rest
