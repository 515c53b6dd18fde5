"""The arithmetic of `search`: a pivot's row from the history, and the sweep on it."""

from typing import Any

import numpy as np

from ...._arrays import Array
from ...numba.compiling import part
from ...numba.products import add_products
from ...numba.scratch import BLOCK
from ...numba.simd import (
    address,
    full,
    lane,
    lanes,
    load,
    load_where,
    some,
    store,
    total,
    where,
)
from .records import INSIDE, Batch, Settings, Work


@part
def pivot_row(
    batch: Batch, b: int, rule: Settings, work: Work, k: int, n_folded: int, length: int
) -> bool:
    """Rebuild row k at the end of the history. Returns whether it fails Clarke's test."""
    w, row, weight = work.scale, address(work.history, length), 1 / np.float64(work.diagonal[k])
    work.weights[length] = weight
    if rule.wide:
        given = work.gains
        _row_from_columns(batch.matrix, work, k, given)
    else:
        given = address(batch.matrix, batch.design[b] * batch.matrix.shape[1] + k)
    # What the history takes away is summed four sweeps to a pass. The last pass makes the row.
    share, t = address(work.folded, k) if n_folded else work.zeros, n_folded
    while t + 4 < length:
        terms = _four_terms(work, k, t, length)
        for j in range(0, work.width, lanes(w)):
            store(row, j, _add_terms(load(share, j), terms, j))
        share, t = row, t + 4
    terms = _four_terms(work, k, t, length)
    own, inflation = w[k], full(w, 0)
    for j in range(0, work.width, lanes(w)):
        scale = load(work.scale, j)
        x = load_where(scale > 0, given, j) * scale * own - _add_terms(load(share, j), terms, j)
        store(row, j, x)
        inflation = max(inflation, x * x * weight - load(work.diagonal, j))
    return some(inflation > 1 / rule.tol.collinear) and _inflates_model(rule, work, row, weight)


@part
def _inflates_model(rule: Settings, work: Work, row: Any, weight: float) -> bool:
    """Whether a sweep on `row` takes a variance inflation factor in the model past 1 / tol."""
    for j in range(0, work.width, lanes(row)):
        inflation = load(row, j) * load(row, j) * weight - load(work.diagonal, j)
        if some((load(work.role, j) >= INSIDE) & (inflation > 1 / rule.tol.collinear)):
            return True
    return False


@part
def _four_terms(work: Work, k: int, t: int, length: int) -> tuple[Any, ...]:
    return (
        _term(work, k, t, length),
        _term(work, k, t + 1, length),
        _term(work, k, t + 2, length),
        _term(work, k, t + 3, length),
    )


@part
def _add_terms(x: Any, terms: tuple[Any, ...], j: int) -> Any:
    (u0, c0), (u1, c1), (u2, c2), (u3, c3) = terms
    return x + c0 * load(u0, j) + c1 * load(u1, j) + c2 * load(u2, j) + c3 * load(u3, j)


@part
def _term(work: Work, k: int, t: int, length: int) -> tuple[Any, float]:
    """Sweep t's u, and its multiple in row k. Past the end of the history they are zero."""
    u = address(work.history, t) if t < length else work.zeros
    return u, u[k] * work.weights[min(t, length)]


@part
def fold(work: Work, p: int, start: int, end: int) -> None:
    """Add the sweeps from `start` to `end` to `Work.folded`.

    For every row at once, this runs at the speed of arithmetic; for one, at that of memory.
    """
    for i in range(0, p, BLOCK):
        for j in range(0, work.width, lanes(work.scale)):
            for row in range(i, i if start else i + BLOCK):
                store(address(work.folded, row), j, full(work.scale, 0))
            add_products(work.history, work.weights, start, end, i, j, work.folded)


@part
def _row_from_columns(columns: Array, work: Work, k: int, row: Any) -> None:
    """The products of column k with every usable column."""
    w = work.scale
    for j in range(0, work.width, lanes(w)):
        store(row, j, full(w, 0))
    for i in range(len(columns)):
        cells = address(columns, i)
        for j in range(0, work.width, lanes(w)):
            store(row, j, load(row, j) + cells[k] * load_where(load(w, j) > 0, cells, j))


@part
def sweep(work: Work, k: int, length: int) -> float:
    """Sweep on k, whose row ends the history. Returns the fall in RSS."""
    row, d, v = (
        address(work.history, length),
        np.float64(work.diagonal[k]),
        np.float64(work.response[k]),
    )
    weight = 1 / d
    for j in range(0, work.width, lanes(row)):
        u, at_k = load(row, j), lane(row, k - j)
        diagonal = load(work.diagonal, j) - u * u * weight
        response = load(work.response, j) - u * (v * weight)
        store(work.diagonal, j, where(at_k, -weight, diagonal))
        store(work.response, j, where(at_k, v * abs(weight), response))
    row[k], work.pivots[length] = d - np.copysign(1.0, d), k
    return v * v * weight


@part
def is_skew(batch: Batch, b: int, rule: Settings, work: Work, k: int, length: int) -> bool:
    """Whether row k of the caller's matrix disagrees with the row of an earlier pivot."""
    top = batch.design[b] * batch.matrix.shape[1]
    row, most = address(batch.matrix, top + k), rule.tol.asymmetry / work.scale[k]
    for t in range(length):
        i = work.pivots[t]
        if abs(row[i] - address(batch.matrix, top + i)[k]) * work.scale[i] > most:
            return True
    return False


@part
def is_finite(work: Work, vector: Any) -> bool:
    zeros = full(vector, 0)
    for j in range(0, work.width, lanes(vector)):
        zeros = zeros + load(vector, j) * 0
    return total(zeros) == 0
