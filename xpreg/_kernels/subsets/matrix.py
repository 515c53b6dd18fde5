"""The whole correlation matrix, which a search of subsets reads and so has to check."""

import numpy as np

from ..._arrays import Array, asarray_like, namespace
from ..._status import FAILED, NONFINITE, NOT_COVARIANCE
from ..problem.loops import Loops
from ..problem.problems import Problems
from ..problem.rule import Rule
from ..problem.scaling import Standardised, flag


def correlations(
    problems: Problems, before: Standardised, rule: Rule, loops: Loops
) -> tuple[Array, Array]:
    """The matrices (B, p + 1, p + 1) with the response last, and the status after checking them.

    A column that is not usable has zeros, and so has all of a problem that failed.
    """
    xp, usable, scale = namespace(before.scale), before.usable, before.scale
    columns = xp.broadcast_to(asarray_like(np.arange(rule.p), scale), usable.shape)
    block = problems.source.block(problems.design, columns) * scale[:, :, None] * scale[:, None, :]
    block = xp.where(usable[:, :, None] & usable[:, None, :], block, 0.0)
    edge = xp.where(usable, before.correlation, 0.0)
    last = xp.concat([edge, xp.ones_like(edge[:, :1])], axis=1)
    matrix = xp.concat([xp.concat([block, edge[:, :, None]], axis=2), last[:, None, :]], axis=1)

    status = flag(before.status, ~xp.all(xp.isfinite(matrix), axis=(1, 2)), NONFINITE)
    if rule.untrusted_matrix:
        skew = xp.any(matrix - matrix.mT > rule.tol.asymmetry, axis=(1, 2))
        status = flag(status, skew | _is_indefinite(matrix, rule, loops), NOT_COVARIANCE)
    return xp.where((status & FAILED == 0)[:, None, None], matrix, 0.0), status


def _is_indefinite(matrix: Array, rule: Rule, loops: Loops) -> Array:
    """Eliminate the largest pivot while one passes `tol`, and check what is left."""
    xp, slack = namespace(matrix), rule.tol.indefinite

    def pivots(rest: Array) -> Array:
        return xp.linalg.diagonal(rest)[:, :-1]

    def eliminate(rest: Array) -> Array:
        k, pivot = xp.argmax(pivots(rest), axis=1), xp.max(pivots(rest), axis=1)
        hot = asarray_like(np.arange(rule.p + 1), k) == k[:, None]
        row = xp.sum(xp.where(hot[:, :, None], rest, 0.0), axis=1)
        after = rest - row[:, :, None] * (row / pivot[:, None])[:, None, :]
        after = xp.where(hot[:, :, None] | hot[:, None, :], 0.0, after)
        return xp.where((pivot > rule.tol.collinear)[:, None, None], after, rest)

    def any_left(rest: Array) -> Array:
        return xp.any(xp.max(pivots(rest), axis=1) > rule.tol.collinear)

    rest = loops.while_loop(any_left, eliminate, matrix)
    variance = xp.linalg.diagonal(rest)
    most = xp.abs(variance) + slack
    possible = xp.all(rest * rest <= most[:, :, None] * most[:, None, :], axis=(1, 2))
    return ~possible | xp.any(variance < -slack, axis=1)
