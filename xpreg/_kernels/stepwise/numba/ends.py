"""The two ends of `search`: a problem put on the correlation scale, and its model written out."""

from math import inf, isfinite, nan
from typing import Any

import numpy as np

from ...._status import (
    COLLINEAR,
    CONSTANT_RESPONSE,
    FAILED,
    NONFINITE,
    NOT_COVARIANCE,
    PERFECT_FIT,
    TOO_FEW_ROWS,
)
from ...numba.compiling import part
from ...numba.formulas import explains_too_much, f_ratio, is_perfect, is_unresolved
from ...numba.simd import (
    address,
    full,
    lane,
    lanes,
    lanes_before,
    load,
    load_where,
    some,
    sqrt,
    store,
    store_where,
    total,
    where,
)
from .choice import is_passed_over
from .records import INSIDE, OPEN, Batch, Results, Settings, Work


@part
def standardise(batch: Batch, b: int, rule: Settings, work: Work) -> tuple[int, float]:
    """Fill in the scales and the correlations. Returns the status, and the response's spread."""
    w, tol, centred = work.scale, rule.tol, len(batch.x_mean) > 0
    spread = np.sqrt(np.float64(batch.yy[b]))
    y_mean = batch.y_mean[b] if centred else 0.0
    rounding_of_mean = tol.constant * np.sqrt(batch.weight[b] / batch.divisor[b])
    responds = spread > rounding_of_mean * abs(y_mean)
    reciprocal = 1 / spread
    zero = full(w, 0)
    for j in range(rule.p):  # These two are strided.
        work.gains[j], work.losses[j] = (
            batch.xx[b, j],
            batch.yx[b, j] if rule.untrusted_matrix else 0,
        )
    nonfinite = improper = constant = zero > zero
    for j in range(0, work.width, lanes(w)):
        in_play = lanes_before(w, rule.p - j)
        if len(batch.exclude):
            in_play = in_play & ~load_where(in_play, address(batch.exclude, b), j)
        xx = load_where(in_play, work.gains, j)
        xy = load_where(in_play, address(batch.xy, b), j)
        yx = load_where(in_play, work.losses, j) if rule.untrusted_matrix else xy
        mean = load_where(in_play, address(batch.x_mean, b), j) if centred else zero
        deviation = sqrt(xx)
        usable = deviation > rounding_of_mean * abs(mean)
        scale = where(usable, 1 / deviation, 0)
        unit = scale * reciprocal
        store(work.scale, j, scale)
        store(work.correlation, j, xy * unit)
        store(work.role, j, full(w, OPEN))
        nonfinite = nonfinite | ~(xx * 0 + xy * 0 + yx * 0 + mean * 0 == 0)
        improper = improper | (xx < 0)
        if responds:
            improper = improper | (abs(xy - yx) * unit > tol.asymmetry)
        constant = constant | (in_play & ~usable)

    whole = isfinite(batch.yy[b] * 0 + y_mean * 0 + batch.n[b] * 0 + batch.weight[b] * 0)
    if batch.status[b]:
        return batch.status[b], spread
    if batch.n[b] < 1 + rule.intercept or batch.divisor[b] <= 0:
        return TOO_FEW_ROWS, spread
    if some(nonfinite) or not whole:
        return NONFINITE, spread
    if some(improper) or batch.yy[b] < 0:
        return NOT_COVARIANCE, spread
    if not responds:
        return CONSTANT_RESPONSE, spread
    return COLLINEAR if some(constant) else 0, spread


@part
def finish(batch: Batch, rule: Settings, work: Work, out: Results, state: Any) -> None:
    """Write out the problem in `state`: its model, or NaNs if it has failed."""
    b, status, spread, rss, df = state.problem, state.status, state.spread, state.rss, state.df
    n_steps, length = state.n_steps, state.length
    if status & FAILED == 0:
        status, rss = _last_checks(rule, work, status, rss)
    if status & FAILED:
        status, spread, rss, df, n_steps, length = status & FAILED, nan, nan, nan, 0, 0
    out.status[b], out.n_steps[b], out.df[b], out.r2[b] = status, n_steps, df, 1 - rss
    _report_columns(b, rule, work, out, status & FAILED == 0, spread, rss, df)
    _report_intercept(batch, b, rule, work, out, spread, rss / df, length)
    tss = spread * spread * batch.divisor[b]
    out.rss[b] = rss * tss
    if rule.trace:
        _report_path(b, rule, out, n_steps, tss)


