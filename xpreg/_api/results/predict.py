"""Fitted values of linear models at new rows."""

from typing import Any

from ..._arrays import Array, cast, library, namespace, on_input_device, quiet
from ..arguments.inputs import as_real, batch_shape, leader, precision


@on_input_device
def predict(X: Any, coef: Array, intercept: Array, used: Array) -> Array:
    """``X @ coef + intercept`` for X (..., rows, p) or (p,), reading only the columns `used`."""
    X, p = as_real("X", X), coef.shape[-1]
    if tuple(X.shape[-1:]) != (p,):
        raise ValueError(f"X must have shape (..., rows, {p}), but its shape is {tuple(X.shape)}")
    if X.ndim == 1:
        fitted = predict(X[None, :], coef, intercept, used)
        return fitted[..., 0] if fitted.ndim > 1 else fitted[0]
    batch_shape(X=tuple(X.shape[:-2]), result=tuple(coef.shape[:-1]))
    like = leader({"the result": coef, "X": X})
    xp, dtype = namespace(like), precision(like, coef, X)
    X, coef, intercept = (cast(x, like, dtype) for x in (X, coef, intercept))

    def times(X: Array, vector: Array) -> Array:
        return vector @ X.T if X.ndim == 2 else (X @ vector[..., None])[..., 0]

    with quiet():
        finite = xp.isfinite(X)
        if library(like) == "numpy" and finite.all():
            return times(X, coef) + intercept[..., None]
        spoilt = times(cast(~finite, like, dtype), cast(used, like, dtype)) > 0
        return xp.where(
            spoilt, xp.nan, times(xp.where(finite, X, 0.0), coef) + intercept[..., None]
        )
