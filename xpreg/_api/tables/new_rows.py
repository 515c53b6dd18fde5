"""New rows for a fitted model, as the design that its coefficients go with."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from ..._arrays import Array, is_concrete, to_numpy
from ..arguments.inputs import as_real
from .containers import is_table
from .encoding import Stored, Term, design, design_type, owners, restore
from .grids import in_order, is_data_array
from .nested import tables_in
from .reader import Source, listing
from .recipes import Reader, inputs_of


def read_design(
    X: Any,
    stored: Stored | None,
    names: Sequence[str] | None,
    used: Array,
    like: Array,
    *,
    strict: bool,
) -> tuple[Array, np.ndarray | None]:
    """The design at the rows X, and which of its columns go with `like`; None if all do.

    The model's columns are `names`, which are some or all of those of the `stored` terms. In a
    table a term is found by name, and only if some problem has `used` (..., p) it. In an array,
    and without terms, columns go by position. An unknown level is an error if `strict`, or NaN.
    """
    if is_data_array(X) and names is not None and X.ndim and X.dims[-1] in X.indexes:
        X = in_order("X", X, X.dims[-1], names) if set(names) <= set(X.indexes[X.dims[-1]]) else X
    X = Source("X", X) if is_table(X) else X  # A stream can be opened only once.
    tables = np.array(X, object) if isinstance(X, Source) else tables_in("X", X)
    if tables is None or stored is None or names is None:
        if isinstance(X, Source) and like.shape[-1] == 1:  # A series is then a column, not a row.
            return X.numbers().T, None
        return as_real("X", X), None
    terms, present = restore(stored), set(names)
    mine = [name in present for term in terms for name in term.names]
    picked = np.flatnonzero(mine)
    needed = [term.levels != () for term in terms]
    if is_concrete(used):
        anywhere = to_numpy(used).any(axis=tuple(range(used.ndim - 1)))
        needed = np.isin(range(len(terms)), owners(terms)[picked[anywhere]]).tolist()
    designs = [_by_name(table, terms, needed, like, strict) for table in tables.flat]
    X = designs[0] if not tables.ndim else np.reshape(designs, tables.shape + designs[0].shape)
    return X, None if all(mine) else picked


def _by_name(
    table: Source | None, terms: Sequence[Term], needed: list[bool], like: Array, strict: bool
) -> np.ndarray:
    if table is None:
        raise TypeError("X mixes tables with arrays; pass only the one or the other")
    position = {name: j for j, name in enumerate(table.names)}
    wanted = [name for term in compress(terms, needed) for name in inputs_of(term)]
    if table.is_series and {name for term in terms for name in inputs_of(term)} != set(position):
        raise TypeError(
            "X is a series, but the model needs named columns; for one row of a pandas frame, "
            "pass frame.iloc[[i]]"
        )
    if absent := [name for name in dict.fromkeys(wanted) if name not in position]:
        raise ValueError(
            f"X lacks {listing(absent)}, which the model needs; its columns are "
            f"{listing(table.names)}"
        )
    columns = [
        table.column(position[term.name]) if need and not term.recipe else None
        for term, need in zip(terms, needed, strict=True)
    ]
    unseen = "raise" if strict else "nan"
    X = design(terms, columns, table.n, design_type(columns, like), unseen=unseen)
    Reader(table).fill(X, terms, needed, strict)
    return X
