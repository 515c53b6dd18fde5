"""What a group's move would do: from its own block where that is sure, or else by making it."""

from math import inf
from typing import Any

import numpy as np

from ...numba.compiling import part
from ...numba.formulas import hidden_gain, is_inconsistent, stands_clear
from ...numba.simd import address, full, lanes, load, store
from ..group_formulas import SAFETY
from ..numba.records import INSIDE, OPEN, Batch, Settings
from .formulas import inflation_bound
from .matrix import begin_trial, current_row, sweep_in_trial, update_block
from .records import Structure, Work


@part
def attempt(
    batch: Batch, rule: Settings, groups: Structure, work: Work, state: Any, g: int
) -> None:
    """Make group g's move in the trial's vectors, as `Trials.attempt` does."""
    dropping = work.terms[g].arrival > 0
    begin_trial(work, state)
    # After the group's own columns come the dormant ones, while there are places for them.
    for turn in range(-1, state.n_inside):
        h = g if turn < 0 else work.inside[turn]
        for i in range(groups.members_at[h], groups.members_at[h + 1]):
            k = groups.members[i]
            if turn >= 0 and (h == g or state.growth >= 0):
                break
            if dropping and turn < 0:
                moves = work.role[k] == INSIDE
            else:
                d, v = work.trial_diagonal[k], work.trial_response[k]
                rss = state.rss + state.rise - state.fall
                moves = d > rule.tol.collinear
                moves &= not (rule.lenient and is_inconsistent(rule, d, v, rss))
            if moves:
                sweep_in_trial(batch, work, state, k, 1 / rule.tol.collinear)
        if state.growth >= 0 or not state.any_dormant:
            break
    state.hidden, state.improper = -1.0, False
    for i in range(groups.members_at[g], 0 if dropping else groups.members_at[g + 1]):
        k = groups.members[i]
        if work.trial_role[k] == OPEN:
            _leave_out(
                rule, state, np.float64(work.trial_diagonal[k]), np.float64(work.trial_response[k])
            )


@part
def _leave_out(rule: Settings, state: Any, d: float, v: float) -> None:
    """Note what is left of a column that did not enter with its group."""
    if stands_clear(rule, d, v):
        state.hidden = max(state.hidden, hidden_gain(rule, d, v, max))
    if rule.lenient:
        state.improper |= is_inconsistent(rule, d, v, state.rss - state.fall)
    state.improper |= d < -rule.tol.indefinite


@part
def foresee(
    batch: Batch, rule: Settings, groups: Structure, work: Work, state: Any, g: int
) -> bool:
    """Judge group g's move by eliminating in its own block. Returns whether that is conclusive.

    It is, unless a drop might wake a dormant column, or Clarke's test might refuse one in an add.
    """
    at, inside, tol = groups.members_at[g], work.terms[g].arrival > 0, rule.tol
    m, step, table = groups.members_at[g + 1] - at, lanes(work.scale), work.triangle
    d, v, z = address(table, m), address(table, m + 1), address(table, m + 2)
    width, explained, ties = (m + step - 1) & -step, 0.0, 0.0
    if m > 1:
        update_block(batch, groups, work, state, g)
    for a in range(m):
        k = groups.members[at + a]
        d[a], v[a], z[a] = work.diagonal[k], work.response[k], 1
        explained += 1 - d[a] if d[a] > tol.collinear else 0.0
        ties += work.ties[k] if state.any_dormant and work.role[k] == INSIDE else 0.0
        for j in range((a + 1) & -step, width if a < m - 1 else 0, step):
            store(address(table, a), j, load(work.blocks, groups.block_at[g] + a * width + j))
    if not m * ties < SAFETY:
        return False

    state.growth, state.rise, state.fall, state.hidden, state.improper = 0, 0.0, 0.0, -1.0, False
    own = 0.0  # z bounds the sums of the rows of inv(L), and so this bounds the inverse's trace.
    for a in range(m):
        row, pivot, product = address(table, a), np.float64(d[a]), np.float64(v[a])
        if inside and work.role[groups.members[at + a]] == OPEN:
            continue
        if not (inside or pivot > tol.collinear):
            for c in range(a + 1, m):
                if not abs(row[c]) <= tol.product_noise:  # Later columns would change what is left.
                    return False
            _leave_out(rule, state, pivot, product)
            continue
        weight = 1 / pivot
        if inside:
            state.growth, state.rise = state.growth - 1, state.rise - product * product * weight
        else:
            state.growth, state.fall = state.growth + 1, state.fall + product * product * weight
            own += z[a] * z[a] * weight
        _eliminate(table, m, a, weight)
    if inside or state.growth == 0:
        return True
    safe = inflation_bound(state.inflation, own, explained, max) * tol.collinear < SAFETY
    return safe and not (rule.untrusted_matrix and state.fall > SAFETY * state.rss)


@part
def _eliminate(table: Any, m: int, a: int, weight: float) -> None:
    """Take column a out of the later ones. What this leaves of the earlier ones has no meaning."""
    row, d, v, z = (
        address(table, a),
        address(table, m),
        address(table, m + 1),
        address(table, m + 2),
    )
    step, product, bound = lanes(row), v[a], z[a]
    for j in range((a + 1) & -step, m if a < m - 1 else 0, step):
        x = load(row, j)
        factors = x * weight
        store(d, j, load(d, j) - factors * x)
        store(v, j, load(v, j) - factors * product)
        store(z, j, load(z, j) + abs(factors) * bound)
        for c in range(a + 1, min(j + step, m) - 1):
            store(address(table, c), j, load(address(table, c), j) - row[c] * factors)


@part
def find_dormant(batch: Batch, rule: Settings, groups: Structure, work: Work, state: Any) -> bool:
    """Fill in `Work.ties`. Returns whether more than rounding error is left of a dormant column.

    If m columns leave, dormant column j's pivot rises by at most m times the sum of their a_js^2.
    """
    w, clear = work.scale, False
    state.any_dormant = False
    for turn in range(state.n_inside if state.n_members > state.size else 0):
        g = work.inside[turn]
        for i in range(groups.members_at[g], groups.members_at[g + 1]):
            k = groups.members[i]
            if work.role[k] == INSIDE or w[k] == 0:
                continue
            clear |= stands_clear(rule, np.float64(work.diagonal[k]), np.float64(work.response[k]))
            row, room = current_row(batch, work, state, k), rule.tol.collinear - work.diagonal[k]
            for j in range(0, 0 if state.any_dormant else work.width, lanes(w)):
                store(work.ties, j, full(w, 0))
            state.any_dormant, weight = True, 1 / room
            for j in range(rule.p):
                tie = row[j] * row[j] * weight if room > 0 else inf
                work.ties[j] = max(work.ties[j], tie if groups.label[j] != g else 0.0)
    return clear
