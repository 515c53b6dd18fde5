"""The options that pick out columns: ``force``, ``exclude``, ``start`` and ``groups``."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ..._arrays import Array, asarray_like, is_array, is_concrete, namespace, to_numpy
from ..tables.containers import is_table
from ..tables.encoding import Term, owners
from ..tables.nested import check_series, holds, is_labelled, tables_in
from ..tables.reader import Source, check_labels, check_unique, is_null
from .inputs import as_real, likeliest


class Columns(NamedTuple):
    """The p columns of a design, as the caller refers to them.

    If they were encoded from a table, the caller counts and names the table's columns, its `terms`.
    """

    p: int
    names: tuple[str, ...] | None = None
    terms: tuple[Term, ...] | None = None
    responses: tuple[str, ...] | None = None  # The names along the last batch axis of y.
    library: str | None = None  # Whose data frames these came from.
    gappy: tuple[str, ...] = ()  # If the rows are gone: the columns whose gaps deleted over half.
    grid: str | None = None  # The coordinates of the batch, if it came with ``dim``.
    fills: bool = False  # Whether gaps in numeric columns take their means.
    unfilled: bool = False  # Whether that is left to the search.
    # For each of a formula's `inner_factors`, a function that marks each row's level, (n, k).
    levels: Mapping[str, Callable[[], np.ndarray]] = {}
    # If there are gaps to fill: the design, with zeros for the columns that can be filled.
    dummies: np.ndarray | None = None

    @classmethod
    def of(cls, terms: Sequence[Term]) -> Self:
        names = tuple(name for term in terms for name in term.names)
        check_unique("X, with its dummies,", names)
        return cls(len(names), names, tuple(terms))

    def as_read(self, arrays: Mapping[str, Array]) -> Mapping[str, Array]:
        """The `arrays`, with an X on the host that tells the levels, and the gaps that delete rows.

        A filled X may have a copy for each problem, or be traced.
        """
        return arrays if self.dummies is None else {**arrays, "X": self.dummies}

    def in_play(self, exclude: Array | None) -> np.ndarray:
        """The indices of the `terms` that the mask `exclude` may leave to some problem."""
        if exclude is None or not is_concrete(exclude):
            return np.arange(len(self.terms or ()))
        always = to_numpy(exclude).reshape(-1, self.p).all(axis=0)
        return np.unique(owners(self.terms or ())[~always])

    def mask(self, option: str, value: Any) -> Array | None:
        """The columns that `value` picks, as booleans (..., p); None if it can pick none."""
        if value is None:
            return None
        if self.terms is not None:
            picked = _own(self.terms).mask(option, value)
            return None if picked is None else picked[..., owners(self.terms)]
        if isinstance(value, Mapping):
            raise TypeError(f"{option} must be a list of columns or a boolean mask, not a mapping")
        if is_table(value):
            series = _as_series(option, value)
            value = self._listed(option, series.cells())
            if value.dtype == bool:
                self._check_order(option, series)
        elif not is_array(value) or np.ma.is_masked(value):
            check_series(option, tables_in(option, value), self.names)
            value = self._listed(option, value)
        elif isinstance(value, np.ndarray) and value.dtype.kind in "OU":
            value = self._listed(option, value.tolist())
        elif is_concrete(value):
            value = to_numpy(value)
            if self.names is not None and value.dtype.kind in "iu":
                self._check_unambiguous(option, value.ravel().tolist())
        else:
            value = as_real(option, value)

        if value.dtype == bool:
            if tuple(value.shape[-1:]) != (self.p,):
                raise ValueError(
                    f"{option} as a boolean mask must have shape (..., {self.p}), "
                    f"but its shape is {tuple(value.shape)}"
                    + ("; a factor counts once, not once for each dummy" if self.names else "")
                )
            return value
        if value.size == 0:
            return None
        if value.dtype.kind not in "iu" or value.ndim > 1:
            raise TypeError(
                f"{option} must be a list of column indices or names, or a boolean mask of shape "
                f"(..., {self.p}), but it has dtype {value.dtype} and shape {tuple(value.shape)}"
            )
        if not is_concrete(value):
            return _lazy_mask(value, self.p)
        self._check_indices(option, value.ravel())
        picked = np.zeros(self.p, bool)
        picked[value] = True
        return picked

    def _listed(self, option: str, value: Any) -> np.ndarray:
        if is_array(value) or holds(value, lambda x: is_labelled(x) or np.ma.is_masked(x)):
            value = _as_lists(option, value)
        items = (
            list(value) if isinstance(value, Collection) and not isinstance(value, str) else [value]
        )
        self._check_unambiguous(option, items)
        position = self._positions() if any(isinstance(x, str) for x in items) else {}
        try:
            array = np.asarray(
                [self._index(x, position) if isinstance(x, str) else x for x in items]
            )
        except ValueError as error:
            raise ValueError(f"{option}: {error}") from None
        if array.dtype.kind in "Of" and any(map(is_null, array.flat)):
            raise ValueError(f"{option} has a missing value; fill it in, or leave it out")
        return array

    def _positions(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.names or ())}

    def _index(self, name: str, position: dict[str, int]) -> int:
        if self.names is None:
            raise ValueError(f"{name!r} is a name, but the columns have none; pass an index")
        if name not in position:
            close = likeliest(name, self.names)
            raise ValueError(
                f"no column is named {name!r}" + (f"; did you mean {close!r}?" if close else "")
            )
        return position[name]

    def _check_unambiguous(self, option: str, items: list[Any]) -> None:
        """Refuse an index that is also the name of a column in another place."""
        position = self._positions()
        for x in items if position else ():
            is_index = isinstance(x, int | np.integer) and not isinstance(x, bool)
            if is_index and position.get(str(x), x) != x:
                raise ValueError(
                    f"{option} has {x}, which is a position, but the column named {x} is at "
                    f"position {position[str(x)]}; pass names as text, such as '{x}'"
                )

    def _check_order(self, option: str, series: Source) -> None:
        """Refuse a series with one entry a column, if its labels are not in the columns' order."""
        if self.names is not None:
            check_labels(option, series.index, self.names)

    def _check_indices(self, option: str, indices: np.ndarray) -> None:
        signed = indices.astype(np.int64)
        if (outside := signed[(signed < -self.p) | (signed >= self.p)]).size:
            raise ValueError(f"{option} has the index {outside[0]}, but there are {self.p} columns")
        if (counts := np.bincount(signed % self.p)).max() > 1:
            raise ValueError(
                f"{option} lists a column twice, the one at {np.argmax(counts)}; "
                "if these are flags, pass them as booleans"
            )

    def groups(self, labels: Sequence[Hashable] | Array | None) -> tuple[int, ...] | None:
        """For each column, the first column of its group; None if every column is on its own."""
        if labels is None and (self.terms is None or len(self.terms) == self.p):
            return None
        if self.terms is not None:
            owner, leaders = owners(self.terms), _own(self.terms).groups(labels)
            return Columns(self.p).groups(owner if leaders is None else np.take(leaders, owner))
        if not is_concrete(labels):
            raise TypeError(
                "groups shape the computation, so they must be known values, not traced"
            )
        series = None
        if is_table(labels) and not isinstance(labels, Mapping):
            series = _as_series("groups", labels)
            labels = series.cells()
        elif is_array(labels):
            labels = _as_lists("groups", labels)
        if isinstance(labels, str | Mapping) or not isinstance(labels, Collection):
            raise TypeError(
                f"groups must be a sequence with one label for each column, not {labels!r}"
            )
        if len(labels) != self.p or not all(is_null(x) or isinstance(x, Hashable) for x in labels):
            raise ValueError(f"groups must have one label for each of the {self.p} columns")
        if series is not None:
            self._check_order("groups", series)
        first: dict[Hashable, int] = {}
        leaders = tuple(j if is_null(x) else first.setdefault(x, j) for j, x in enumerate(labels))
        return leaders if len(set(leaders)) < self.p else None


