"""The swept matrix, of which a row or a group's block is brought up to date when it is needed."""

from typing import Any

import numpy as np

from ...._status import NONFINITE, NOT_COVARIANCE
from ...numba.compiling import part
from ...numba.simd import (
    address,
    full,
    lane,
    lanes,
    lanes_before,
    load,
    load_where,
    some,
    store,
    where,
)
from ..numba.records import INSIDE, OPEN, Batch, Settings
from .records import Structure, Work


@part
def fault_in_matrix(batch: Batch, rule: Settings, work: Work, state: Any) -> int:
    """Check every entry in use, unless the last problem had the same matrix and the same scales."""
    w, design = work.scale, batch.design[state.problem]
    same = design == state.checked_design
    for j in range(rule.p):
        same &= w[j] == work.checked_scale[j]
        work.checked_scale[j] = w[j]
    if same:
        return 0
    top, nonfinite, skew = design * batch.matrix.shape[1], False, False
    for i in range(rule.p):
        own = address(batch.matrix, top + i)
        for j in range(i if w[i] > 0 else 0):
            if w[j] > 0:
                x, y = own[j] * w[i] * w[j], address(batch.matrix, top + j)[i] * w[i] * w[j]
                nonfinite |= x * 0 + y * 0 != 0
                skew |= abs(x - y) > rule.tol.asymmetry
    state.checked_design = -1 if nonfinite or skew else design
    return NONFINITE if nonfinite else NOT_COVARIANCE if skew else 0


@part
def forget_sweeps(rule: Settings, work: Work, state: Any) -> None:
    """Go back to the matrix as it was given."""
    w = work.scale
    for j in range(0, work.width, lanes(w)):
        store(work.diagonal, j, where(load(w, j) > 0, full(w, 1), 0))
        store(work.response, j, load(work.correlation, j))
    for j in range(rule.p):
        work.slot[j] = -1
    for g in range(len(work.terms)):
        work.terms[g].age = -1
    state.length, state.n_rows, state.rss = 0, 0, 1.0


@part
def current_row(batch: Batch, work: Work, state: Any, k: int) -> Any:
    """Row k of the model's matrix, which is kept from here on. Its entry k is out of date."""
    if work.slot[k] < 0:
        _read_row(batch, work, state, k, address(work.rows, state.n_rows))
        work.slot[k], work.age[k], state.n_rows = state.n_rows, 0, state.n_rows + 1
    row = address(work.rows, work.slot[k])
    take_sweeps(work, k, work.age[k], state.length, row)
    work.age[k] = state.length
    return row


@part
def _read_row(batch: Batch, work: Work, state: Any, k: int, row: Any) -> None:
    given = address(batch.matrix, batch.design[state.problem] * batch.matrix.shape[1] + k)
    for j in range(0, work.width, lanes(row)):
        scale = load(work.scale, j)
        store(row, j, load_where(scale > 0, given, j) * scale * work.scale[k])


@part
def take_sweeps(work: Work, k: int, start: int, end: int, row: Any) -> None:
    """Put row k through the sweeps from `start` to `end`, four in a pass."""
    c, rest = work.weights, start + (end - start) % 4
    for j in range(0, work.width if rest > start else 0, lanes(row)):
        x = load(row, j)
        for t in range(start, rest):
            u = address(work.history, t)
            x = x - u[k] * c[t] * load(u, j)
        store(row, j, x)
    for t in range(rest, end, 4):
        u0, u1 = address(work.history, t), address(work.history, t + 1)
        u2, u3 = address(work.history, t + 2), address(work.history, t + 3)
        c0, c1, c2, c3 = u0[k] * c[t], u1[k] * c[t + 1], u2[k] * c[t + 2], u3[k] * c[t + 3]
        for j in range(0, work.width, lanes(row)):
            x = c0 * load(u0, j) + c1 * load(u1, j) + c2 * load(u2, j)
            store(row, j, load(row, j) - x - c3 * load(u3, j))


