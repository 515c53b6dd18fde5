"""Find the collinear columns of a triangle, and factorise the others, in O(k³).

A column is collinear if too little of it lies outside the span of the kept columns before it. R's
diagonal tells that only up to the first such column, whose rounding error passes for a direction
and hides a part of later ones. So a large diagonal entry clears its column, and a small one only
makes it a suspect. All the suspects are judged together, by a few more factorisations.
"""

from typing import NamedTuple

from ..._arrays import Array, namespace
from ..problem.shortcuts import surely
from .linalg import Driver, identity, join, positions


class Limits(NamedTuple):
    """For each column ``(..., k)``, the size of remainder at or under which it is collinear."""

    least: Array  # That size, if the columns before it were exact.
    error: Array  # Its own rounding error, which it hands on to the columns that it helps to fit.
    most: Array  # That size, whatever they hand on.


def set_aside(triangle: Array, limits: Limits, driver: Driver) -> tuple[Array, Array, Array]:
    """Which columns are ``kept (..., k)``, and ``U`` and ``R`` such that ``U @ R`` is those.

    Both are ``(..., k, k)``. For a column that is not kept, U has a zero column and R a zero row.
    """
    xp = namespace(triangle)
    fixed = driver.constant(triangle)
    suspect = xp.abs(xp.linalg.diagonal(fixed)) <= limits.most
    span = xp.where(suspect[..., None, :], 0.0, identity(triangle.shape[-1], triangle))
    if surely(suspect, lambda: not suspect.any()):
        return ~suspect, span, triangle
    unused = xp.all(fixed == 0, axis=-2) & xp.all(fixed == 0, axis=-1)  # These hide nothing.
    doubtful = xp.any(suspect & ~unused, axis=-1)

    def decide(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        kept = _settle(fixed, _guess(fixed, suspect, limits, driver), suspect, limits, driver)
        span, smaller = _factorise_kept(triangle, kept, driver)
        kept = kept & (xp.linalg.diagonal(smaller) != 0)
        mask = doubtful[..., None, None]  # No problem's rounding depends on its neighbours.
        return (
            xp.where(doubtful[..., None], kept, state[0]),
            xp.where(mask, span, state[1]),
            xp.where(mask, smaller, state[2]),
        )

    return driver.repeat(lambda _: doubtful, decide, (~suspect, span, triangle), 1)


def _over_diagonal(triangle: Array, diagonal: Array, driver: Driver) -> tuple[Array, Array]:
    """Factorise `triangle` stacked on a diagonal matrix; return the top half of Q, and R."""
    k = triangle.shape[-1]
    q, r = driver.qr(join([triangle, identity(k, triangle) * diagonal[..., None, :]], axis=-2))
    return q[..., :k, :], r


def _guess(triangle: Array, suspect: Array, limits: Limits, driver: Driver) -> Array:
    """The columns to keep, which is right for all but those close to their limit.

    Each column gets a direction of its own, as long as its limit. That outweighs the rounding
    error of a collinear column, which then hides nothing, and is nothing to any other.
    """
    xp = namespace(triangle)
    ridge = limits.error + xp.where(suspect, limits.least, 0.0)
    top, _ = _over_diagonal(triangle, xp.where(ridge > 0, ridge, 1.0), driver)
    return ~suspect | (xp.sum(top**2, axis=-2) > 0.5)


def _settle(triangle: Array, kept: Array, suspect: Array, limits: Limits, driver: Driver) -> Array:
    """Test the guess `kept` until it stands. Each round settles the first wrong column."""
    xp = namespace(triangle)
    k = triangle.shape[-1]
    column = positions(k, triangle)

    def correct(state: tuple[Array, Array]) -> tuple[Array, Array]:
        kept, settled = state
        found = ~suspect | _independent(triangle, kept, limits, driver)
        wrong = (found != kept) & (column > settled[..., None])
        return kept ^ wrong, xp.min(xp.where(wrong, column, k), axis=-1)

    start = (kept, xp.zeros_like(kept[..., 0], dtype=xp.int32) - 1)
    return driver.repeat(lambda state: state[1] < k, correct, start, k)[0]


def _independent(triangle: Array, kept: Array, limits: Limits, driver: Driver) -> Array:
    """Which columns stand clear of the `kept` columns before them."""
    xp = namespace(triangle)
    span, smaller = _factorise_kept(triangle, kept, driver)
    inside = xp.triu(span.mT @ triangle, k=1)
    remainder = xp.linalg.vector_norm(triangle - span @ inside, axis=-2)
    coefficients = xp.linalg.solve(regular(smaller), inside)
    inherited = xp.linalg.vector_norm(coefficients * limits.error[..., None], axis=-2)
    return (remainder > limits.least + inherited) | (remainder > limits.most)


def _factorise_kept(triangle: Array, kept: Array, driver: Driver) -> tuple[Array, Array]:
    """Each other column is replaced by a direction of its own, so that all keep their places."""
    xp = namespace(triangle)
    columns = kept[..., None, :]
    span, smaller = _over_diagonal(
        xp.where(columns, triangle, 0.0), xp.astype(~kept, triangle.dtype), driver
    )
    return xp.where(columns, span, 0.0), xp.where(columns & kept[..., None], smaller, 0.0)


def regular(triangle: Array) -> Array:
    """`triangle`, with the identity's column for each one that has a zero on the diagonal."""
    xp = namespace(triangle)
    present = xp.linalg.diagonal(triangle)[..., None, :] != 0
    if surely(present, lambda: present.all()):
        return triangle
    return xp.where(present, triangle, identity(triangle.shape[-1], triangle))
