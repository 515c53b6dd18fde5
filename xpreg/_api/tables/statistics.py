"""The arguments of `stepwise_z`. Labelled scores are matched to a labelled matrix, or refused."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..arguments.columns import Columns
from ..arguments.inputs import as_real
from .containers import is_plain_pandas, is_table
from .encoding import Term
from .grids import is_data_array
from .nested import holds, is_labelled
from .reader import Source, check_unique, listing

Labels = tuple[str, ...] | None


class Statistics(NamedTuple):
    """Summary statistics with checked shapes, in the order of the matrix."""

    z: Array  # (..., p)
    corr: Array  # (..., p, p)
    n: Array  # (...)
    columns: Columns


class _Labelled(NamedTuple):
    """An array, with the labels of its last two axes."""

    values: Array
    rows: Labels = None
    columns: Labels = None
    library: str | None = None


def read_statistics(z: Any, corr: Any, n: Any) -> Statistics:
    matrix = _matrix(corr)
    p = matrix.values.shape[-1]
    scores = _scores(z, matrix.columns, p)
    values, names = scores.values, matrix.columns or scores.columns
    own, wanted = scores.columns, matrix.columns
    if scores.library == matrix.library == "pandas" and set(names or ()) == set(_numbers(p)):
        own, names = own or _numbers(p), wanted or _numbers(p)  # One is sorted, the other is not.
        wanted = names
    if own and wanted:
        values = values[..., _order("z", own, "corr", wanted)]
    if tuple(values.shape[-1:]) != (p,):
        raise ValueError(
            f"z must have shape (..., {p}), a score for each column of corr, but its shape is "
            f"{tuple(values.shape)}" + ("; transpose it" if p in values.shape[:-1] else "")
        )
    columns = Columns(p) if names is None else Columns.of([Term(name) for name in names])
    columns = columns._replace(responses=scores.rows, library=scores.library or matrix.library)
    lengths = {*values.shape[-2:-1], *matrix.values.shape[-3:-2]}
    return Statistics(values, matrix.values, _counts(n, scores.rows, p, lengths), columns)


def _matrix(corr: Any) -> _Labelled:
    found = _read("corr", corr)
    values = found.values
    if values.ndim < 2 or values.shape[-1] != values.shape[-2] or not values.shape[-1]:
        raise ValueError(
            f"corr must have shape (..., p, p), with p >= 1, but its shape is {tuple(values.shape)}"
        )
    if found.rows and found.columns and found.rows != found.columns:
        raise ValueError(
            f"the rows of corr ({listing(found.rows)}) must have the labels of its columns "
            f"({listing(found.columns)}), in the same order"
        )
    if isinstance(values, np.ndarray) and values.mT.flags.c_contiguous:
        values = values.mT  # It is symmetric, or fails either way; and kernels read whole rows.
    return found._replace(values=values, columns=found.columns or found.rows)


def _scores(z: Any, names: Labels, p: int) -> _Labelled:
    """The scores, with the traits for rows and the variables for columns."""
    if isinstance(z, Mapping) and all(np.ndim(x) == 0 for x in z.values()):
        return _Labelled(as_real("z", list(z.values())), None, tuple(map(str, z)))
    found = _read("z", z)
    if found.values.ndim != 2 or not (is_table(z) or is_data_array(z)):
        return found
    by_row, by_column = (bool(names and x and set(x) & set(names)) for x in found[1:3])
    if by_row or (is_table(z) and not by_column):
        return _Labelled(found.values.T, found.columns, found.rows, found.library)
    return found


def _counts(n: Any, traits: Labels, p: int, lengths: set[int]) -> Array:
    """`n` in the order of the `traits`. The last batch axes of z and corr have these `lengths`."""
    found = _scores(n, None, 0) if isinstance(n, Mapping) else _read("n", n)
    values = found.values
    if p > 1 and tuple(values.shape[-1:]) == (p,) and p not in lengths:
        raise ValueError(
            f"n has {p} entries, one for each variable, but a trait has one n; pass their median, "
            "and exclude the variables that have far fewer observations"
        )
    if traits and found.columns:
        return values[..., _order("n", found.columns, "z", traits)]
    return values


def _read(argument: str, x: Any) -> _Labelled:
    """A frame of one type is not copied. The labels of a series count as `columns`."""
    if is_data_array(x):
        labels = [_labels(x.indexes.get(dim)) for dim in (None, None, *x.dims)[-2:]]
        return _Labelled(as_real(argument, x.data), labels[0], labels[1])
    if not is_table(x):
        if holds(x, is_labelled):
            raise TypeError(f"{argument} is a list of tables; join them, so that labels can match")
        return _Labelled(as_real(argument, x))
    if _is_one_block(x):
        return _Labelled(x.to_numpy(), _labels(x.index), _labels(x.columns), "pandas")
    table = Source(argument, x)
    if table.is_series:
        trait = None if table.names == (argument,) else table.names
        return _Labelled(table.numbers()[0], trait, _labels(table.index), table.library)
    unnamed = table.names == tuple(f"column_{j}" for j in range(len(table.names)))  # By Polars.
    columns = None if unnamed else _labels(table.names)
    return _Labelled(table.numbers().T, _labels(table.index), columns, table.library)


def _is_one_block(x: Any) -> bool:
    """Whether it is a pandas frame of one of NumPy's floating types."""
    if not is_plain_pandas(x) or x.ndim != 2:
        return False
    types = set(x.dtypes)
    return len(types) == 1 and all(isinstance(t, np.dtype) and t.kind == "f" for t in types)


def _labels(index: Any) -> Labels:
    """None for labels that only count the entries."""
    found = () if index is None else tuple(map(str, index))
    return None if found == _numbers(len(found)) else found


def _numbers(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(count)))


def _order(what: str, own: Sequence[str], other: str, wanted: Sequence[str]) -> list[int]:
    """Where each of the labels `wanted` is among the `own`, which must be the same ones."""
    check_unique(what, own)
    position = {name: j for j, name in enumerate(own)}
    for name, absent in (
        (what, [x for x in wanted if x not in position]),
        (other, sorted(position.keys() - set(wanted))),
    ):
        if absent:
            raise ValueError(
                f"the labels of {what} and {other} disagree: {name} lacks {listing(absent)}; "
                "keep only those that both have"
            )
    return [position[name] for name in wanted]
