"""What a fit says of each row and column, and of new rows.

The factorisation holds all that is needed, so a model keeps no copy of its data.
"""

from typing import NamedTuple

from ..._arrays import Array, namespace
from ..._status import PERFECT_FIT
from .factor import Factor
from .least_squares import NEGLIGIBLE, Fit, inverse, safe_root
from .linalg import dot, join, matvec, scale


class Influence(NamedTuple):
    """For each row ``(..., n)``. What is not defined is NaN."""

    leverage: Array
    studentized: Array
    cooks_distance: Array
    press: Array  # (...)


def residuals(f: Factor, fit: Fit, *, intercept: bool) -> Array:
    """The response less the fitted values, ``(..., n)``."""
    return _unweighted(f, fit, _weighted_residuals(f, fit))


def fitted(f: Factor, fit: Fit, *, intercept: bool) -> Array:
    """The fitted values, ``(..., n)``."""
    return _unweighted(f, fit, _in_rows(f, _explained(f, fit))) + f.y_shift[..., None]


def influence(f: Factor, fit: Fit, *, intercept: bool) -> Influence:
    """What leaving out each row would do, in O(nk²)."""
    xp = namespace(fit.qty)
    eps = float(xp.finfo(fit.qty.dtype).eps)
    used = _used(f, fit)
    basis = _directions(f, fit) @ join([f.basis, f.recent], axis=-2)
    leverage = xp.where(used, xp.sum(basis**2, axis=-2), 0.0)
    pinned = leverage >= 1 - NEGLIGIBLE * eps  # The fit passes through the row, whatever it holds.
    spare = xp.where(pinned, 1.0, 1 - leverage)

    residual = xp.where(used, _weighted_residuals(f, fit), 0.0)
    left_out = residual / spare
    press = dot(left_out, left_out) * scale(f.y_norm) ** 2

    noisy = fit.ok & (fit.status & PERFECT_FIT == 0)  # Otherwise the residuals are only rounding.
    defined = used & ~pinned & noisy[..., None]
    variance = xp.where(noisy, fit.variance, 1.0)[..., None]
    df, rank = (
        xp.astype(xp.where(noisy, x, 1), variance.dtype)[..., None] for x in (fit.df, fit.rank)
    )
    standardized = residual / xp.sqrt(variance * spare)
    others = df - standardized**2  # The RSS without the row, in units of the mean square.
    alone = others <= NEGLIGIBLE * eps * df  # The other rows fit exactly.
    studentized = standardized * safe_root((df - 1) / xp.where(alone, 1.0, others))
    infinite = xp.where(residual < 0, -xp.inf, xp.full_like(residual, xp.inf))
    cooks = standardized**2 * leverage / (spare * xp.where(rank > 0, rank, 1.0))
    return Influence(
        leverage=xp.where(fit.ok[..., None], xp.where(pinned, 1.0, leverage), xp.nan),
        studentized=xp.where(defined & (df > 1), xp.where(alone, infinite, studentized), xp.nan),
        cooks_distance=xp.where(defined, cooks, xp.nan),
        press=xp.where(fit.ok & ~xp.any(pinned, axis=-1), press, xp.nan),
    )


def inflation(f: Factor, fit: Fit, *, intercept: bool) -> Array:
    """The variance inflation factors ``(..., p)``; infinite for a collinear column."""
    xp = namespace(fit.qty)
    slopes = slice(int(intercept), None)
    spread = xp.sum(fit.triangle[..., slopes, slopes] ** 2, axis=-2)
    vif = spread * xp.sum(inverse(fit)[..., slopes, :] ** 2, axis=-1)
    return xp.where(fit.ok[..., None], xp.where(fit.kept[..., slopes], vif, xp.inf), xp.nan)


def prediction_error(f: Factor, fit: Fit, X: Array, *, intercept: bool, noise: bool) -> Array:
    """The standard error ``(..., m)`` of the fit at rows ``X (..., m, p)``, or of a new response.

    What is not finite in `X` is read as zero, since the prediction itself shows it.
    """
    xp = namespace(X)
    rows = xp.where(xp.isfinite(X), X, 0.0)
    if intercept:
        rows = join([xp.ones_like(xp.sum(rows, axis=-1, keepdims=True)), rows], axis=-1)
    rows = xp.where(fit.kept[..., None, :], rows - f.shift[..., None, :], 0.0)
    coordinates = (rows / scale(f.norm)[..., None, :]) @ inverse(fit)
    share = xp.sum(coordinates**2, axis=-1) + float(noise)
    return (safe_root(fit.variance) * scale(f.y_norm))[..., None] * safe_root(share)


def _directions(f: Factor, fit: Fit) -> Array:
    """Orthonormal rows ``(..., k, m)`` that span the kept columns, in the coordinates of Q."""
    return fit.span.mT @ f.rotation[..., : fit.span.shape[-1], :]


def _explained(f: Factor, fit: Fit) -> Array:
    return matvec(_directions(f, fit).mT, fit.qty)


def _weighted_residuals(f: Factor, fit: Fit) -> Array:
    return f.y_outside + _in_rows(f, f.y_inside - _explained(f, fit))


def _in_rows(f: Factor, coordinates: Array) -> Array:
    """Q times `coordinates`."""
    return matvec(join([f.basis, f.recent], axis=-2).mT, coordinates)


def _used(f: Factor, fit: Fit) -> Array:
    return fit.ok[..., None] if f.root is None else fit.ok[..., None] & (f.root > 0)


def _unweighted(f: Factor, fit: Fit, x: Array) -> Array:
    """`x` in the units of the response, with NaN for the rows that were deleted."""
    xp = namespace(x)
    if f.root is not None:
        x = x / xp.where(f.root > 0, f.root, 1.0)
    return xp.where(_used(f, fit), x * scale(f.y_norm)[..., None], xp.nan)