@part
def _last_checks(rule: Settings, work: Work, status: int, rss: float) -> tuple[int, float]:
    """The last check of the matrix, and the recognition of a perfect fit."""
    w = work.scale
    norm = full(w, 0)
    excess = norm > norm
    for j in range(0, work.width, lanes(w)):
        response, inside = load(work.response, j), load(work.role, j) >= INSIDE
        excess = excess | (~inside & explains_too_much(rule, load(work.diagonal, j), response, rss))
        norm = norm + where(inside, response * response, 0)
    if some(excess) and not rule.lenient:
        return NOT_COVARIANCE, rss
    status |= rule.on_tiny_rss if is_unresolved(rule, rss, total(norm)) else 0
    if is_perfect(rule, rss, total(norm)):
        return status | PERFECT_FIT, 0.0
    return status, rss


@part
def _report_columns(
    b: int, rule: Settings, work: Work, out: Results, ok: bool, spread: float, rss: float, df: float
) -> None:
    w, tol, mse = work.scale, rule.tol, rss / df
    for j in range(0, work.width, lanes(w)):
        present = lanes_before(w, rule.p - j)
        diagonal, response, role = (
            load(work.diagonal, j),
            load(work.response, j),
            load(work.role, j),
        )
        inside = role >= (INSIDE if ok else inf)
        unit = load(work.scale, j) * spread
        f = f_ratio(rule, diagonal, response, where(inside, 0, full(w, 1)), (rss, df), max)
        can_enter = (role == OPEN) & (diagonal > (tol.collinear if df >= 2 else inf))
        defined = inside | (can_enter & ~is_passed_over(rule, work, j, rss))
        store_where(present, address(out.selected, b), j, inside)
        store_where(present, address(out.coef, b), j, where(inside, response, 0) * unit)
        store_where(
            present, address(out.stderr, b), j, sqrt(where(inside, -diagonal, 0) * mse) * unit
        )
        store_where(present, address(out.f_ratio, b), j, where(defined, f, nan))


@part
def _report_intercept(
    batch: Batch,
    b: int,
    rule: Settings,
    work: Work,
    out: Results,
    spread: float,
    mse: float,
    length: int,
) -> None:
    intercept = variance = 0 * spread
    if rule.intercept:
        leverage = np.float64(batch.divisor[b]) / batch.weight[b]
        if len(batch.x_mean):
            w, z = work.scale, work.gains
            for j in range(0, work.width, lanes(w)):
                inside = load(work.role, j) >= INSIDE
                store(z, j, load_where(inside, address(batch.x_mean, b), j) * load(w, j))
            intercept = batch.y_mean[b] - _dot(work, z, work.response) * spread
            leverage += _leverage(work, z, length)
        variance = mse * leverage
    out.intercept[b], out.intercept_stderr[b] = intercept, np.sqrt(variance) * spread


@part
def _leverage(work: Work, z: Any, length: int) -> float:
    """z' inv(R) z over the model's columns, by putting z through the history; it destroys z."""
    leverage = 0.0
    for t in range(length):
        k, u, weight = work.pivots[t], address(work.history, t), work.weights[t]
        z_k = np.float64(z[k])
        leverage += z_k * z_k * weight
        for j in range(0, work.width, lanes(z)):
            store(
                z,
                j,
                where(lane(z, k - j), z_k * abs(weight), load(z, j) - load(u, j) * (z_k * weight)),
            )
    return leverage


@part
def _dot(work: Work, x: Any, y: Any) -> float:
    products = full(x, 0)
    for j in range(0, work.width, lanes(x)):
        products = products + load(x, j) * load(y, j)
    return total(products)


@part
def _report_path(b: int, rule: Settings, out: Results, n_steps: int, tss: float) -> None:
    for t in range(n_steps):
        out.path_rss[b, t] *= tss
    for t in range(n_steps, rule.max_steps):
        out.path_move[b, t], out.path_f[b, t], out.path_rss[b, t] = 0, nan, nan
