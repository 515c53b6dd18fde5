"""The attributes of a `LinearModel`, each worked out from its factorisation when first read."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ... import _typing
from ..._arrays import Array, Shape, is_concrete, to_numpy
from ..._backends.blocks.memory import check_room
from ..._backends.linalg import driver_for, run
from ..._kernels.qr import diagnostics, least_squares, subsets
from ..._kernels.qr.factor import Factor
from ..arguments.inputs import precision
from .storage import Arrays, factor_of, layout_of

Derived = TypeVar("Derived", bound=tuple[Array, ...] | Array)


class Readings:
    """A base for `LinearModel`, whose docstring describes the attributes."""

    _state: Arrays
    _has_intercept: bool
    _tol: float | None
    _in_blocks: bool

    @property
    def intercept(self) -> _typing.Array:
        return _sealed(self._derive(least_squares.estimates)[0])

    @property
    def coef(self) -> _typing.Array:
        return self._by_column("coef", self._derive(least_squares.estimates)[1])

    @property
    def intercept_stderr(self) -> _typing.Array:
        return _sealed(self._derive(least_squares.standard_errors)[0])

    @property
    def stderr(self) -> _typing.Array:
        return self._by_column("stderr", self._derive(least_squares.standard_errors)[1])

    @property
    def cov(self) -> _typing.Array:
        self._check_room(2 * math.prod(self._batch) * self._p**2, "cov")
        cov = self._derive(least_squares.covariance)
        if (layout := self._layout) is not None:
            cov = self._cached("cov", subsets.spread_matrix, cov, layout.slots, self._fit.ok)
        return _sealed(cov)

    @property
    def rss(self) -> _typing.Array:
        return _sealed(self._fit.rss)

    @property
    def mse(self) -> _typing.Array:
        return _sealed(self._fit.mse)

    @property
    def r2(self) -> _typing.Array:
        return _sealed(self._fit.r2)

    @property
    def n(self) -> _typing.Array:
        return _sealed(self._fit.n)

    @property
    def rank(self) -> _typing.Array:
        return _sealed(self._fit.rank)

    @property
    def df(self) -> _typing.Array:
        return _sealed(self._fit.df)

    @property
    def status(self) -> _typing.Array:
        return _sealed(self._fit.status)

    @property
    def ok(self) -> _typing.Array:
        return _sealed(self._fit.ok)

    @property
    def residuals(self) -> _typing.Array:
        return _sealed(self._derive(diagnostics.residuals))

    @property
    def leverage(self) -> _typing.Array:
        return _sealed(self._influence.leverage)

    @property
    def studentized(self) -> _typing.Array:
        return _sealed(self._influence.studentized)

    @property
    def cooks_distance(self) -> _typing.Array:
        return _sealed(self._influence.cooks_distance)

    @property
    def press(self) -> _typing.Array:
        return _sealed(self._influence.press)

    @property
    def vif(self) -> _typing.Array:
        return self._by_column("vif", self._derive(diagnostics.inflation), math.nan)

    @property
    def _fitted(self) -> Array:
        """The fitted values ``(..., n)``, with NaN for the rows that were deleted."""
        return _sealed(self._derive(diagnostics.fitted))

    @property
    def _influence(self) -> diagnostics.Influence:
        self._check_room(8 * math.prod(self._batch) * self._rows, "the diagnostics")
        return self._derive(diagnostics.influence)

    @property
    def _held(self) -> np.ndarray:
        """Which columns ``(p,)`` are known to be in every problem, collinear or not."""
        if (layout := self._layout) is None or not is_concrete(layout.slots):
            return np.full(self._p, layout is None)
        return np.all(to_numpy(layout.slots) >= 0, axis=tuple(range(layout.slots.ndim - 1)))

    @property
    def _used(self) -> Array:
        """Which columns ``(..., p)`` are in the fit."""
        kept = self._fit.kept[..., int(self._has_intercept) :]
        layout = self._layout
        return kept if layout is None else self._cached("used", subsets.pick, kept, layout.slots)

    @property
    def _factor(self) -> Factor:
        return factor_of(self._state)

    @property
    def _layout(self) -> subsets.Layout | None:
        return layout_of(self._state)

    @property
    def _like(self) -> Array:
        return self._factor.triangle

    @property
    def _dtype(self) -> str:
        return precision(self._like, self._like)

    @property
    def _p(self) -> int:
        layout = self._layout
        return (
            self._like.shape[-1] - self._has_intercept if layout is None else layout.slots.shape[-1]
        )

    @property
    def _rows(self) -> int:
        return self._factor.y_outside.shape[-1]

    @property
    def _batch(self) -> Shape:
        return np.broadcast_shapes(self._like.shape[:-2], self._factor.y_outside_ss.shape)

    @property
    def _fit(self) -> least_squares.Fit:
        layout = self._layout
        return self._cached(
            "fit",
            least_squares.assess,
            self._factor,
            None if layout is None else self._cached("blank", subsets.blank_slots, layout),
            intercept=self._has_intercept,
            tol=self._tol,
            in_blocks=self._in_blocks,
            driver=driver_for(self._like),
        )

    def _by_column(self, name: str, values: Array, fill: float = 0.0) -> Array:
        """`values` for all p columns, with `fill` for any that were not chosen."""
        if (layout := self._layout) is not None:
            values = self._cached(
                name, subsets.spread, values, layout.slots, self._fit.ok, fill=fill
            )
        return _sealed(values)

    def _derive(self, kernel: Callable[..., Derived]) -> Derived:
        arrays = self._factor, self._fit
        return self._cached(kernel.__name__, kernel, *arrays, intercept=self._has_intercept)

    def _cached(
        self, key: str, kernel: Callable[..., Derived], *arrays: Any, **static: Any
    ) -> Derived:
        """Run `kernel`, and keep its result unless that is a tracer."""
        cache = vars(self).setdefault("_cache", {})
        if key in cache:
            return cache[key]
        result = run(kernel, self._like, *arrays, **static)
        if all(map(is_concrete, result if isinstance(result, tuple) else [result])):
            cache[key] = result
        return result

    def _check_room(self, count: int, what: str) -> None:
        check_room(self._like, self._dtype, count, what)


def _sealed(x: Array) -> Array:
    """A cached array as callers get it: in NumPy, read-only, and a scalar if it has no axes."""
    if isinstance(x, np.ndarray):
        x.flags.writeable = False
        return x if x.ndim else x[()]
    return x
