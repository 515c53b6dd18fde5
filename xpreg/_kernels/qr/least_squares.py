"""From a QR factorisation to the rank, the status, the estimates and their errors."""

from typing import NamedTuple

from ..._arrays import Array, namespace
from ..._status import COLLINEAR, CONSTANT_RESPONSE, NONFINITE, PERFECT_FIT, TOO_FEW_ROWS
from .factor import Factor
from .givens import set_aside
from .gram_schmidt import ROUNDING
from .linalg import Driver, identity, join, matvec, scale, solve

NEGLIGIBLE = 64
"""The multiple of eps that allows for the rounding errors of a factorisation and its updates."""


class Fit(NamedTuple):
    """The fit on the columns that are not collinear. Failed problems have NaN, and counts of 0."""

    status: Array  # (...)
    ok: Array  # (...)
    n: Array  # (...)
    rank: Array  # (...)
    df: Array  # (...)
    rss: Array  # (...)
    mse: Array  # (...)
    r2: Array  # (...)
    # In the units of the scaled columns
    kept: Array  # (..., k)
    triangle: Array  # (..., k, k) R, with a zero row for each column that is not kept
    qty: Array  # (..., k) the right-hand side, with 0 for those
    variance: Array  # (...) the mean square


def _floor(f: Factor, tol: float | None) -> Array:
    """The diagonal entries ``(..., k)`` of R at or under which the columns are collinear.

    The default is what rounding can leave of a dependent column: a few eps of the column as it was
    given, and the error of sums of n terms in the column as it was factorised, after centring.
    That error grows as n, not as its root, when values repeat as they do in indicator columns.
    """
    xp = namespace(f.norm)
    given = xp.where(f.norm > 0, f.norm / scale(f.norm), 0.0)
    if tol is not None:
        return tol * given
    eps = float(xp.finfo(given.dtype).eps)
    centred = xp.sqrt(xp.vecdot(f.triangle.mT, f.triangle.mT))
    sums = xp.astype(f.n, given.dtype)[..., None] * (eps / 8)
    return NEGLIGIBLE * eps * given + xp.where(sums < 0.01, sums, 0.01) * centred


def assess(f: Factor, *, intercept: bool, tol: float | None, driver: Driver) -> Fit:
    """Set the collinear columns aside, in O(k²) for each, and judge what is left."""
    xp = namespace(f.triangle)
    k = f.triangle.shape[-1]
    triangle, rotation, kept = set_aside(f.triangle, f.rotation[..., :k, :], _floor(f, tol), driver)

    qty = matvec(rotation, f.y_inside)
    lost = join([xp.where(kept, 0.0, qty), matvec(f.rotation[..., k:, :], f.y_inside)], axis=-1)
    rss = f.y_outside_ss + xp.vecdot(lost, lost)
    qty = xp.where(kept, qty, 0.0)
    slopes = qty[..., int(intercept) :]
    explained = xp.vecdot(slopes, slopes)
    tss = explained + rss
    rank = xp.sum(xp.astype(kept, xp.int32), axis=-1, dtype=xp.int32)
    df = f.n - rank

    y_scale = scale(f.y_norm)
    y_size = f.y_norm / y_scale
    eps = float(xp.finfo(rss.dtype).eps)
    failure = f.fault + xp.zeros_like(rss, dtype=xp.int32)
    for flag, applies in [
        (NONFINITE, xp.isnan(f.y_norm) | xp.any(xp.isnan(f.norm), axis=-1)),
        (TOO_FEW_ROWS, df < 1),
        (CONSTANT_RESPONSE, tss <= (eps * y_size) ** 2),
    ]:
        failure = xp.where((failure == 0) & applies, flag, failure)
    ok = failure == 0
    perfect = rss <= (ROUNDING * eps * y_size) ** 2 + (NEGLIGIBLE * eps) ** 2 * tss
    remarks = xp.astype(rank < k, xp.int32) * COLLINEAR + xp.astype(perfect, xp.int32) * PERFECT_FIT

    variance = rss / xp.astype(xp.where(ok, df, 1), rss.dtype)
    return Fit(
        status=xp.where(ok, remarks, failure),
        ok=ok,
        n=f.n + xp.zeros_like(failure),
        rank=xp.where(ok, rank, 0),
        df=xp.where(ok, df, 0),
        rss=xp.where(ok, rss * y_scale**2, xp.nan),
        mse=xp.where(ok, variance * y_scale**2, xp.nan),
        r2=xp.where(ok, explained / xp.where(ok, tss, 1.0), xp.nan),
        kept=kept,
        triangle=triangle,
        qty=qty,
        variance=variance,
    )


def estimates(f: Factor, fit: Fit, *, intercept: bool) -> tuple[Array, Array]:
    """The intercept ``(...)`` and the coefficients ``(..., p)``, in the units of the data."""
    xp = namespace(fit.qty)
    b = solve(_regular(fit), fit.qty) * (scale(f.y_norm)[..., None] / scale(f.norm))
    constant = f.y_shift - xp.vecdot(f.shift, b) + (b[..., 0] if intercept else 0.0)
    coef = b[..., int(intercept) :]
    return xp.where(fit.ok, constant, xp.nan), xp.where(fit.ok[..., None], coef, xp.nan)


def standard_errors(f: Factor, fit: Fit, *, intercept: bool) -> tuple[Array, Array]:
    """The standard errors of the intercept ``(...)`` and of the coefficients ``(..., p)``."""
    xp = namespace(fit.qty)
    inverse, units = _inverse(fit), scale(f.norm)
    sigma = xp.where(fit.ok, _root(fit.variance) * scale(f.y_norm), xp.nan)
    stderr = sigma[..., None] / units * _root(xp.vecdot(inverse, inverse))
    if not intercept:
        return 0 * sigma, stderr
    # The intercept is the fitted value at the origin, which centring moved to -shift.
    origin = join([xp.ones_like(f.shift[..., :1]), -f.shift[..., 1:]], axis=-1)
    row = matvec(inverse.mT, origin / units)
    return sigma * _root(xp.vecdot(row, row)), stderr[..., 1:]


def covariance(f: Factor, fit: Fit, *, intercept: bool) -> Array:
    """The covariance matrix ``(..., p, p)`` of the coefficients."""
    xp = namespace(fit.qty)
    inverse = _inverse(fit)[..., int(intercept) :, :]
    units = (scale(f.y_norm)[..., None] / scale(f.norm))[..., int(intercept) :]
    variance = xp.where(fit.ok, fit.variance, xp.nan)[..., None, None]
    return variance * (inverse @ inverse.mT) * (units[..., :, None] * units[..., None, :])


def _regular(fit: Fit) -> Array:
    """R, with the identity's column for each one that is not kept."""
    eye = identity(fit.triangle.shape[-1], fit.triangle)
    return namespace(eye).where(fit.kept[..., None, :], fit.triangle, eye)


def _inverse(fit: Fit) -> Array:
    """R⁻¹, with a zero row for each column that is not kept."""
    xp = namespace(fit.triangle)
    if 0 in fit.triangle.shape:
        return fit.triangle
    return xp.where(fit.kept[..., None], xp.linalg.inv(_regular(fit)), 0.0)


def _root(x: Array) -> Array:
    """The square root, with a finite derivative at zero."""
    xp = namespace(x)
    return xp.where(x == 0, 0.0, xp.sqrt(xp.where(x == 0, 1.0, x)))
