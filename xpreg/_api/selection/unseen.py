"""Levels that a problem never saw, of factors that the design's dummies do not show.

Those are factors inside an interaction, or with contrasts of their own. Only a table tells them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import Array, cast, is_concrete, namespace, on_input_device, to_numpy
from ..tables.containers import is_table, opened
from ..tables.encoding import restore, unseen_level
from ..tables.reader import Source
from ..tables.recipes import Reader, inner_factors
from .protocols import Searched


def reusable(result: Searched, X: Any) -> Any:
    """X, in a form that `blanked` can read a second time, as it could not a stream."""
    return opened("X", X) if result._absent and is_table(X) else X


@on_input_device
def blanked(
    result: Searched,
    X: Any,
    fitted: Array,
    by_row: Callable[[Array], Array] = lambda x: x[..., None, :],
    strict: bool = False,
) -> Array:
    """`fitted` (..., rows), with NaN at such levels of X; or an error, if `strict`.

    `by_row` takes a field (..., k) of the result to that of each row's model, (..., rows, k).
    """
    if not (result._absent and result._terms and is_table(X)):
        return fitted
    if not (factors := inner_factors(restore(result._terms))):
        return fitted
    xp, reader = namespace(fitted), Reader(Source("X", X))
    for factor, columns in factors:
        if factor.text not in result._absent or not {*factor.inputs} <= {*reader.table.names}:
            continue
        chosen = cast(result.selected, fitted, "bool") & cast(columns, fitted, "bool")
        lacked = cast(result._absent[factor.text], fitted, "bool")
        lacked = lacked & xp.any(chosen, axis=-1, keepdims=True)
        hits = by_row(lacked) & cast(reader.marks(factor), fitted, "bool")
        if strict and is_concrete(hits) and (asked := to_numpy(hits).any(axis=0)).any():
            levels = np.array(factor.levels, object)
            seen = list(levels[~to_numpy(lacked)])
            raise unseen_level(f"column {factor.text!r} of X", levels[asked][0], seen)
        fitted = xp.where(xp.any(hits, axis=-1), xp.nan, fitted)
    return fitted
