"""Which rows each fold of a cross-validation holds out."""

import numbers
from collections.abc import Iterator
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, cast, is_array, is_concrete, library, namespace, to_numpy
from ..._kernels.problem.inputs import INPUTS, Arrays, has_rows
from ..arguments.inputs import leader, precision
from ..tables.containers import is_table
from ..tables.reader import Source, common_index, is_null
from .bootstrap import _generator


class Folds(NamedTuple):
    """A partition of the rows."""

    of_row: np.ndarray  # (n,): from 0, in the order of the labels
    labels: tuple[Any, ...]
    order: np.ndarray  # (n,): the rows, fold by fold
    starts: np.ndarray  # (folds + 1,): where each fold begins in `order`

    @classmethod
    def of(cls, of_row: np.ndarray, labels: Any) -> "Folds":
        of_row = of_row.astype(np.min_scalar_type(len(labels)))  # Short integers sort quickly.
        starts = np.concatenate([[0], np.cumsum(np.bincount(of_row))])
        return cls(of_row, tuple(labels), np.argsort(of_row, kind="stable"), starts)

    def alike(self, some: range, most_rows: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of equally long folds among `some`: their places there, and their rows (k, m)."""
        for size, run in groupby(some, lambda k: int(self.starts[k + 1] - self.starts[k])):
            folds, step = list(run), max(1, most_rows // size)
            for first in folds[::step]:
                stop = min(first + step, folds[-1] + 1)
                rows = self.order[self.starts[first] : self.starts[stop]]
                yield slice(first - some.start, stop - some.start), rows.reshape(-1, size)

    def masked(self, arrays: Arrays, some: range, like: Array, *, inside: bool) -> Arrays:
        """The `arrays`, with frequencies that keep the rows `inside` each fold, or those outside.

        The arrays have a first batch axis of length 1, which the folds take.
        """
        numbers = np.reshape(some, (-1,) + (1,) * (arrays["y"].ndim - 1))
        own = cast(self.of_row, like, "int32") == cast(numbers, like, "int32")
        return arrays | {"frequencies": only(own if inside else ~own, arrays.get("frequencies"))}


def only(kept: Array, frequencies: Array | None) -> Array:
    """The `frequencies` of the rows `kept`, and zero for the others."""
    if frequencies is None:
        return kept
    like = leader({"folds": kept, "frequencies": frequencies})
    if library(frequencies) != library(like):
        frequencies = cast(frequencies, like, precision(like, np.empty(0)))
    xp = namespace(like)
    return xp.where(cast(kept, like, "bool"), frequencies, xp.zeros_like(frequencies))


def taken(arrays: Arrays, rows: np.ndarray) -> Arrays:
    """The `arrays` of the `rows` (k, m), with the k on their first batch axis, of length 1."""

    def take(name: str, x: Array) -> Array:
        xp, x = namespace(x), x[0, ...]
        axis = x.ndim - len(INPUTS[name].axes)
        if xp is not np:
            x = xp.take(
                x, cast(rows.ravel(), x, "int64" if library(x) == "torch" else "int32"), axis=axis
            )
            x = xp.reshape(x, (*x.shape[:axis], *rows.shape, *x.shape[axis + 1 :]))
        elif x.flags.c_contiguous:  # Of any other, `take` would first copy the whole.
            x = x.take(rows, axis=axis)
        elif name == "X" and x.mT.flags.c_contiguous:  # As a table's design is.
            x = np.moveaxis(x.mT.take(rows, axis=-1), -3, -1)
        else:
            x = x[(*[slice(None)] * axis, rows)]
        return xp.moveaxis(x, axis, 0)

    return {name: take(name, x) if has_rows(name) else x for name, x in arrays.items()}


def read_folds(folds: Any, rng: Any, n: int, beside: dict[str, Any]) -> Folds:
    """The folds of `n` rows. Labels must have the index of any tables `beside` them."""
    if is_array(folds) and not is_concrete(folds):
        remedy = "folds.compute()" if library(folds) == "dask" else "it from outside the trace"
        raise TypeError(f"folds sets the size of arrays, so it needs its values now; pass {remedy}")
    if isinstance(folds, numbers.Integral) and not isinstance(folds, bool):
        return _at_random(int(folds), _generator(rng), n)
    of_row, labels = _of_series(folds, beside) if is_table(folds) else _of_sequence(folds)
    if of_row.shape != (n,):
        raise ValueError(
            f"folds must have one label for each of the {n} rows, but its shape is {of_row.shape}"
        )
    if rng is not None:
        raise ValueError("rng cannot be used with labels for folds, which leave nothing to chance")
    if len(labels) < 2:
        raise ValueError(f"folds must have at least 2 different labels, but it has {len(labels)}")
    return Folds.of(of_row, labels)


def _at_random(count: int, generator: "np.random.Generator", n: int) -> Folds:
    if not 2 <= count <= n:
        raise ValueError(f"folds must be from 2 to the number of rows, {n}, but it is {count}")
    return Folds.of(generator.permutation(n) % count, range(count))


def _of_series(folds: Any, beside: dict[str, Any]) -> tuple[np.ndarray, list[Any]]:
    table = Source("folds", folds)
    if len(table.names) != 1:
        raise ValueError(f"folds must be one column of labels, but it has {len(table.names)}")
    others = [Source(name, x) for name, x in beside.items() if is_table(x)]
    common_index([*(x for x in others if x.n == table.n), table])
    try:
        column = table.column(0)
    except TypeError:  # Dates and the like make labels, though no column of a design.
        return _of_sequence(np.asarray(table.cells(0)))
    _refuse_gaps(column.missing)
    of_row, values = _of_sequence(column.values)
    return of_row, values if column.labels is None else [column.labels[i] for i in values]


def _of_sequence(folds: Any) -> tuple[np.ndarray, list[Any]]:
    wrong = "folds must be a count, such as 10, or a label for each row"
    try:
        values = np.array(folds, object) if isinstance(folds, list | tuple) else to_numpy(folds)
        if values.ndim:
            if values.dtype == object:
                _refuse_gaps(np.array([is_null(x) for x in values.flat], bool))
            _refuse_gaps((values != values) | np.ma.getmask(folds))
            labels, of_row = np.unique(values, return_inverse=True)
            return of_row.reshape(values.shape), labels.tolist()
    except TypeError as error:
        raise TypeError(f"{wrong}, and its labels must be of one kind: {error}") from None
    raise TypeError(f"{wrong}, but it is {folds!r}")


def _refuse_gaps(missing: np.ndarray) -> None:
    if missing.any():
        raise ValueError(f"folds has no label for row {np.argmax(missing)}; give every row one")
