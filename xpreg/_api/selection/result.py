"""The result of a search."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np

from ..._arrays import (
    cast,
    is_concrete,
    is_traced,
    library,
    namespace,
    on_input_device,
    quiet,
    to_numpy,
)
from ..._backends.request import Run
from ..._backends.special import f_tail, log
from ..._kernels.problem.rule import Rule
from ..._status import FAILED, Status
from ..._typing import Array
from ..arguments.columns import Columns, whole_groups
from ..linear.refit import refit
from ..linear.result import LinearModel
from ..results.predict import Coding, predict_new
from ..results.record import STATIC, Record
from ..results.text import Report
from ..tables import keys
from ..tables.absent import Absent, for_result
from ..tables.encoding import Stored, owners, restore, store
from ..tables.grids import is_xarray
from ..tables.new_rows import read_design
from . import gridded, keyed
from .frame import tidy
from .path import Path
from .pieces import beside_sizes
from .sizes import asked_for
from .summary import summarise
from .unseen import blanked, reusable


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Record):
    """The models chosen for a batch of problems: immutable, picklable, and a JAX pytree.

    Arrays are in the library and on the device of the input, and ``...`` is its batch shape.
    ``result[i]`` indexes the batch. A problem that failed has nothing selected, and NaN for every
    number but `n`.

    Attributes
    ----------
    selected : array of bool (..., p)
    coef, stderr : array (..., p)
        Coefficients and their standard errors; zero outside the model.
    f_ratio : array (..., p)
        F to remove for a column in the model, F to enter for one outside it. NaN for a column that
        is excluded, constant or collinear, or that would take the last degree of freedom.
    intercept, intercept_stderr : array (...)
    rss : array (...)
        The residual sum of squares; exactly zero for a perfect fit.
    r2 : array (...)
        Centred on the mean; uncentred without an intercept.
    df : array (...)
        The residual degrees of freedom.
    n : array (...)
        The number of observations.
    n_dropped : array (...) or None
        With ``missing="drop"``, how many more had a missing value.
    n_steps : array of int (...)
        The number of adds and drops, not counting forced and starting columns.
    status : array of int (...)
        `Status` flags.
    path : Path or None
        With ``trace=True``: each move's ``variable``, ``direction``, ``f_ratio``, ``rss``, ``df``.
    backend, kernel : str
        What really ran.
    names : tuple of str, or None
        The names of the p columns, if they came from a table. A dummy is called "column[level]".

    Notes
    -----
    `f_ratio` is NaN for a column that the search tried and `tol` refused. One that would inflate
    another's variance too much keeps its F if the search had no reason to try it. A group's is NaN
    if it adds no rank.

    To a type checker the fields are arrays with what NumPy, JAX and CuPy have in common.
    ``np.asarray`` gives one NumPy's own type.
    """

    selected: Array
    coef: Array
    stderr: Array
    f_ratio: Array
    intercept: Array
    intercept_stderr: Array
    rss: Array
    r2: Array
    df: Array
    n: Array
    n_dropped: Array | None
    n_steps: Array
    status: Array
    path: Path | None
    _f_df: Array | None  # (..., p): the numerator's df in `f_ratio`, if there are groups.
    backend: str = field(metadata=STATIC)
    kernel: str = field(metadata=STATIC)
    names: tuple[str, ...] | None = field(metadata=STATIC)
    _criterion: str = field(metadata=STATIC)
    _has_intercept: bool = field(metadata=STATIC)
    _groups: tuple[int, ...] | None = field(metadata=STATIC)
    _terms: Stored | None = field(default=None, metadata=STATIC)
    _library: str | None = field(default=None, metadata=STATIC)
    _responses: tuple[str, ...] | None = field(default=None, metadata=STATIC)
    _response: Array | None = None  # (...): each problem's index in `_responses`, if several.
    _absent: Absent | None = None  # The levels that some problems never saw.
    _notes: tuple[str, ...] = field(default=(), metadata=STATIC)  # Those of its `DataWarning`.
    _search: str = field(default="stepwise", metadata=STATIC)  # As in `Rule`.
    _size: Array | None = None  # (...): the size that each problem was to have, if one was given.
    _grid: str | None = field(default=None, metadata=STATIC)  # The coordinates, with ``dim``.
    _cell: Array | None = None  # (...): each problem's flat index in the `_grid`.
    _fills_gaps: bool = field(default=False, metadata=STATIC)
    _axis: str | None = field(default=None, metadata=STATIC)  # The labels of keys and windows.
    _place: Array | None = None  # (...): each problem's index along that `_axis`.

    @property
    def keys(self) -> np.ndarray | None:
        """With ``by``, the sorted keys; tuples, if they have several columns. Otherwise None.

        After indexing, they are the keys that are left, in the order of the batch.
        """
        return keyed.keys_of(self)

    @property
    def loc(self) -> "keyed.Locator[Self]":
        """``result.loc[key]`` is the problem of one key, or with windows, that key's windows.

        A list of keys keeps the axis. Without ``by``, windows go by the labels of their last rows.
        """
        return keyed.Locator(self)

    @property
    @on_input_device
    def ok(self) -> Array:
        """Whether the problem has a result, (...)."""
        return self.status & FAILED == 0

    @property
    @on_input_device
    def mse(self) -> Array:
        """The residual mean square, ``rss / df``, (...)."""
        return self.rss / self.df

    @property
    @on_input_device
    def adj_r2(self) -> Array:
        """R² adjusted for the size of the model, (...)."""
        return 1 - (1 - self.r2) * (self.n - int(self._has_intercept)) / self.df

    @property
    @on_input_device
    def aic(self) -> Array:
        """``n ln(rss / n) + 2k``, with k counting the intercept, (...)."""
        return self._criterion_value(2)

    @property
    @on_input_device
    def bic(self) -> Array:
        """``n ln(rss / n) + k ln(n)``, with k counting the intercept, (...)."""
        return self._criterion_value(log(self.n))

    def _criterion_value(self, penalty: Array | int) -> Array:
        xp, positive = namespace(self.rss), self.rss > 0
        with quiet():  # The inner `where` keeps the derivative of a perfect fit finite.
            fit = self.n * log(xp.where(positive, self.rss, 1.0) / xp.where(positive, self.n, 1.0))
            return xp.where(self.rss == 0, -math.inf, fit + penalty * (self.n - self.df))

    @property
    @on_input_device
    def pvalue(self) -> Array:
        """The tail probability of `f_ratio`, (..., p). Selection makes it optimistic."""
        xp, f, df = namespace(self.df), self.f_ratio, self.df[..., None]
        numerator: Any = 1 if self._f_df is None else self._f_df
        df = xp.where(whole_groups(self.selected, self._groups), df, df - numerator)
        if library(f) != "jax":
            return f_tail(f, numerator, df)
        # Where the tail has no derivative, a NaN would spread to that of every other number.
        smooth = (f > 0) & (f < math.inf)
        tail = f_tail(*(xp.where(smooth, x, xp.ones_like(f)) for x in (f, numerator, df)))
        return xp.where(smooth, tail, xp.where(f == 0, 1, xp.where(f > 0, 0, math.nan)))

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the input's columns that one problem chose; by default "x0", "x1", ..."""
        if self.status.ndim:
            raise ValueError(
                f"terms belong to one problem, not to a batch of shape {tuple(self.status.shape)}; "
                "take result[i].terms"
            )
        chosen = np.flatnonzero(to_numpy(self.selected))
        if self._terms is None:
            return tuple(f"x{j}" for j in chosen)
        return tuple(self._terms[i][0] for i in np.unique(owners(restore(self._terms))[chosen]))

    def predict(
        self, X: Any, *, by: Any = None, unseen: Literal["raise", "nan"] = "raise"
    ) -> Array:
        """The fitted values for new rows.

        Parameters
        ----------
        X : array_like (..., rows, p) or (p,), data frame, or dict of columns
            Its batch axes broadcast with the result's. Columns outside a model are ignored,
            whatever they hold; a NaN or an infinity in one inside it gives NaN. If the result came
            from a table, another table's columns are matched by name, and an array's are `names`.
        by : labels, or the name or names of columns of X, optional
            After a search with ``by``: each row is predicted by the model of its key, and the
            keys' axis goes. A null key gives NaN, as does an unknown one with ``unseen="nan"``.
        unseen : {"raise", "nan"}, default "raise"
            What a level gives that was in none of the rows that its problem kept, if the factor is
            in the model. In a batch, and where the result's values are not known yet, it is NaN.

        Returns
        -------
        array (..., rows), or (...) for a single row
            A DataArray, if X is xarray's and the search had a ``dim``.
        """
        if by is not None:
            return keyed.predict_by(self, X, by, unseen)
        if self._grid is not None and is_xarray(X):
            return gridded.predict_on_grid(self, X, lambda x: self.predict(x, unseen=unseen))
        X = table = reusable(self, X)
        if self.status.ndim > 1 and (self._axis or self._size is not None):
            X, _ = read_design(X, self._terms, self.names, self.selected, self.coef, strict=False)
            keyed.refuse_doubtful_pairs(self, X)
            X = beside_sizes(X, self._size)
        coding = Coding(self._terms, self.names, self._absent)
        fitted = predict_new(X, self.coef, self.intercept, self.selected, coding, unseen)
        return blanked(self, table, fitted, strict=unseen == "raise" and not self.status.ndim)

    def forecast(self, X: Any, horizon: int = 1) -> Array:
        """After a search with ``window``: each row, as predicted by an earlier window's model.

        Parameters
        ----------
        X : array_like (..., n, p), data frame, or dict of columns
            A row for each window, in their order: usually the X that was searched.
        horizon : int, default 1
            Row t is predicted by the model that ends at t - horizon, counting within its key.

        Returns
        -------
        array (..., n)
            NaN where there is no such model, or it failed.

        Examples
        --------
        >>> import xpreg
        >>> X, y = [[1], [2], [3], [4], [5]], [2.1, 3.9, 6.0, 8.1, 9.8]
        >>> xpreg.stepwise(X, y, window=3).forecast(X).round(1)
        array([ nan,  nan,  nan,  7.9, 10.2])
        """
        return keyed.forecast(self, X, horizon)

    def refit(self, X: Any, y: Any = None, *, weights: Any = None) -> LinearModel:
        """Fit each problem's chosen columns by QR, for their diagnostics and intervals.

        Parameters
        ----------
        X : array_like (..., n, p), data frame, or dict of columns
            As for `predict`: a column that was not chosen may hold anything.
        y : array_like (..., n), series, or data frame
            These need not be the rows that were searched. Batch axes broadcast with the result's.
            After a formula, the default is its left side in X.
        weights : array_like (..., n), optional
            Precisions. The result does not keep those of its search.

        Returns
        -------
        LinearModel
            Of all p columns, with zeros for those not chosen. It follows the search's `intercept`
            and `missing`, and a problem that failed stays failed.

        Notes
        -----
        - Columns that were not chosen have NaN in ``vif``, and do not set ``COLLINEAR``. To add one
          by name, drop it first.
        - Only gaps in chosen columns delete rows, so n may be larger than the search's. A level
          that the search never saw counts as a gap. A refit takes no frequencies.
        - After ``size="each"``, rows with fewer batch axes than the result gain that of the sizes.
          Under ``jax.jit``, add it yourself, as in ``y[..., None, :]``.
        - A batch of keys or windows is refused. Refit one on its own rows, as in
          ``result.loc[key].refit(X[rows], y[rows])``.
        - A lazy result is computed, and X and y must be in memory.
        - A problem costs O(nk² + p log p), where k is the size of the batch's largest model, or
          ``min(n, p)`` under ``jax.jit``.

        Examples
        --------
        >>> import xpreg
        >>> X = {"dose": [1, 2, 3, 4, 5, 6], "age": [31, 45, 28, 52, 39, 33]}
        >>> y = [2.1, 3.9, 6.0, 8.1, 9.8, 12.2]
        >>> xpreg.stepwise(X, y).refit(X, y).leverage.round(2)
        array([0.52, 0.3 , 0.18, 0.18, 0.3 , 0.52])
        """
        keyed.refuse_refit(self)
        result = self._with_values("refit()") if library(self.status) == "dask" else self
        X, y, weights = gridded.rows_to_refit(result, X, y, weights)
        return refit(result, X, y, weights=weights, missing="mean" if self._fills_gaps else None)

    def summary(self) -> Report:
        """Describe the result.

        For one problem: the path if it was traced, the coefficients, the fit, and the variables
        left out. For a batch: how often each variable was chosen, the sizes of the models, and
        the counts of each status. Long tables are cut short; `to_frame` has every row.

        Returns
        -------
        str
            Text, which a notebook shows as HTML.

        Notes
        -----
        The path, coefficients and groups stop at 100 rows, and other tables at 20. A batch has a
        line for each named response, for each key, or for each window at which the model changes,
        and its shares are of the problems that did not fail. Names are escaped, in text and in
        HTML.

        Examples
        --------
        >>> import xpreg
        >>> X = {"dose": [1, 2, 3, 4, 5, 6], "age": [31, 45, 28, 52, 39, 33]}
        >>> summary = xpreg.stepwise(X, [2.1, 3.9, 6.0, 8.1, 9.8, 12.2]).summary()
        >>> summary.splitlines()[0]
        'Stepwise selection by F ratio: 1 of 2 variables chosen'
        """
        result = self._with_values("summary()")
        return summarise(result if result.status.ndim else result._map(to_numpy))

    def to_frame(self) -> Any:
        """The coefficients as a tidy data frame, with a row for each column of each problem.

        Returns
        -------
        data frame
            In the library of the input's frames; otherwise pandas, or else Polars. Its columns
            are ``term`` (the input's column), ``name`` (the design's, as in `names`),
            ``selected``, ``coef``, ``stderr``, ``f_ratio`` and ``pvalue``. A problem's first row
            is its ``"(intercept)"``, if it has one. A batch also has ``problem``, the index
            (``problem_0``, ``problem_1``, ... for several axes), and ``response`` if y had names.
            Keys, and the label of each window's last row, have columns under their own names.

        Notes
        -----
        A search with a ``size`` has a column of that name. A dummy has its group's F and p. The
        intercept's are NaN if its standard error is 0.

        Examples
        --------
        >>> import xpreg
        >>> X = {"dose": [1, 2, 3, 4, 5, 6], "sex": ["f", "m", "m", "f", "m", "f"]}
        >>> frame = xpreg.stepwise(X, [2.1, 3.9, 6.2, 7.9, 9.8, 12.2]).to_frame()
        >>> list(frame["name"]), list(frame["selected"])
        (['(intercept)', 'dose', 'sex[m]'], [True, True, False])
        """
        return tidy(self._with_values("to_frame()"))

    def to_xarray(self) -> Any:
        """The result as an xarray Dataset, on the coordinates of the search's grid.

        Returns
        -------
        xarray.Dataset
            With a variable for each array. Those of shape (..., p) have the dimension ``term``.
            Dask arrays stay lazy; others become NumPy's.
        """
        return gridded.to_dataset(self, keyed.coordinates(self))

    def _with_values(self, method: str) -> Self:
        if is_traced(self.status):
            raise TypeError(f"{method} reads the result's values; call it outside the JAX trace")
        if library(self.status) == "dask":  # Read one by one, each field would cost a search.
            from ..._backends.dask.arrays import computed

            return computed(self)
        return self

    @on_input_device
    def __getitem__(self, index: Any) -> Self:
        key = index if isinstance(index, tuple) else (index,)
        batch = tuple(self.status.shape)
        if not batch and not all(part is None or part is Ellipsis for part in key):
            raise IndexError("this result is one problem, so it has no batch to index")
        if all(isinstance(part, int | np.integer | slice) for part in key):
            np.broadcast_to(False, batch)[key]  # JAX would clamp an index that is out of range.
        if not any(part is Ellipsis for part in key):
            key = (*key, ...)
        picked = self._map(lambda x: x[(*key, *[slice(None)] * (x.ndim - len(batch)))])
        return picked if picked.path is None else replace(picked, path=picked.path._trimmed())

    def __len__(self) -> int:
        if not self.status.ndim:
            raise TypeError("this result is one problem, so it has no length")
        return self.status.shape[0]

    def __iter__(self) -> Iterator[Self]:
        return map(self.__getitem__, range(len(self)))

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        ran = f"backend={self.backend!r}, kernel={self.kernel!r}"
        if not hasattr(self.selected, "shape") or not self.selected.shape:  # JAX's placeholders.
            return f"Selection({ran})"
        *batch, p = self.selected.shape
        if batch or not hasattr(self.status, "__int__") or not is_concrete(self.rss):
            return f"Selection(batch={tuple(batch)}, p={p}, {ran})"
        if math.isnan(r2 := float(self.r2)):
            return f"Selection(failed={Status(int(self.status)).name}, p={p}, {ran})"
        terms = self.terms
        shown = ", ".join(map(repr, terms[:8])) + (
            f", and {len(terms) - 8} more" if terms[8:] else ""
        )
        return f"Selection(terms=[{shown}], r2={r2:.4g}, {ran})"


