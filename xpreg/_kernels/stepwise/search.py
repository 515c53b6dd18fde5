"""The deferred sweep, which keeps the two vectors of a `choice` up to date.

Sweeping a symmetric matrix A on pivot k, with d = a_kk, is the rank-one update ::

    A - u u' / d,    u = row k of A, but for u_k = d - sign(d)

in every entry but a_kk, which becomes -1 / d. Only A's diagonal and the response's row take each
update at once. The rest are *deferred*: they pile up in a `History`, from which the one row that
the next sweep needs is rebuilt. A step then costs O(p * steps) in place of O(p^2).

A driver owns the loop and the history's storage: `eager` in Python, and `traced` in fixed shapes.
"""

from typing import NamedTuple

from ..._arrays import Array, namespace
from ..._status import NOT_COVARIANCE
from ..problem.rule import REPLAYED
from ..problem.scaling import flag
from ..problem.shortcuts import Cells, surely
from .choice import Search, State, after_move, check_finite, clarkes_test


class History(NamedTuple):
    """The m sweeps so far. One that did not happen, for some problem, has a weight of zero."""

    rows: Array  # (m, B, p): u
    weights: Array  # (m, B): 1 / d
    pivots: Array  # (m, B): k


def deferred(history: History, pivot: Array) -> Array:
    """What the sweeps in `history` take away from row `pivot` of each matrix, (B, p)."""
    xp = namespace(pivot)
    m, count, p = history.rows.shape
    flat = Cells(pivot, count, p).flat
    factors = xp.take(xp.reshape(history.rows, (m, count * p)), flat, axis=1) * history.weights
    return (factors.T[:, None, :] @ xp.permute_dims(history.rows, (1, 0, 2)))[:, 0, :]


def step(state: State, correction: Array | None, search: Search) -> tuple[State, History]:
    """Make the move that `choose` has set for each problem. This uses up the `state`.

    `correction` is ``deferred(history, state.pivot)``, or None while there is no history. Returns
    the new state, and the entry that the driver must append to the history.
    """
    xp, pivot = namespace(state.rss), state.cells(state.pivot)
    d, v = pivot.get(state.diagonal), pivot.get(state.response)
    u = pivot.set(_pivot_row(state, pivot, correction, search), d - xp.sign(d))
    swept, weight = state.moving, xp.where(state.moving, 1 / d, 0.0)
    diagonal = u * -weight[:, None]
    diagonal *= u
    diagonal += state.diagonal

    state, refused = clarkes_test(state, diagonal, search.rule)
    if refused is not None:
        swept, weight = swept & ~refused, xp.where(refused, 0.0, weight)
        diagonal = xp.where(refused[:, None], state.diagonal + 0 * u, diagonal)  # NaNs stay.

    slope, response = v * weight, state.response
    response -= u * slope[:, None]
    model = (
        pivot.set(diagonal, xp.where(swept, -weight, d)),
        pivot.set(response, xp.where(swept, v * xp.abs(weight), v)),
        state.rss - v * slope,
    )
    return after_move(state, swept, v * slope, model, search.rule), History(u, weight, state.pivot)


def _pivot_row(state: State, pivot: Cells, correction: Array | None, search: Search) -> Array:
    """The pivot's row of each swept matrix; zeros for a problem that does not move."""
    row = search.problems.source.row(state.design, state.pivot, search.rule.p) * state.scale
    row *= pivot.get(state.scale)[:, None]
    if correction is not None:
        row -= correction
    if state.usable is None:
        return row
    return namespace(row).where(state.usable & state.moving[:, None], row, 0.0)


def check_history(
    state: State, history: History | None, search: Search
) -> tuple[State, Array | None]:
    """All that is still needed of a history: the faults that it shows, and the mean's leverage.

    Its rows are read only if there are means.
    """
    xp, (problems, before, rule) = namespace(state.rss), search
    state = state._replace(status=check_finite(state))
    leverage = None if before.centre is None else xp.zeros_like(state.rss)
    if history is None or not (rule.untrusted_matrix or before.centre is not None):
        return state, leverage

    block = problems.source.among(state.design, history.pivots)  # (m, m, B)
    if leverage is None and surely(block, lambda: xp.all(block == _transposed(block))):
        return state, None
    happened, scale = history.weights != 0, state.cells(history.pivots).get(state.scale)
    block = xp.where(happened[:, None, :] & happened, block * scale[:, None, :] * scale, 0.0)
    if rule.untrusted_matrix:
        skew = xp.any(block - _transposed(block) > rule.tol.asymmetry, axis=(0, 1))
        state = state._replace(status=flag(state.status, skew, NOT_COVARIANCE))
    if before.centre is not None:
        leverage = _leverage(state, history, block, xp.take(before.centre, state.place, axis=0))
    return state, leverage


def _transposed(block: Array) -> Array:
    return namespace(block).permute_dims(block, (1, 0, 2))


def _leverage(state: State, history: History, correlations: Array, centre: Array) -> Array:
    """z' inv(R) z over the model's columns, z being their `centre`.

    In those columns, R - sum(u u' / d) is 2 I - inv(R). Adds count a column once and drops take it
    away again, so the `correlations` among the pivots net out to R.
    """
    xp = namespace(centre)
    z = xp.where(state.selected, centre, 0.0)
    along = xp.where(history.weights != 0, xp.vecdot(history.rows, z), 0.0)
    net = state.cells(history.pivots).get(z) * xp.sign(history.weights)
    terms = along * along * history.weights - net * xp.sum(correlations * net, axis=1)
    return xp.sum(terms, axis=0) + 2 * xp.vecdot(z, z)


def restart(state: State, search: Search) -> State:
    """Let go of a full history, after `check_history`: queue each model to enter anew."""
    xp, (problems, before, _) = namespace(state.rss), search
    queue = xp.zeros_like(state.selected, dtype=xp.int8) if state.queue is None else state.queue
    # The first step used up `before.correlation`.
    xy = xp.where(before.usable, problems.xy, 0.0) * (before.scale / before.spread[:, None])
    return state._replace(
        selected=xp.zeros_like(state.selected),
        diagonal=xp.astype(state.scale > 0, state.rss.dtype),
        response=xp.take(xy, state.place, axis=0),
        rss=xp.ones_like(state.rss),
        size=xp.zeros_like(state.size),
        queue=xp.where(state.selected, REPLAYED, queue),
    )
