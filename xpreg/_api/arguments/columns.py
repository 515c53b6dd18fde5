"""The options that pick out columns: ``force``, ``exclude``, ``start`` and ``groups``."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ..._arrays import Array, asarray_like, is_array, is_concrete, namespace, to_numpy
from ..tables.encoding import Term, owners
from ..tables.reader import Source, check_labels, check_unique, is_table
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

    @classmethod
    def of(cls, terms: Sequence[Term]) -> Self:
        names = tuple(name for term in terms for name in term.names)
        check_unique("X, with its dummies,", names)
        return cls(len(names), names, tuple(terms))

    def mask(self, option: str, value: Any) -> Array | None:
        """The columns that `value` picks, as booleans (..., p); None if it can pick none."""
        if value is None:
            return None
        if self.terms is not None:
            picked = _own(self.terms).mask(option, value)
            return None if picked is None else picked[..., owners(self.terms)]
        if isinstance(value, Mapping):
            raise TypeError(f"{option} must be a list of columns or a boolean mask, not a mapping")
        _refuse_frame(option, value)
        if not is_array(value):
            given, value = value, self._listed(option, value)
            if value.dtype == bool:
                self._check_order(option, given)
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
        if is_concrete(value):
            self._check_indices(option, value.ravel())
        xp = namespace(value)
        indices = xp.reshape(value, (-1, 1))
        return xp.any((xp.arange(self.p) == indices) | (xp.arange(-self.p, 0) == indices), axis=0)

    def _listed(self, option: str, value: Any) -> np.ndarray:
        items = (
            list(value) if isinstance(value, Collection) and not isinstance(value, str) else [value]
        )
        self._check_unambiguous(option, items)
        try:
            return np.asarray([self._index(option, x) if isinstance(x, str) else x for x in items])
        except ValueError as error:
            raise ValueError(f"{option}: {error}") from None

    def _index(self, option: str, name: str) -> int:
        if self.names is None:
            raise ValueError(f"{name!r} is a name, but the columns have none; pass an index")
        if name not in self.names:
            close = likeliest(name, self.names)
            raise ValueError(
                f"no column is named {name!r}" + (f"; did you mean {close!r}?" if close else "")
            )
        return self.names.index(name)

    def _check_unambiguous(self, option: str, items: list[Any]) -> None:
        """Refuse an index that is also the name of a column in another place."""
        if self.names is None:
            return
        for x in items:
            is_index = isinstance(x, int | np.integer) and not isinstance(x, bool)
            if is_index and str(x) in self.names and self.names.index(str(x)) != x:
                raise ValueError(
                    f"{option} has {x}, which is a position, but the column named {x} is at "
                    f"position {self.names.index(str(x))}; pass names as text, such as '{x}'"
                )

    def _check_order(self, option: str, value: Any) -> None:
        """Refuse a series with one entry a column, if its labels are not in the columns' order."""
        if self.names is not None and is_table(value):
            check_labels(option, Source(option, value).index, self.names)

    def _check_indices(self, option: str, indices: np.ndarray) -> None:
        signed = indices.astype(np.int64)
        if (outside := signed[(signed < -self.p) | (signed >= self.p)]).size:
            raise ValueError(f"{option} has the index {outside[0]}, but there are {self.p} columns")
        if len(np.unique(signed % self.p)) < len(signed):
            raise ValueError(
                f"{option} lists a column twice: {indices.tolist()}; "
                "if these are flags, pass them as booleans"
            )

    def groups(self, labels: Sequence[Hashable] | Array | None) -> tuple[int, ...] | None:
        """For each column, the first column of its group; None if every column is on its own."""
        if self.terms is not None:
            owner, leaders = owners(self.terms), _own(self.terms).groups(labels)
            return Columns(self.p).groups(owner if leaders is None else np.take(leaders, owner))
        if labels is None:
            return None
        if not is_concrete(labels):
            raise TypeError(
                "groups shape the computation, so they must be known values, not traced"
            )
        if is_array(labels):
            labels = to_numpy(labels).tolist()
        if isinstance(labels, str | Mapping) or not isinstance(labels, Collection):
            raise TypeError(
                f"groups must be a sequence with one label for each column, not {labels!r}"
            )
        _refuse_frame("groups", labels)
        if len(labels) != self.p or not all(isinstance(label, Hashable) for label in labels):
            raise ValueError(f"groups must have one label for each of the {self.p} columns")
        self._check_order("groups", labels)
        first: dict[Hashable, int] = {}
        # A NaN equals nothing, though a dictionary would find the same object again.
        leaders = tuple(j if _is_nan(x) else first.setdefault(x, j) for j, x in enumerate(labels))
        return leaders if len(set(leaders)) < self.p else None


def _is_nan(label: Hashable) -> bool:
    return isinstance(label, float | np.floating) and bool(label != label)


def _refuse_frame(option: str, value: Any) -> None:
    if is_table(value) and not Source(option, value).is_series:
        raise TypeError(
            f"{option} cannot be a data frame; pass a list or an array, such as "
            f"{option}.to_numpy() once its columns are in the order of X's"
        )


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
