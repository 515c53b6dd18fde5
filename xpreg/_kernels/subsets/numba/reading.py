"""Read one problem into a correlation matrix, and check it as `matrix` does."""

from math import inf, sqrt
from typing import Any

from ...._status import COLLINEAR, FAILED, NONFINITE, NOT_COVARIANCE
from ...numba.compiling import part
from ...numba.simd import address, cell, lanes, prefetch

HOPELESS = -1
"""In place of a status: the problem has a fault that the fit of any model will find and name."""


@part
def read(batch: Any, rule: Any, w: Any, b: int) -> tuple[int, float]:
    """Fill level 0. Returns the status, and the strongest correlation between two columns."""
    _arrange(batch, rule, w, b)
    status = _find_scales(batch, rule, w, b)
    if status == HOPELESS:
        return status, 0.0
    last, scale = w.problem[0].last, address(w.scale, 0)
    top = batch.design[b] * batch.matrix.shape[1]
    edge, diagonal = cell(w.tables, 0, 0), cell(w.tables, 0, rule.p + 1)
    ahead = batch.design[min(b + 1, len(batch.design) - 1)] * batch.matrix.shape[1]
    for offset in range(0, min(batch.matrix.strides[0] * rule.p, 4096), 64):
        prefetch(address(batch.matrix, ahead), offset)
    edge[0] = diagonal[0] = 1.0
    skew = strongest = poison = 0.0
    matrix, column = address(w.tables, 0), address(w.column, 0)
    cells, width, step = address(batch.matrix, top), w.tables.shape[2], batch.matrix.shape[1]
    for i in range(1, last + 1):
        row, j, usable = cell(w.tables, 0, i), w.column[i], scale[i] > 0
        unit, given = scale[i] * scale[0], address(batch.matrix, top + j)
        row[0] = edge[i] = batch.xy[b, j] * unit if usable else 0.0
        row[i] = diagonal[i] = 1.0 if usable else 0.0
        if (
            usable
            and len(batch.yx)
            and not abs(row[0] - batch.yx[b, j] * unit) <= rule.tol.asymmetry
        ):
            return HOPELESS, 0.0
        for other in range(1, i):
            k, unit = column[other], scale[i] * scale[other]
            here = given[k] * unit if unit > 0 else 0.0
            there = cells[k * step + j] * unit if unit > 0 else 0.0
            row[other] = matrix[other * width + i] = here
            skew, strongest = max(skew, abs(here - there)), max(strongest, abs(here))
            poison += 0 * (here + there)
    if poison != 0:
        return NONFINITE, 0.0
    if rule.untrusted_matrix and skew > rule.tol.asymmetry:
        return NOT_COVARIANCE, 0.0
    return status, strongest


@part
def _arrange(batch: Any, rule: Any, w: Any, b: int) -> None:
    """Give each column its place."""
    problem, last = w.problem[0], 0
    for forced in range(2 if len(batch.force) else 1):
        for i in range(rule.p):
            j = w.by_term[i]
            if len(batch.force) and batch.force[b, j] != forced:
                continue
            if not forced and len(batch.exclude) and batch.exclude[b, j]:
                w.place[j] = -1
                continue
            last += 1
            w.column[last], w.place[j] = j, last
        if not forced:
            problem.free = last
    step = lanes(address(w.scale, 0))
    problem.index, problem.last = b, last
    problem.width = (problem.free + step) // step * step


@part
def _find_scales(batch: Any, rule: Any, w: Any, b: int) -> int:
    """As `scaling.standardise`, but it leaves the naming of faults to the fit."""
    has_means, status = len(batch.x_mean) > 0, 0
    rounding = rule.tol.constant * sqrt(batch.weight[b] / batch.divisor[b]) if has_means else 0.0
    spread = sqrt(float(batch.yy[b]))
    responds = spread > (rounding * abs(batch.y_mean[b]) if has_means else 0.0)
    if batch.status[b] & FAILED or not (responds and spread < inf and 1 <= batch.n[b] < inf):
        return HOPELESS
    w.scale[0] = 1 / spread
    for i in range(1, w.problem[0].last + 1):
        j, w.scale[i] = w.column[i], 0.0
        if len(batch.exclude) and batch.exclude[b, j]:
            continue
        deviation = sqrt(float(batch.xx[b, j]))
        if not deviation + abs(batch.xy[b, j]) < inf:
            return HOPELESS
        if deviation > (rounding * abs(batch.x_mean[b, j]) if has_means else 0.0):
            w.scale[i] = 1 / deviation
        else:
            status = COLLINEAR
    return status


@part
def is_indefinite(rule: Any, w: Any) -> bool:
    """Eliminate the largest pivot while one passes `tol`, and check what is left."""
    rest, count, slack = w.factor, w.problem[0].last + 1, rule.tol.indefinite
    for i in range(count):
        for j in range(count):
            rest[i, j] = w.tables[0, i, j]
    while True:
        k, pivot = 0, rule.tol.collinear
        for i in range(1, count):
            if rest[i, i] > pivot:
                k, pivot = i, rest[i, i]
        if k == 0:
            break
        for i in range(count):
            if i != k:
                slope = rest[i, k] / pivot
                for j in range(count):
                    rest[i, j] -= slope * rest[k, j]
        for i in range(count):
            rest[i, k] = rest[k, i] = 0.0
    for i in range(count):
        most = abs(rest[i, i]) + slack
        for j in range(i):
            if not rest[i, j] ** 2 <= most * (abs(rest[j, j]) + slack):
                return True
        if rest[i, i] < -slack:
            return True
    return False
