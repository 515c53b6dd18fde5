"""From a QR factorisation to the rank, the status, the estimates and their errors."""

from typing import NamedTuple

from ..._arrays import Array, namespace
from ..._status import COLLINEAR, CONSTANT_RESPONSE, NONFINITE, PERFECT_FIT, TOO_FEW_ROWS
from .factor import Factor
from .gram_schmidt import ROUNDING
from .linalg import Driver, join, matvec, pad, scale, solve
from .rank import Limits, regular, set_aside
from .tall import block_rows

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
    span: Array  # (..., k, k) their directions, which times `triangle` give the kept columns
    triangle: Array  # (..., k, k) R, with a zero row for each column that is not kept
    qty: Array  # (..., k) the right-hand side, with 0 for those
    variance: Array  # (...) the mean square


def _limits(f: Factor, tol: float | None, in_blocks: bool) -> Limits:
    """What rounding can leave of a dependent column, or else what `tol` allows.

    It is a few eps of the column as it was given, and the error of the longest sum in the column
    as it was factorised, after centring. The columns that it depends on hand on their own.
    """
    xp = namespace(f.norm)
    eps = float(xp.finfo(f.norm.dtype).eps)
    given = xp.where(f.norm > 0, f.norm / scale(f.norm), 0.0)
    centred = xp.sqrt(xp.vecdot(f.triangle.mT, f.triangle.mT))
    longest = block_rows(f.basis.shape[-2]) if in_blocks else 0.08 / eps
    terms = xp.astype(f.n, given.dtype)[..., None]
    sums = xp.where(terms < longest, terms, longest) * (eps / 8) * centred
    error = ROUNDING / 2 * eps * given + sums
    if tol is not None:
        return Limits(tol * given, error, tol * given)
    least = NEGLIGIBLE * eps * given + sums
    return Limits(least, error, xp.maximum(least, (NEGLIGIBLE * eps) ** 0.25 * centred))


def assess(
    f: Factor,
    blank: Array | None,
    *,
    intercept: bool,
    tol: float | None,
    in_blocks: bool,
    driver: Driver,
) -> Fit:
    """Set the collinear columns aside, and judge what is left.

    ``blank (...)`` counts the columns of zeros that only fill out a problem to the width of its
    batch. `in_blocks` says that the factorisation is that of `tall.qr_in_blocks`.
    """
    xp = namespace(f.triangle)
    k = f.triangle.shape[-1]
    limits = Limits(*map(driver.constant, _limits(f, tol, in_blocks)))
    kept, span, triangle = set_aside(f.triangle, limits, driver)

    rotated = matvec(f.rotation, f.y_inside)
    qty = matvec(span.mT, rotated[..., :k])
    lost = rotated - pad(matvec(span, qty), rotated.shape[-1] - k, axis=-1)
    rss = f.y_outside_ss + xp.vecdot(lost, lost)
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
    collinear = rank < (k if blank is None else k - blank)
    remarks = (
        xp.astype(collinear, xp.int32) * COLLINEAR + xp.astype(perfect, xp.int32) * PERFECT_FIT
    )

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
        span=span,
        triangle=triangle,
        qty=qty,
        variance=variance,
    )


def estimates(f: Factor, fit: Fit, *, intercept: bool) -> tuple[Array, Array]:
    """The intercept ``(...)`` and the coefficients ``(..., p)``, in the units of the data."""
    xp = namespace(fit.qty)
    b = solve(regular(fit.triangle), fit.qty) * (scale(f.y_norm)[..., None] / scale(f.norm))
    constant = f.y_shift - xp.vecdot(f.shift, b) + (b[..., 0] if intercept else 0.0)
    coef = b[..., int(intercept) :]
    return xp.where(fit.ok, constant, xp.nan), xp.where(fit.ok[..., None], coef, xp.nan)


def standard_errors(f: Factor, fit: Fit, *, intercept: bool) -> tuple[Array, Array]:
    """The standard errors of the intercept ``(...)`` and of the coefficients ``(..., p)``."""
    xp = namespace(fit.qty)
    rows, units = inverse(fit), scale(f.norm)
    sigma = safe_root(fit.variance) * scale(f.y_norm)
    stderr = sigma[..., None] / units * safe_root(xp.vecdot(rows, rows))
    stderr = xp.where(fit.ok[..., None], stderr, xp.nan)
    if not intercept:
        return xp.where(fit.ok, xp.zeros_like(sigma), xp.nan), stderr
    # The intercept is the fitted value at the origin, which centring moved to -shift.
    origin = join([xp.ones_like(f.shift[..., :1]), -f.shift[..., 1:]], axis=-1)
    row = matvec(rows.mT, origin / units)
    return xp.where(fit.ok, sigma * safe_root(xp.vecdot(row, row)), xp.nan), stderr[..., 1:]


def covariance(f: Factor, fit: Fit, *, intercept: bool) -> Array:
    """The covariance matrix ``(..., p, p)`` of the coefficients."""
    xp = namespace(fit.qty)
    rows = inverse(fit)[..., int(intercept) :, :]
    units = (scale(f.y_norm)[..., None] / scale(f.norm))[..., int(intercept) :]
    cov = (
        fit.variance[..., None, None] * (rows @ rows.mT) * (units[..., None] * units[..., None, :])
    )
    return xp.where(fit.ok[..., None, None], cov, xp.nan)


def inverse(fit: Fit) -> Array:
    """R⁻¹, with a zero row for each column that is not kept."""
    xp = namespace(fit.triangle)
    if 0 in fit.triangle.shape:
        return fit.triangle
    return xp.where(fit.kept[..., None], xp.linalg.inv(regular(fit.triangle)), 0.0)


def safe_root(x: Array) -> Array:
    """The square root, with a finite derivative at zero."""
    xp = namespace(x)
    return xp.where(x == 0, 0.0, xp.sqrt(xp.where(x == 0, 1.0, x)))
