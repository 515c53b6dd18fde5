"""Sums of products for many narrow designs, by the compiled part "products"."""

import numpy as np

from ..._tuning import NARROW_LEAST_DESIGNS
from ..numba import cache
from ..numba.scratch import BLOCK, aligned, whole_vectors
from .moments import Products, products


def narrow_products(X: np.ndarray, y: np.ndarray, w: np.ndarray | None, centre: bool) -> Products:
    """`moments.products`, quicker for many designs of one response each."""
    if y.shape[1] > 1 or max(len(x) for x in (X, y, w) if x is not None) < NARROW_LEAST_DESIGNS:
        return products(X, y, w, centre)
    dtype, (n, p) = X.dtype.name, X.shape[2:]
    if X.strides[-1] != X.itemsize or not X.flags.aligned:
        X = X.copy()
    y, w = (
        np.require(x, requirements="A") for x in (y, np.ones((1, 1, n), dtype) if w is None else w)
    )
    count = max(len(X), len(y), len(w))
    X, y, w = (np.broadcast_to(x[:, 0], (count, *x.shape[2:])) for x in (X, y, w))
    width = whole_vectors(p + 1, dtype)
    rows, sums = aligned((n + 1, width), dtype), aligned((width + BLOCK + 2, width), dtype)
    rows[n] = 0  # A block of columns may run past the end of the last row.
    out, means = np.empty((count, 1, p + 1, p + 1), dtype), np.empty((count, 1, p + 1), dtype)
    cache.load("products", dtype)(X, y, w, centre, rows, sums, out[:, 0], means[:, 0])
    return out[..., :p, :p], out[..., p, :p], out[..., p, p], means[..., :p], means[..., p]
