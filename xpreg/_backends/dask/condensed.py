"""What a chunk of rows leaves for the search by QR, so that the data are read just once.

A chunk is condensed to 2 (p + 1) weighted rows with the same means and sums of products: the rows
of its triangular factor, either side of the mean. Ordinary sums have all the digits that this
needs, so only a chunk that is nearly collinear, or fitted nearly exactly, pays for a factorisation.
All arrays here are NumPy's, in float64, with batch axes that broadcast.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from ..._arrays import quiet
from ..._kernels.problem.inputs import Arrays
from ..._kernels.problem.rule import tolerances
from ..._kernels.qr.linalg import join
from ..._kernels.sums import moments
from ..._kernels.sums.moments import Sums

_RESOLUTION = tolerances("float64", None, False).resolution


class Summary(NamedTuple):
    """Some rows of data."""

    sums: Sums
    condensed: Arrays | None  # X, y and weights; None if the sums can give them.

    def rows(self) -> Arrays:
        return self.condensed or _from_sums(self.sums) or {}


def summary(sums: Sums, data: Arrays, drop_missing: bool) -> Summary:
    """The summary of the rows `data`, whose `sums` are known."""
    if _from_sums(sums):
        return Summary(sums, None)
    X, y = (data[name].astype(np.float64) for name in ("X", "y"))
    with quiet():
        w = np.ones(X.shape[-2]) * data.get("weights", 1) * data.get("frequencies", 1)
        if drop_missing:  # Responses without gaps of their own go on sharing a design.
            own = y if np.isnan(y).any() else np.zeros(X.shape[-2])
            w = np.where(moments.missing_rows(X, own, data.get("exclude")), 0, w)
    return Summary(sums, _by_qr(X, y, w))


def merge(*parts: Summary) -> Summary:
    with quiet():
        sums = Sums(*map(np.asarray, reduce(moments.merge, (part.sums for part in parts))))
    if not any(part.condensed for part in parts) and _from_sums(sums):
        return Summary(sums, None)
    rows = [part.rows() for part in parts]
    X, y, w = (join([x[name] for x in rows], -2 if name == "X" else -1) for name in rows[0])
    return Summary(sums, _by_qr(X, y, w))


@quiet()
def _from_sums(sums: Sums) -> Arrays | None:
    """The condensed rows by Cholesky's factorisation; None if that would lose too many digits."""
    xx, xy, yy, x_mean, y_mean = map(_finite, sums[:5])
    spread = np.sqrt(xx.diagonal(axis1=-2, axis2=-1))
    scale = _finite(1 / spread)
    correlation = xx * scale[..., None] * scale[..., None, :]
    try:
        lower = np.linalg.cholesky(np.where(np.eye(xx.shape[-1], dtype=bool), 1, correlation))
    except np.linalg.LinAlgError:
        return None
    inverse = np.linalg.inv(lower)
    inside = inverse @ (xy * scale)[..., None]
    rest, size = (
        yy - (inside**2).sum(axis=(-2, -1)),
        ((inverse.mT @ inside) ** 2).sum(axis=(-2, -1)),
    )
    if (rest < _RESOLUTION * (yy + size)).any() or ((inverse**2).sum(-2) > 1 / _RESOLUTION).any():
        return None
    triangle = lower.mT * spread[..., None, :]
    return _either_side(triangle, inside[..., 0], rest, x_mean, y_mean, _finite(sums.weight))


@quiet()
def _by_qr(X: np.ndarray, y: np.ndarray, w: np.ndarray) -> Arrays:
    w = np.maximum(_finite(w), 0)
    weight = w.sum(axis=-1)
    share, root = _finite(w / weight[..., None])[..., None, :], np.sqrt(w)[..., None]

    def centred(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = np.where(root > 0, _finite(x), 0)
        first = share @ x
        second = share @ (x - first)
        deviations = (x - first - second) * root
        fits = np.isfinite((deviations**2).sum(axis=-2, keepdims=True))
        return np.where(fits, deviations, 0), (first + second)[..., 0, :]

    (Z, x_mean), (z, y_mean) = centred(X), centred(y[..., None])
    q, triangle = np.linalg.qr(Z)
    inside = q.mT @ z
    rest = ((z - q @ inside) ** 2).sum(axis=(-2, -1))
    return _either_side(triangle, inside[..., 0], rest, x_mean, y_mean[..., 0], weight)


def _either_side(
    triangle: np.ndarray,
    inside: np.ndarray,
    rest: np.ndarray,
    x_mean: np.ndarray,
    y_mean: np.ndarray,
    weight: np.ndarray,
) -> Arrays:
    """The rows for a factor of X, the response in its coordinates, and the SS outside it."""
    X = join([triangle, np.zeros_like(triangle[..., :1, :])], axis=-2)
    y = join([inside, np.sqrt(rest)[..., None]], axis=-1)
    m = X.shape[-2]
    reach = _finite(np.sqrt(m / weight))[..., None]
    return {
        "X": x_mean[..., None, :] + reach[..., None] * np.concat([X, -X], axis=-2),
        "y": y_mean[..., None] + reach * np.concat([y, -y], axis=-1),
        "weights": np.ones((1,) * (y.ndim - 1) + (2 * m,)) * weight[..., None] / (2 * m),
    }


def _finite(x: np.ndarray) -> np.ndarray:
    """Zeros for what is not finite, which only failed problems and excluded columns hold."""
    return np.where(np.isfinite(x), x, 0.0)