def _as_series(option: str, table: Any) -> Source:
    series = Source(option, table)
    if not series.is_series:
        raise TypeError(
            f"{option} cannot be a data frame; pass a list or an array, such as "
            f"{option}.to_numpy() once its columns are in the order of X's"
        )
    return series


def _as_lists(option: str, value: Any) -> Any:
    """Arrays and series, perhaps in lists, as lists with None for what is masked or null."""
    if is_table(value):
        return _as_series(option, value).cells()
    if is_array(value):
        return (value if isinstance(value, np.ma.MaskedArray) else to_numpy(value)).tolist()
    return [_as_lists(option, x) for x in value] if isinstance(value, list | tuple) else value


def _lazy_mask(indices: Array, p: int) -> Array:
    """The mask for `indices` whose values are not known yet. One out of range picks nothing."""
    xp = namespace(indices)
    indices = xp.reshape(indices, (-1,))
    indices = xp.astype(indices, xp.int32) if indices.dtype.itemsize < 4 else indices
    ordered, columns = xp.sort(xp.where(indices < 0, indices + p, indices)), xp.arange(p)
    return xp.searchsorted(ordered, columns, side="right") > xp.searchsorted(ordered, columns)


def _own(terms: Sequence[Term]) -> Columns:
    return Columns(len(terms), tuple(term.name for term in terms))


def whole_groups(mask: Array | None, groups: tuple[int, ...] | None) -> Array | None:
    """Extend a mask to every column of the groups that it touches."""
    if mask is None or groups is None:
        return mask
    # With the columns sorted by group, a running count tells whether a group has any.
    xp, order, labels = namespace(mask), np.argsort(groups), np.sort(groups)
    first, last = np.searchsorted(labels, groups), np.searchsorted(labels, groups, "right") - 1
    own = xp.astype(xp.take(mask, asarray_like(order, mask), axis=-1), xp.int32)
    count = xp.cumulative_sum(own, axis=-1, dtype=xp.int32)
    before = xp.take(count - own, asarray_like(first, mask), axis=-1)
    return xp.take(count, asarray_like(last, mask), axis=-1) > before
