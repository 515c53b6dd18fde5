"""QR updating, which gives the two vectors of a `choice` without squaring the condition number.

Each problem is a table Q'[X y]. Its first rows span the model, whose columns form a triangle there,
and the rows below hold the residuals of all the others. An add is one Householder reflection. A
drop leaves the triangle with a step in it, and a small factorisation puts that right.
"""

from typing import NamedTuple

from ..._arrays import Array, device, map_fields, namespace
from ..problem.loops import Loops
from ..problem.shortcuts import Cells, surely
from .trials import Model, Proposal, Trial, Trials, repeated, where_each


class Rotated(NamedTuple):
    """A batch of models."""

    table: Array  # (B, m, p + 1), with the response last
    position: Array  # (B, p): each column's place in the triangle; p if it is outside the model
    rounding: Array  # (B, p + 1): the sum of squares that each column's own rounding could make
    beta: Array  # (B, p): the coefficients; zeros outside the model
    inflation: Array  # (B, p): the diagonal of inv(X'X); likewise


def reflect(table: Array, column: Array, top: Array) -> Array:
    """Reflect the rows from `top` (B,) on, so that `column` (B, m) is zero below that."""
    xp = namespace(table)
    rows = xp.arange(table.shape[1], device=device(table))
    x, is_head = xp.where(rows >= top[:, None], column, 0.0), rows == top[:, None]
    norm, head = xp.sqrt(xp.vecdot(x, x)), xp.sum(xp.where(is_head, x, 0.0), axis=-1)
    v = xp.where(is_head, (head + xp.where(head < 0, -norm, norm))[:, None], x)
    tau = xp.where(norm > 0, 1 / (norm * (norm + xp.abs(head))), 0.0)
    reflected = (v * -tau[:, None])[:, :, None] * (v[:, None, :] @ table)
    reflected += table
    return reflected


def move(model: Rotated, k: Array, moving: Array, loops: Loops) -> Rotated:
    """Add or drop column `k` (B,) of the problems that are `moving`."""
    xp, position, (count, p) = namespace(k), model.position, model.position.shape
    size, place = _size(model), Cells(k, count, p).get(position)
    adding, dropping = (moving & (place == p))[:, None], (moving & (place < p))[:, None]
    hot = xp.arange(p, device=device(k)) == k[:, None]
    column = _columns(model.table, k[:, None])[:, :, 0]
    top = loops.smallest(size)  # The rows above it stay as they are.
    table = reflect(model.table[:, top:, :], xp.where(adding, column[:, top:], 0.0), size - top)
    table = xp.concat([model.table[:, :top, :], table], axis=1)

    later = dropping & (position > place[:, None]) & (position < p)
    position = xp.where(later, position - 1, position)
    position = xp.where(hot & adding, size[:, None], xp.where(hot & dropping, p, position))
    branches = lambda x: _after_adds(x, adding, loops), lambda x: _after_drops(x, loops)
    return loops.switch(xp.any(dropping), branches, model._replace(table=table, position=position))


def _after_adds(model: Rotated, added: Array, loops: Loops) -> Rotated:
    """The inverse of a triangle that has grown has one more column, and keeps the others."""
    xp, (triangle, _, live) = namespace(added), _triangle(model, loops)
    last = xp.arange(live.shape[1], device=device(live)) == _size(model)[:, None] - 1
    beta, squares = _solve(model, triangle, live, (last & added)[:, :, None])
    return model._replace(beta=beta, inflation=model.inflation + squares)


def _after_drops(model: Rotated, loops: Loops) -> Rotated:
    xp, model = namespace(model.table), _retriangulate(model, loops)
    triangle, _, live = _triangle(model, loops)
    eye = xp.eye(live.shape[1], dtype=xp.bool, device=device(live))
    beta, inflation = _solve(model, triangle, live, xp.broadcast_to(eye, triangle.shape))
    return model._replace(beta=beta, inflation=inflation)


def _solve(model: Rotated, triangle: Array, live: Array, units: Array) -> tuple[Array, Array]:
    """The coefficients; and the squares in each row of some columns of the triangle's inverse."""
    xp = namespace(triangle)
    right = xp.where(live[:, :, None], model.table[:, : live.shape[1], -1:], 0.0)
    solved = xp.linalg.solve(triangle, xp.concat([right, xp.astype(units, right.dtype)], axis=2))
    inverse = solved[:, :, 1:]
    return _by_column(model, solved[:, :, 0]), _by_column(model, xp.vecdot(inverse, inverse))


def _retriangulate(model: Rotated, loops: Loops) -> Rotated:
    xp = namespace(model.table)
    block, _, live = _block(model, loops, spare=1)
    q, _ = loops.qr(xp.where(live[:, None, :], block, 0.0))
    top = q.mT @ model.table[:, : q.shape[1], :]
    return model._replace(table=xp.concat([top, model.table[:, q.shape[1] :, :]], axis=1))


