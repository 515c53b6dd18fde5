"""Fitted values of linear models at new rows."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import (
    Array,
    cast,
    is_concrete,
    library,
    namespace,
    on_input_device,
    quiet,
    to_numpy,
)
from ..._backends.blocks.memory import check_room
from ..arguments.inputs import as_real, batch_shape, leader, precision
from ..arguments.options import one_of
from ..tables.absent import Absent, factors, level_shares
from ..tables.encoding import Stored, Term, restore, unseen_level
from ..tables.new_rows import read_design


class Coding(NamedTuple):
    """How a model's columns came from a table's."""

    terms: Stored | None
    names: Sequence[str] | None  # The model's columns: some or all of those of the `terms`.
    absent: Absent | None = None


@on_input_device
def predict_new(
    X: Any, coef: Array, intercept: Array, used: Array, coding: Coding, unseen: str = "raise"
) -> Array:
    """`predict` for an array or a table, with NaN for a level that a problem never saw.

    If there is one problem and `unseen` is "raise", such a level is an error.
    """
    one_of("unseen", unseen, ("raise", "nan"))
    strict = unseen == "raise" and coef.ndim == 1
    X, picked = read_design(X, coding.terms, coding.names, used, coef, strict=strict)
    fitted = predict(X if picked is None else X[..., picked], coef, intercept, used)
    if not coding.absent or coding.terms is None:
        return fitted
    terms, xp = restore(coding.terms), namespace(fitted)
    names = [name for term in terms for name in term.names]
    if X.shape[-1] < len(names):  # An array that lacks some dummies does not tell the level.
        return fitted
    owned = np.arange(len(names)) if picked is None else picked
    for term, at in factors(terms):
        if term.name in coding.absent:
            own = slice(*map(int, np.searchsorted(owned, [at.start, at.stop])))
            in_model = namespace(used).any(used[..., own], axis=-1, keepdims=True)
            lacked = cast(coding.absent[term.name], fitted, "bool") & cast(in_model, fitted, "bool")
            fitted = xp.where(_at_levels(term, X[..., at], lacked, strict), xp.nan, fitted)
    return fitted


def _at_levels(term: Term, dummies: Array, levels: Array, strict: bool) -> Array:
    """Which rows have any of each problem's `levels` (..., k); an error instead, if `strict`."""
    xp, rows = namespace(levels), dummies if dummies.ndim > 1 else dummies[None, :]
    marks = xp.abs(level_shares(term, cast(rows, levels, "float32"))) > 1e-5
    if strict and is_concrete(marks) and is_concrete(levels):
        names, lacked = np.array(term.levels, object), to_numpy(levels)
        if (asked := to_numpy(marks).reshape(-1, len(names)).any(axis=0) & lacked).any():
            raise unseen_level(f"column {term.name!r} of X", names[asked][0], list(names[~lacked]))
    hits = _times(cast(marks, levels, "float32"), cast(levels, levels, "float32")) > 0
    return hits if dummies.ndim > 1 else hits[..., 0]


@on_input_device
def predict(X: Any, coef: Array, intercept: Array, used: Array) -> Array:
    """``X @ coef + intercept`` for X (..., rows, p) or (p,), reading only the columns `used`."""
    X, p = as_real("X", X), coef.shape[-1]
    if tuple(X.shape[-1:]) != (p,):
        raise ValueError(f"X must have shape (..., rows, {p}), but its shape is {tuple(X.shape)}")
    if X.ndim == 1:
        fitted = predict(X[None, :], coef, intercept, used)
        return fitted[..., 0] if fitted.ndim > 1 else fitted[0]
    batch = batch_shape(X=tuple(X.shape[:-2]), result=tuple(coef.shape[:-1]))
    like = leader({"the result": coef, "X": X})
    xp, dtype = namespace(like), precision(like, coef, X)
    check_room(like, dtype, math.prod(batch) * X.shape[-2], "the predictions")
    X, coef, intercept = (cast(x, like, dtype) for x in (X, coef, intercept))

    with quiet():
        finite = xp.isfinite(X)
        if library(like) == "numpy" and finite.all():
            return _times(X, coef) + intercept[..., None]
        # No NaN may meet a product, where it would spread to the derivatives of other problems.
        failed = xp.any(xp.isnan(coef), axis=-1, keepdims=True)
        spoilt = _times(cast(~finite, like, dtype), cast(used, like, dtype)) > 0
        fitted = _times(xp.where(finite, X, 0.0), xp.where(failed, 0.0, coef))
        return xp.where(spoilt | failed, xp.nan, fitted + intercept[..., None])


def _times(X: Array, vector: Array) -> Array:
    """The product of X (..., rows, p) and `vector` (..., p)."""
    # By default, JAX multiplies float32 with fewer digits on a GPU or a TPU.
    how = {"precision": "highest"} if library(X) == "jax" else {}
    matmul = namespace(X).matmul
    return (
        matmul(vector, X.T, **how) if X.ndim == 2 else matmul(X, vector[..., None], **how)[..., 0]
    )