Selection.__module__ = "xpreg"


def from_run(
    run: Run, rule: Rule, columns: Columns, absent: Absent, axis: keys.Axis | None = None
) -> Selection:
    """The result of a `run`, whose problems lack the levels `absent`."""
    fields, path = run.outcome._asdict(), None
    move, f_ratio, rss = (fields.pop(name) for name in ("path_move", "path_f", "path_rss"))
    df = fields.pop("path_df", None)
    fields.pop("answers", None), fields.pop("answer_status", None)
    if move is not None:
        xp = namespace(move)
        path = Path(xp.abs(move) - 1, xp.sign(move), f_ratio, rss, df)._trimmed()
    response, later = None, (axis is not None) + rule.each_size  # Axes that follow the data's.
    if columns.responses is not None and len(columns.responses) > 1:
        status = run.outcome.status
        index = cast(np.arange(len(columns.responses)), status, "int32")
        response = namespace(status).broadcast_to(index[(..., *[None] * later)], status.shape)
    return Selection(
        n_dropped=fields.pop("dropped"),
        _f_df=fields.pop("f_df"),
        **fields,
        path=path,
        backend=run.backend,
        kernel=run.kernel,
        names=columns.names,
        _criterion=rule.criterion,
        _search=rule.search,
        _size=asked_for(run.outcome.status, rule),
        _has_intercept=rule.intercept,
        _groups=rule.groups,
        _terms=None if columns.terms is None else store(columns.terms),
        _library=columns.library,
        _responses=columns.responses,
        _response=response,
        _grid=columns.grid,
        _cell=gridded.cell_numbers(columns.grid, run.outcome.status, later),
        _fills_gaps=columns.fills,
        _axis=None if axis is None else keys.store(axis),
        _place=None if axis is None else keyed.places(run.outcome.status, rule.each_size),
        _absent=for_result(absent, run.outcome.status),
    )