@part
def update_block(batch: Batch, groups: Structure, work: Work, state: Any, g: int) -> None:
    """Bring the entries above the diagonal of group g's block up to date."""
    w, term, at, start = work.scale, work.terms[g], groups.members_at[g], groups.block_at[g]
    m, step, blocks = groups.members_at[g + 1] - at, lanes(w), work.blocks
    width, own = (m + step - 1) & -step, address(work.triangle, 0)
    if term.age < 0:
        top = batch.design[state.problem] * batch.matrix.shape[1]
        for j in range(start, start + m * width, step):
            store(blocks, j, full(w, 0))
        for a in range(m - 1):
            i = groups.members[at + a]
            given = address(batch.matrix, top + i)
            for c in range(a + 1, m if w[i] > 0 else 0):
                j = groups.members[at + c]
                blocks[start + a * width + c] = given[j] * w[j] * w[i] if w[j] > 0 else 0
        term.age = 0
    adjacent = groups.members[at + m - 1] - groups.members[at] == m - 1
    for t in range(term.age, state.length):
        u, first = address(work.history, t), groups.members[at]
        if not adjacent:
            for a in range(m):
                own[a] = u[groups.members[at + a]]
            u, first = own, 0
        for j in range(0, width, step):
            x = load_where(lanes_before(w, m - j), u, first + j) * work.weights[t]
            for a in range(min(j + step, m) - 1):
                cell = start + a * width + j
                store(blocks, cell, load(blocks, cell) - u[first + a] * x)
    term.age = state.length


@part
def begin_trial(work: Work, state: Any) -> None:
    for j in range(0, work.width, lanes(work.scale)):
        store(work.trial_diagonal, j, load(work.diagonal, j))
        store(work.trial_response, j, load(work.response, j))
        store(work.trial_role, j, load(work.role, j))
    state.growth, state.rise, state.fall, state.trial_length = 0, 0.0, 0.0, state.length


@part
def sweep_in_trial(batch: Batch, work: Work, state: Any, k: int, most_inflation: float) -> None:
    """Add or drop column k, unless an add would take a variance inflation past the most."""
    w, t = work.scale, state.trial_length
    diagonal, response, role = work.trial_diagonal, work.trial_response, work.trial_role
    d, v, row = np.float64(diagonal[k]), np.float64(response[k]), address(work.history, t)
    work.weights[t] = 1 / d  # It is used as it is stored, so that `reopen` rounds alike.
    weight, adding, inflated = np.float64(work.weights[t]), role[k] == OPEN, full(w, 0) > 0
    if state.for_good and work.slot[k] < 0:  # Its row may never be needed again.
        _read_row(batch, work, state, k, row)
        age = 0
    else:
        known, age = current_row(batch, work, state, k), state.length
        for j in range(0, work.width, lanes(w)):
            store(row, j, load(known, j))
    take_sweeps(work, k, age, t, row)
    for j in range(0, work.width if adding else 0, lanes(w)):
        inflation = load(row, j) * load(row, j) * weight - load(diagonal, j)
        inflated = inflated | ((load(role, j) == INSIDE) & (inflation > most_inflation))
    if some(inflated):
        return
    for j in range(0, work.width, lanes(w)):
        hot, u = lane(w, k - j), load(row, j)
        store(row, j, where(hot, d - np.copysign(1.0, d), u))
        store(diagonal, j, where(hot, -weight, load(diagonal, j) - u * u * weight))
        store(response, j, where(hot, v * abs(weight), load(response, j) - u * (v * weight)))
        store(role, j, where(hot, INSIDE if adding else OPEN, load(role, j)))
    work.pivots[t], state.trial_length = k, t + 1
    if adding:
        state.growth, state.fall = state.growth + 1, state.fall + v * v * weight
    else:
        state.growth, state.rise = state.growth - 1, state.rise - v * v * weight


@part
def accept_trial(work: Work, state: Any) -> None:
    for j in range(0, work.width, lanes(work.scale)):
        store(work.diagonal, j, load(work.trial_diagonal, j))
        store(work.response, j, load(work.trial_response, j))
        store(work.role, j, load(work.trial_role, j))
    state.length, state.rss = state.trial_length, state.rss + state.rise - state.fall
    state.size, state.df = state.size + state.growth, state.df - state.growth
