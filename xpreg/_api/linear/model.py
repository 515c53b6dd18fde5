"""Least squares by QR: `fit`, and the `LinearModel` that takes on and gives up columns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Self, TypeVar

import numpy as np

from ..._arrays import (
    Array,
    Shape,
    cast,
    is_array,
    is_concrete,
    library,
    namespace,
    quiet,
    to_numpy,
)
from ..._backends.linalg import driver_for, run
from ..._kernels.qr import factor as qr
from ..._kernels.qr import least_squares
from ..arguments.columns import Columns
from ..arguments.inputs import (
    as_real,
    batch_shape,
    check_per_row,
    guard_weights,
    leader,
    precision,
    refuse_dask,
)
from ..arguments.options import switch
from ..results.faults import locate, report_failures
from ..results.predict import predict
from ..results.record import STATIC, Record
from ..results.text import Report
from ..tables.encoding import Stored, Term, store
from ..tables.frames import read_new_column, read_new_rows, read_rows
from ..tables.reader import checksum, is_table
from .labels import Labels
from .summary import flag_names, summarise, summarise_batch

Derived = TypeVar("Derived", bound=tuple[Array, ...] | Array)


def fit(
    X: Any, y: Any, *, weights: Any = None, intercept: bool = True, tol: float | None = None
) -> "LinearModel":
    """Fit a linear regression by Householder QR, ready to have columns added and dropped.

    It minimises ``sum(weights * (y - intercept - X @ coef) ** 2)`` without forming ``XᵀX``, so
    the condition number is never squared. All batch axes broadcast, and a design that several
    responses share is factorised once.

    Parameters
    ----------
    X : array_like, shape (..., n, p), data frame, or dict of columns
        The predictors. ``p`` may be 0. A table is read as by `stepwise`: its text and categorical
        columns become dummies, with the first level as the baseline.
    y : array_like, shape (..., n), series, or data frame
        The response. A data frame of m columns is a batch of m.
    weights : array_like, shape (..., n), optional
        Precisions. A zero weight deletes its row, whatever the row holds.
    intercept : bool, default True
        Whether to fit a constant term.
    tol : float, optional
        A column is collinear if its part outside the span of the columns before it is not above
        `tol` times its norm. The default allows only for rounding: it is ``64 * eps``, and up to
        ``n * eps / 8`` more for the error of long sums.

    Returns
    -------
    LinearModel
        In the array library and on the device of the input.

    Raises
    ------
    ValueError
        If the only problem fails; `Status` lists the causes. In a batch, the problems that fail
        give one `SelectionWarning`, and NaN.

    See Also
    --------
    stepwise : Choose the columns.

    Examples
    --------
    >>> import numpy as np, xpreg
    >>> t = np.arange(6.0)
    >>> line = xpreg.fit(t[:, None], [1.0, 2.5, 6.5, 11.0, 19.5, 28.0])
    >>> parabola = line.add_variable(t**2)
    >>> parabola.coef.round(2)
    array([0.71, 0.95])
    >>> print(f"{line.rss:.2f} {parabola.rss:.2f} {parabola.drop_variable(0).rss:.2f}")
    34.28 0.84 1.53
    """
    intercept = switch("intercept", intercept)
    if tol is not None:
        if isinstance(tol, bool) or not isinstance(tol, Real):
            raise TypeError(f"tol must be a number or None, but it is {tol!r}")
        if not 0 <= (tol := float(tol)) < 1:
            raise ValueError(f"tol must be at least 0 and below 1, but it is {tol}")

    rows, columns, index = read_rows(X, y, weights)
    given = rows.given()
    like = _leader(given)
    dtype = precision(like, given["X"], given["y"])
    given = guard_weights(given, dtype)
    axes = max(x.ndim - (2 if name == "X" else 1) for name, x in given.items())
    with quiet():
        X, y, weights = (
            _lead(cast(given[name], like, dtype), axes + core) if name in given else None
            for name, core in [("X", 2), ("y", 1), ("weights", 1)]
        )
    factor = run(qr.factorise, X, X, y, weights, intercept=intercept, driver=driver_for(X))
    terms = None if columns.terms is None else store(columns.terms)
    model = LinearModel(factor._asdict(), intercept, tol, columns.names, terms, checksum(index))
    report_failures(model.status, where=lambda: locate(given, columns))
    return model


@dataclass(frozen=True, eq=False, repr=False)
class LinearModel(Record):
    """A least-squares fit, or a batch of them, with the QR factorisation that updates it.

    `fit` makes one. It is immutable, picklable and a JAX pytree. Whatever adds and drops led to
    it, it equals a fresh fit on its present columns, in their order. Its attributes are worked
    out from the factorisation when first read.

    Attributes
    ----------
    coef, stderr : array, shape (..., p)
        The coefficients and their standard errors; both are 0 for a collinear column.
    intercept, intercept_stderr : array, shape (...)
        Both are 0 in a model without an intercept.
    cov : array, shape (..., p, p)
        The covariance matrix of `coef`.
    rss, mse, r2 : array, shape (...)
        The weighted residual sum of squares, ``rss / df``, and the share of the response's
        variation that is explained, about zero if there is no intercept.
    n, rank, df : integer array, shape (...)
        The rows of positive weight; the independent columns, with the intercept; ``n - rank``.
    status, ok : array, shape (...)
        `Status` flags, and whether they let the problem stand. Where they do not, `rank` and
        `df` are 0 and the estimates are NaN.
    names : tuple of str, or None
        The names of the p columns, if they came from a table. A dummy is called "column[level]".

    Examples
    --------
    >>> import numpy as np, xpreg
    >>> x = np.array([0.0, 1.0, 2.0, 4.0])
    >>> model = xpreg.fit(x[:, None], [1.0, 3.5, 4.5, 9.0]).add_variable(2 * x)
    >>> model.coef.round(2), xpreg.Status(int(model.status))
    (array([1.94, 0.  ]), <Status.COLLINEAR: 32>)
    >>> model.drop_variable(0).coef.round(2)
    array([0.97])
    """

    _state: dict[str, Array]  # the fields of a qr.Factor
    _has_intercept: bool = field(metadata=STATIC)
    _tol: float | None = field(metadata=STATIC)
    names: tuple[str, ...] | None = field(metadata=STATIC)
    _terms: Stored | None = field(metadata=STATIC)  # Those that still have a column in `names`.
    _index: int | None = field(metadata=STATIC)  # The checksum of the rows' labels.

    def add_variable(self, x: Any) -> Self:
        """The model with one more column, placed last.

        It costs O(np) on average: once more columns have been dropped than remain, and more than
        8, an add first factorises afresh to release their memory.

        Parameters
        ----------
        x : array_like, shape (..., n), series, or table of one column
            The column, unweighted. Its batch axes broadcast with the model's, and it is converted
            to the model's precision. Text or categories add a dummy for each level but the first.
            A series must have the model's index, and a name that the model does not have yet.

        Returns
        -------
        LinearModel
            If `x` depends on the present columns, its coefficient is 0, the fit and the rank are
            as they were, and `status` has ``COLLINEAR``.

        Raises
        ------
        ValueError
            If the only problem fails, because `x` is not finite or takes the last degree of
            freedom. In a batch, problems that fail for the first time give a `SelectionWarning`.
        """
        n, root = self._factor.y_outside.shape[-1], self._factor.root
        if is_table(x):
            block, term, index = read_new_column(x, n, root)
            columns, labels = list(block.T), self._labels.with_rows(checksum(index))
        else:
            x = as_real("x", x)
            if not self._batch and tuple(x.shape) == (n, 1):
                x = x[:, 0]
            columns, term, labels = [x], Term(""), self._labels
        new = self._relabelled(labels.with_term(term, self._p))
        for x in columns:
            axes = len(batch_shape(model=self._batch, x=check_per_row("x", x, n)))
            new = new._meet("x", x)
            new = new._update(qr.add_column, _lead(new._cast(x), axes + 1), axes)
        if new._may_have_failed() and is_concrete(new.status):
            rows = {"X": x[..., None], "weights": 1 if root is None else root}
            report_failures(
                np.where(to_numpy(self.ok), to_numpy(new.status), 0),
                where=lambda: locate(rows, Columns.of([Term(term.name or "x")])),
            )
        return new

    def drop_variable(self, j: Any) -> Self:
        """The model without column `j`. It costs O(p²), and makes no pass over the rows.

        A collinear column that depended on column `j` comes back into the fit.

        Parameters
        ----------
        j : int or integer array_like, shape (...)
            A position in `coef`, from the end if negative; an array holds one for each problem.
            Later columns move up by one. If it differs between problems, or is traced, the new
            model has no `names`.

        Returns
        -------
        LinearModel

        Raises
        ------
        ValueError
            If there is no such column. Under a JAX trace, where `j` cannot be read, the problem
            fails with ``NONFINITE`` instead.
        """
        j = _as_position(j, self._p)
        axes = len(batch_shape(model=self._batch, j=tuple(j.shape)))
        old = self._meet("j", j)._relabelled(self._labels.without(j))
        return old._update(qr.drop_column, _lead(cast(j, old._like, "int32"), axes), axes)

    def predict(self, X: Any) -> Array:
        """The fitted values ``intercept + X @ coef``.

        Parameters
        ----------
        X : array_like, shape (..., m, p) or (p,), data frame, or dict of columns
            Rows of the model's present columns, of which the collinear ones are not read. The
            batch axes broadcast with the model's. If the model has `names`, a table's columns are
            matched by name.

        Returns
        -------
        array, shape (..., m) or (...)
        """
        used = self._fit.kept[..., int(self._has_intercept) :]
        if is_table(X):
            X = read_new_rows(X, self._terms, self.names, used, self.coef)
        return predict(X, self.coef, self.intercept, used)

    def summary(self) -> Report:
        """A table of the coefficients and their t tests or, for a batch, of its problems.

        Returns
        -------
        str
            Text, which a notebook shows as HTML.
        """
        if not is_concrete(self.rss):
            raise TypeError("summary() reads the model's values; call it outside the JAX trace")
        if self._batch:
            return summarise_batch(self)
        return summarise(self, to_numpy(self._fit.kept))

    def __repr__(self) -> str:
        if not is_array(self._like):  # JAX fills pytrees with placeholders.
            return "LinearModel(...)"
        text = f"{self._p} column{'s' * (self._p != 1)}"
        if self._batch:
            text = f"batch {self._batch}, {text}"
        elif is_concrete(self.rss):
            text += f", rss={to_numpy(self.rss):.6g}, df={to_numpy(self.df)}"
            text += f", {flags}" if (flags := flag_names(to_numpy(self.status))) else ""
        return f"LinearModel({text})"

    @property
    def intercept(self) -> Array:
        return _sealed(self._derive(least_squares.estimates, self._fit)[0])

    @property
    def coef(self) -> Array:
        return _sealed(self._derive(least_squares.estimates, self._fit)[1])

    @property
    def intercept_stderr(self) -> Array:
        return _sealed(self._derive(least_squares.standard_errors, self._fit)[0])

    @property
    def stderr(self) -> Array:
        return _sealed(self._derive(least_squares.standard_errors, self._fit)[1])

    @property
    def cov(self) -> Array:
        return _sealed(self._derive(least_squares.covariance, self._fit))

    @property
    def rss(self) -> Array:
        return _sealed(self._fit.rss)

    @property
    def mse(self) -> Array:
        return _sealed(self._fit.mse)

    @property
    def r2(self) -> Array:
        return _sealed(self._fit.r2)

    @property
    def n(self) -> Array:
        return _sealed(self._fit.n)

    @property
    def rank(self) -> Array:
        return _sealed(self._fit.rank)

    @property
    def df(self) -> Array:
        return _sealed(self._fit.df)

    @property
    def status(self) -> Array:
        return _sealed(self._fit.status)

    @property
    def ok(self) -> Array:
        return _sealed(self._fit.ok)

    @property
    def _factor(self) -> qr.Factor:
        return qr.Factor(**self._state)

    @property
    def _labels(self) -> Labels:
        return Labels(self.names, self._terms, self._index)

    @property
    def _like(self) -> Array:
        return self._state["triangle"]

    @property
    def _p(self) -> int:
        return self._like.shape[-1] - self._has_intercept

    @property
    def _batch(self) -> Shape:
        return np.broadcast_shapes(self._like.shape[:-2], self._state["y_outside_ss"].shape)

    @property
    def _fit(self) -> least_squares.Fit:
        return self._derive(least_squares.assess, tol=self._tol, driver=driver_for(self._like))

    def _derive(self, kernel: Callable[..., Derived], *arrays: Any, **static: Any) -> Derived:
        """Run `kernel` on the factorisation, and keep its result unless that is a tracer."""
        cache = vars(self).setdefault("_cache", {})
        if kernel.__name__ in cache:
            return cache[kernel.__name__]
        result = run(
            kernel, self._like, self._factor, *arrays, intercept=self._has_intercept, **static
        )
        if all(map(is_concrete, result if isinstance(result, tuple) else [result])):
            cache[kernel.__name__] = result
        return result

    def _update(self, kernel: Callable[..., qr.Factor], argument: Array, axes: int) -> Self:
        """Run an update whose argument has `axes` batch axes, perhaps more than the model."""
        more = axes - len(self._batch)
        factor = qr.Factor(*(x if x is None else _lead(x, x.ndim + more) for x in self._factor))
        static = {"intercept": self._has_intercept, "driver": driver_for(self._like)}
        return replace(self, _state=run(kernel, self._like, factor, argument, **static)._asdict())

    def _relabelled(self, labels: Labels) -> Self:
        if labels == self._labels:
            return self
        return replace(self, names=labels.names, _terms=labels.terms, _index=labels.checksum)

    def _may_have_failed(self) -> bool:
        """Whether an add can have failed a problem, which is quicker to tell than `status`."""
        factor = self._factor
        if not is_concrete(factor.norm):
            return False
        norm = to_numpy(factor.norm)
        return bool(np.isnan(norm[..., -1]).any() or (to_numpy(factor.n) <= norm.shape[-1]).any())

    def _meet(self, name: str, x: Array) -> Self:
        """The model in the library that it and `x` share: a NumPy model follows any other."""
        like = _leader({"the model": self._like, name: x})
        if like is self._like:
            return self
        dtype = precision(like, self._like)
        state = {
            key: a if a is None else cast(a, like, dtype if a.dtype.kind == "f" else "int32")
            for key, a in self._state.items()
        }
        return replace(self, _state=state)

    def _cast(self, x: Array) -> Array:
        with quiet():
            return cast(x, self._like, precision(self._like, self._like))


def _leader(arrays: dict[str, Array]) -> Array:
    refuse_dask(arrays, "a LinearModel lives in memory")
    return leader(arrays)


def _as_position(j: Any, p: int) -> Array:
    """`j` as an array of positions among `p` columns."""
    given = j if is_array(j) and library(j) != "numpy" else np.asarray(j)
    if not _is_integral(given):
        raise TypeError(f"j must be an integer, or an array with one for each problem, not {j!r}")
    if p == 0:
        raise ValueError("the model has no column to drop; the intercept cannot be dropped")
    if not is_concrete(given):
        return given
    values = to_numpy(given)
    if (absent := (values < -p) | (values >= p)).any():
        raise ValueError(
            f"j must be from {-p} to {p - 1}, as the model has {p} column{'s' * (p != 1)}, "
            f"but it {'holds' if values.ndim else 'is'} {values[absent][0]}"
        )
    return given


def _is_integral(x: Array) -> bool:
    if library(x) in ("numpy", "dask"):
        return x.dtype.kind in "iu"
    return namespace(x).isdtype(x.dtype, "integral")


def _lead(x: Array, ndim: int) -> Array:
    """`x` with leading axes of length 1, up to `ndim`."""
    return x if x.ndim == ndim else namespace(x).reshape(x, (1,) * (ndim - x.ndim) + tuple(x.shape))


def _sealed(x: Array) -> Array:
    """A cached array as callers get it: in NumPy, read-only, and a scalar if it has no axes."""
    if isinstance(x, np.ndarray):
        x.flags.writeable = False
        return x if x.ndim else x[()]
    return x


LinearModel.__module__ = "xpreg"