def vectors(model: Rotated, loops: Loops) -> tuple[Array, Array, Array]:
    """The diagonal and the response's row, (B, p), and the RSS, as a sweep would give them.

    What is no more than the rounding of the data is zero: the residuals of a dependent column,
    those of a perfect fit, and the coefficients that such a fit does not need.
    """
    xp, p, size = namespace(model.table), model.position.shape[1], _size(model)
    top = loops.smallest(size)
    below = xp.arange(top, model.table.shape[1], device=device(size)) >= size[:, None]
    residuals = model.table[:, top:, :]
    if not surely(below, lambda: xp.all(below)):
        residuals = xp.where(below[:, :, None], residuals, 0.0)
    squares = xp.sum(residuals * residuals, axis=1)
    products = (residuals[:, :, p:].mT @ residuals)[:, 0, :p]
    beta, inflation = model.beta, model.inflation

    level = rounding_of_fit(model, beta)[:, None]
    perfect, inside = squares[:, p:] <= level, model.position < p
    dependent = squares[:, :p] <= model.rounding[:, :p] * xp.astype(size + 1, beta.dtype)[:, None]
    beta = xp.where(perfect & (beta * beta <= level * inflation), 0.0, beta)
    return (
        xp.where(inside, -inflation, xp.where(dependent, 0.0, squares[:, :p])),
        xp.where(inside, beta, xp.where(perfect | dependent, 0.0, products)),
        xp.where(perfect, 0.0, squares[:, p:])[:, 0],
    )


def rounding_of_fit(model: Rotated, beta: Array) -> Array:
    """The RSS that the rounding of the data could leave of an exact fit by `beta`."""
    columns = namespace(beta).vecdot(beta * beta, model.rounding[:, :-1])
    return model.rounding[:, -1] + columns / 4  # One rounding is half an eps at most.


def leverage(model: Rotated, z: Array, loops: Loops) -> Array:
    """z' inv(X'X) z over the model's columns."""
    return regress(model, z, loops)[1]


def regress(model: Rotated, products: Array, loops: Loops) -> tuple[Array, Array]:
    """The coefficients (B, p) of a vector with these `products`, and the SS that they explain."""
    xp, (triangle, order, live) = namespace(products), _triangle(model, loops)
    z = xp.where(live, xp.take_along_axis(products, order, axis=1), 0.0)
    # Reversed, the transpose is an upper triangle too, which no solver pivots.
    x = xp.linalg.solve(xp.flip(triangle.mT, axis=(1, 2)), xp.flip(z, axis=1)[:, :, None])
    beta = xp.linalg.solve(triangle, xp.flip(x, axis=1))[:, :, 0]
    return _by_column(model, beta), xp.sum(x * x, axis=(1, 2))


def _by_column(model: Rotated, x: Array) -> Array:
    """From the order of the triangle, (B, k), to (B, p), with zeros outside the model."""
    xp, inside = namespace(x), model.position < model.position.shape[1]
    return xp.where(inside, xp.take_along_axis(x, xp.where(inside, model.position, 0), axis=1), 0.0)


def _triangle(model: Rotated, loops: Loops) -> tuple[Array, Array, Array]:
    """`_block`, with exact zeros below the diagonal and the identity beyond the model."""
    block, order, live = _block(model, loops)
    xp = namespace(block)
    eye = xp.eye(block.shape[1], dtype=block.dtype, device=device(block))
    return xp.where(live[:, None, :], xp.triu(block), eye), order, live


def _block(model: Rotated, loops: Loops, spare: int = 0) -> tuple[Array, Array, Array]:
    """The top of the models' columns in order, (B, k, k); which those are; and which are real."""
    xp, p = namespace(model.table), model.position.shape[1]
    k = loops.largest(_size(model) + spare, min(p, model.table.shape[1]))
    order = xp.argsort(model.position, axis=1)[:, :k]
    live = xp.take_along_axis(model.position, order, axis=1) < p
    return _columns(model.table[:, :k, :], order), order, live


def _columns(table: Array, which: Array) -> Array:
    xp, shape = namespace(table), (*table.shape[:2], which.shape[1])
    if shape[0] == 1:  # Several times faster.
        return xp.take(table, which[0, :], axis=2)
    return xp.take_along_axis(table, xp.broadcast_to(which[:, None, :], shape), axis=2)


def _size(model: Rotated) -> Array:
    xp, position = namespace(model.position), model.position
    return xp.sum(xp.astype(position < position.shape[1], position.dtype), axis=1)


class RotatedTrials(Trials):
    """Trials of groups by QR, each on its own copy of the table. `Model.matrix` is `Rotated`."""

    def _scratch(self, model: Model, copies: int, width: int) -> Rotated:
        return map_fields(lambda x: repeated(x, copies), model.matrix)

    def _propose(self, model: Model, trial: Trial, d: Array, v: Array) -> Proposal:
        moved = move(trial.scratch, trial.pivot, trial.busy, self.loops)
        return Proposal(moved, *vectors(moved, self.loops))

    def _accept(self, trial: Trial, proposal: Proposal, moved: Array) -> Rotated:
        return where_each(moved, proposal.scratch, trial.scratch)

    def matrix_after(self, model: Model, trial: Trial, made: Array) -> Rotated:
        return where_each(made, trial.scratch, model.matrix)

    def leverage(self, model: Model, z: Array) -> Array:
        return leverage(model.matrix, z, self.loops)
