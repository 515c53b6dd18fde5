"""Summaries of rows that can be merged, stored, and searched."""

from dataclasses import dataclass, field
from typing import Any, Literal, Self, Unpack

import numpy as np

from ..._arrays import cast, is_concrete, namespace, on_device_of, on_input_device, to_numpy
from ..._backends import dispatch
from ..._kernels.problem.inputs import dtype_of
from ..._kernels.sums.moments import Sums
from ..._typing import Array
from ..arguments.columns import Columns
from ..arguments.inputs import batch_shape, guard_weights, leader, precision, working_type
from ..arguments.options import Options, one_of, with_options
from ..arguments.split import Splitting, read_split
from ..results.gaps import heavy_gaps
from ..results.record import STATIC, Record
from ..tables import coordinates, keys
from ..tables.encoding import Stored, restore, store
from ..tables.filling import refuse_merging
from ..tables.frames import terms_for_search
from ..tables.keys import Axis
from ..tables.levels import recode, union
from ..tables.reader import listing
from . import splits
from .result import Selection
from .stepwise import select

_STORED_SUMS = ("xx", "xy", "yy", "x_mean", "y_mean", "n", "weight", "dropped", "status")
"""The fields of `Sums` that `Moments` keep, each under its name with a leading underscore."""


@dataclass(frozen=True, eq=False, repr=False)
class Moments(Record):
    """All that a search needs of some rows: immutable, picklable, and a JAX pytree.

    ``a + b`` summarises the rows of both, as accurately as if they had been read together, and
    ``sum(parts)`` works too. Responses that share a design share one matrix here. Faults in the
    values are kept, and reported by `stepwise`. Parts of a table must have the same columns in the
    same order, but a factor need not show the same levels in each, nor ``by`` the same keys.
    """

    _xx: Array
    _xy: Array
    _yy: Array
    _x_mean: Array
    _y_mean: Array
    _n: Array
    _weight: Array
    _dropped: Array
    _status: Array
    _drop_missing: bool = field(metadata=STATIC)
    _terms: Stored | None = field(default=None, metadata=STATIC)
    _responses: tuple[str, ...] | None = field(default=None, metadata=STATIC)
    _library: str | None = field(default=None, metadata=STATIC)
    # The columns whose gaps deleted over half the rows of some part.
    _gappy: tuple[str, ...] = field(default=(), metadata=STATIC)
    _grid: str | None = field(default=None, metadata=STATIC)
    _fills_gaps: bool = field(default=False, metadata=STATIC)
    _axis: str | None = field(default=None, metadata=STATIC)  # The labels of keys and windows.

    @property
    def keys(self) -> np.ndarray | None:
        """With ``by``, the sorted keys; tuples, if they have several columns. Otherwise None."""
        axis = self._labels
        return axis.listed() if axis and axis.keys else None

    @property
    def _labels(self) -> Axis | None:
        return None if self._axis is None else keys.restore(self._axis)

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the p columns, if they came from a table."""
        return self._columns.names

    @property
    def _columns(self) -> Columns:
        p = self._xy.shape[-1]
        columns = Columns(p) if self._terms is None else Columns.of(restore(self._terms))
        columns = columns._replace(grid=self._grid, fills=self._fills_gaps)
        return columns._replace(responses=self._responses, library=self._library, gappy=self._gappy)

    @property
    def _sums(self) -> Sums:
        return Sums(**{name: getattr(self, f"_{name}") for name in _STORED_SUMS})

    def _whole(self, x: Array) -> Array:
        """`x`, which may belong to the designs alone, for every problem."""
        return namespace(x).broadcast_to(x, (*self._yy.shape, *x.shape[self._yy.ndim :]))

    @property
    def n(self) -> Array:
        """The number of observations, (...)."""
        return self._whole(self._n) if self._yy.ndim else self._n

    @property
    @on_input_device
    def mean(self) -> Array:
        """The weighted means with the response last, (..., p + 1)."""
        parts = [self._whole(self._x_mean), self._y_mean[..., None]]
        return namespace(self._yy).concat(parts, axis=-1)

    @property
    @on_input_device
    def cov(self) -> Array:
        """Weighted sums of products over ``n - 1``, response last, (..., p + 1, p + 1)."""
        xp = namespace(self._yy)
        top = xp.concat([self._whole(self._xx), self._xy[..., None]], axis=-1)
        bottom = xp.concat([self._xy, self._yy[..., None]], axis=-1)
        sums = xp.concat([top, bottom[..., None, :]], axis=-2)
        n = self._n[..., None, None]
        known = (self._status[..., None, None] == 0) & (n > 1)
        return xp.where(known, sums / xp.where(known, n - 1, 1.0), xp.nan)

    @with_options
    def stepwise(self, *, intercept: bool = True, **options: Unpack[Options]) -> Selection:
        """What `xpreg.stepwise` would give on the rows themselves.

        Parameters
        ----------
        intercept : bool, default True
        {options}
        """
        sums, columns = self._sums, self._columns
        if columns.terms is not None:
            terms = terms_for_search(columns.terms, intercept, options)
            with on_device_of(self._xy):
                sums = recode(sums, columns.terms, terms)
            coded = Columns.of(terms)
            columns = columns._replace(p=coded.p, names=coded.names, terms=coded.terms)
        how: dict[str, Any] = {"intercept": intercept, "drop_missing": self._drop_missing}
        how["axis"] = self._labels
        return select(sums._asdict(), (self._xy,), columns, options, source="sums", **how)

    @on_input_device
    def __add__(self, other: "Moments") -> Self:
        if not isinstance(other, Moments):
            return NotImplemented
        self._check_alike(other)
        grid = coordinates.common(self._grid, other._grid)
        axis, *sides = splits.on_common_keys(self._labels, self._sums, other._labels, other._sums)
        batch_shape(left=tuple(sides[0].yy.shape), right=tuple(sides[1].yy.shape))
        like = leader({"the left": self._xy, "the right": other._xy})
        dtype = precision(like, self._xy, other._xy)
        left, right = (
            Sums(*(cast(x, like, dtype_of(name, dtype)) for name, x in part._asdict().items()))
            for part in sides
        )
        terms = None
        if self._terms is not None and other._terms is not None:
            mine, theirs = restore(self._terms), restore(other._terms)
            both = tuple(map(union, mine, theirs))
            left, right, terms = recode(left, mine, both), recode(right, theirs, both), store(both)
        return type(self)(
            **_stored(dispatch.merge(left, right)),
            _drop_missing=self._drop_missing or other._drop_missing,
            _terms=terms,
            _responses=self._responses or other._responses,
            _library=self._library or other._library,
            _gappy=tuple(dict.fromkeys(self._gappy + other._gappy)),
            _grid=grid,
            _axis=None if axis is None else keys.store(axis),
        )

    def _check_alike(self, other: "Moments") -> None:
        if self._fills_gaps or other._fills_gaps:
            raise refuse_merging()
        mine, theirs = (
            x._xy.shape[-1] if x._terms is None else tuple(term[0] for term in x._terms)
            for x in (self, other)
        )
        if mine != theirs:
            raise ValueError(
                f"moments merge only if their columns agree, but these have {mine} and {theirs}"
            )
        if self._responses and other._responses and self._responses != other._responses:
            raise ValueError(
                "moments merge only if their responses agree, but these have "
                f"{listing(self._responses)} and {listing(other._responses)}"
            )

    def __radd__(self, other: int) -> Self:
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __repr__(self) -> str:
        shape = tuple(getattr(self._xy, "shape", ()))  # JAX's placeholders have none.
        return f"Moments(batch={shape[:-1]}, p={shape[-1]})" if shape else "Moments()"


Moments.__module__ = "xpreg"


def _stored(sums: Sums) -> dict[str, Any]:
    return {f"_{name}": getattr(sums, name) for name in _STORED_SUMS}


def moments(
    X: Any,
    y: Any,
    *,
    weights: Any = None,
    frequencies: Any = None,
    missing: Literal["raise", "drop", "mean"] = "raise",
    dim: str | None = None,
    by: Any = None,
    window: int | Literal["expanding"] | None = None,
    min_rows: int | None = None,
    halflife: float | None = None,
) -> Moments:
    """Summarise rows, so as to search them many times, or to read them in parts.

    The arguments are those of `stepwise`.

    Notes
    -----
    Every column of a table is read, so drop identifiers and dates first. Text may have 100 levels
    in a part and 1,000 in all, however few the rows. Text that is mostly numbers or dates is
    refused by `Moments.stepwise`, which sees the levels of all the parts, and gives any
    `DataWarning`.

    Runs of a `dim` merge if their grids are equal. The moments of windows do not merge, nor do
    those with ``missing="mean"``.

    Examples
    --------
    >>> import numpy as np, xpreg
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((200, 5))
    >>> y = X[:, 2] + 0.1 * rng.standard_normal(200)
    >>> both = xpreg.moments(X[:120], y[:120]) + xpreg.moments(X[120:], y[120:])
    >>> both.stepwise(enter=10).terms
    ('x2',)
    """
    one_of("missing", missing, ("raise", "drop", "mean"))
    drop = missing != "raise"
    reading: dict[str, Any] = {"fills": missing == "mean", "dim": dim, "whole": False}
    asked = Splitting(by, window, min_rows, halflife)
    rows, columns, split = read_split(
        X, y, weights, frequencies, asked, drop_missing=drop, **reading
    )
    like = leader(rows.given())
    dtype = working_type(like, rows.given(), rows.X, rows.y)
    arrays = guard_weights(rows.given(), dtype)
    if split:
        sums = splits.summarise(arrays, like, dtype, drop, split)
        gappy = splits.gappy(arrays, columns, drop)
    else:
        sums = dispatch.summarise(arrays, like, dtype, drop)
        gappy = _gappy(arrays, sums, columns) if drop and all(map(is_concrete, sums)) else ()
    return Moments(
        **_stored(sums),
        _gappy=gappy,
        _drop_missing=drop,
        _terms=None if columns.terms is None else store(columns.terms),
        _responses=columns.responses,
        _library=columns.library,
        _grid=columns.grid,
        _fills_gaps=columns.fills,
        _axis=keys.store(split.axis) if split else None,
    )


def _gappy(arrays: dict[str, Array], sums: Sums, columns: Columns) -> tuple[str, ...]:
    n, dropped = (np.broadcast_to(to_numpy(x), sums.yy.shape) for x in (sums.n, sums.dropped))
    gaps = heavy_gaps(arrays, n, dropped)
    return tuple(gaps.worst(columns)) if gaps else ()
