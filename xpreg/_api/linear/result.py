"""The result of `fit`: a `LinearModel`, which takes on and gives up columns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Literal, Self

import numpy as np

from ... import _typing
from ..._arrays import (
    Array,
    cast,
    is_array,
    is_concrete,
    move,
    namespace,
    on_device_of,
    quiet,
    to_numpy,
)
from ..._backends.linalg import driver_for, run
from ..._backends.quantile import t_critical
from ..._kernels.qr import diagnostics, subsets
from ..._kernels.qr.factor import add_column, drop_column
from ..._kernels.qr.least_squares import Fit
from ..._kernels.qr.rows import with_means
from ..._status import NONFINITE, Status
from ..arguments.columns import Columns
from ..arguments.inputs import as_real, batch_shape, check_per_row, precision
from ..arguments.options import one_of
from ..results.causes import not_finite
from ..results.doubts import warn_of
from ..results.faults import report_failures
from ..results.predict import Coding, predict_new
from ..results.record import STATIC, Record
from ..results.text import Report
from ..tables.absent import Absent, absent_from_rows, for_result
from ..tables.containers import is_table
from ..tables.encoding import Stored, Term, restore
from ..tables.frames import read_new_column
from ..tables.new_rows import read_design
from ..tables.reader import checksum
from .arrays import as_position, in_memory, lead
from .labels import Labels
from .notes import about_terms
from .readings import Readings
from .storage import Arrays, store
from .summary import flag_names, summarise, summarise_batch


@dataclass(frozen=True, eq=False, repr=False)
class LinearModel(Readings, Record):
    """A least-squares fit, or a batch of them, with the QR factorisation that updates it.

    `fit` and `Selection.refit` make one. It is immutable, picklable and a JAX pytree. Whatever adds
    and drops led to it, it equals a fresh fit on its present columns, in their order. Its
    attributes are worked out from the factorisation when first read.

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
        variation that is explained, which is uncentred without an intercept.
    n, rank, df : integer array, shape (...)
        The rows of positive weight; the independent columns, with the intercept; ``n - rank``.
    status, ok : array, shape (...)
        `Status` flags, and whether they let the problem stand. Where they do not, `rank` and
        `df` are 0 and the estimates are NaN.
    residuals : array, shape (..., n)
        The response less the fitted values, unweighted; NaN for a row that was deleted.
    leverage : array, shape (..., n)
        The diagonal of the hat matrix; 0 for a row that was deleted.
    studentized, cooks_distance : array, shape (..., n)
        Each residual over its standard error as the other rows estimate it (R's ``rstudent``),
        and Cook's distance. NaN for a row that was deleted or has leverage 1, and in a perfect fit.
    press : array, shape (...)
        The weighted sum of squared errors in predicting each row from the others.
    vif : array, shape (..., p)
        Variance inflation factors, uncentred without an intercept. Infinite for a collinear column.
    names : tuple of str, or None
        The names of the p columns, if they came from a table. A dummy is called "column[level]".

    Notes
    -----
    The estimates cost up to O(p³), and no pass over the rows. The diagnostics cost O(np²).
    ``press`` is NaN if a row has leverage 1. ``studentized`` is infinite for a row without which
    the fit is perfect, and NaN with one degree of freedom.

    A drop brings back no deleted row, so sums of squares can be compared across updates. Dropping
    the column at fault restores a failed problem. Dropping a dummy merges its level with the
    baseline. An added column with no name is called "(unnamed 1)", and so on, if the model has
    names.

    Under JAX, all but the summary works with ``jit``, ``vmap`` and ``grad``:

    - Each add or drop changes the shapes, so it compiles once, and a model cannot be the carry of a
      ``scan`` that updates it. Other names or another index compile again too.
    - ``vmap`` maps over a batch of models only if each has a design of its own.
    - Failed problems and collinear columns get a gradient of zero. A column that entered collinear
      follows the columns that it depended on, so if a drop brings it back, fit afresh to
      differentiate by it.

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

    _state: Arrays
    _has_intercept: bool = field(metadata=STATIC)
    _tol: float | None = field(metadata=STATIC)
    names: tuple[str, ...] | None = field(metadata=STATIC)
    _terms: Stored | None = field(metadata=STATIC)  # Those that still have a column in `names`.
    _index: int | None = field(metadata=STATIC)  # The checksum of the rows' labels.
    # Whether a tall design was factorised in blocks. If not, its rounding error grows with n.
    _in_blocks: bool = field(default=False, metadata=STATIC)
    _fills_gaps: bool = field(default=False, metadata=STATIC)  # By their columns' means.
    _absent: Absent | None = None  # The levels that some problems never saw.
    _notes: tuple[str, ...] = field(default=(), metadata=STATIC)  # On the rows that were deleted.

    def add_variable(self, x: Any) -> Self:
        """The model with one more column, placed last.

        It costs O(np) on average: once more columns have been dropped than remain, and more than
        8, an add first factorises afresh to release their memory.

        Parameters
        ----------
        x : array_like, shape (..., n), series, or table of one column
            The column, unweighted. Its batch axes broadcast with the model's, and it is converted
            to the model's precision. Text or categories add a dummy for each level but the first,
            or for each level if the model has neither an intercept nor such a factor.
            A series must have the model's index, and a name that the model does not have yet.
            The rows stay the same, so a gap is allowed only in one that was deleted, or in a
            numeric column if the model was fitted with ``missing="mean"``.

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
        if is_table(x):
            return self._add_term(x)
        x = as_real("x", x)
        if not self._batch and tuple(x.shape) == (self._rows, 1):
            x = x[:, 0]
        return self._add([x], Term(""), self._labels)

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
        j = as_position(j, self._p)
        axes = len(batch_shape(model=self._batch, j=tuple(j.shape)))
        old = self._meet("j", j)._relabelled(self._labels.without(j))
        old._check_room_to_update(tuple(j.shape), 0 if self._layout is None else self._rows)
        with on_device_of(old._like):
            j = lead(cast(j, old._like, "int32"), axes)
        return old._update(drop_column, subsets.drop, j, axes)

    def predict(self, X: Any, *, unseen: Literal["raise", "nan"] = "raise") -> _typing.Array:
        """The fitted values ``intercept + X @ coef``.

        Parameters
        ----------
        X : array_like, shape (..., m, p) or (p,), data frame, or dict of columns
            Rows of the model's present columns, of which the collinear ones are not read. The
            batch axes broadcast with the model's. If the model has `names`, a table's columns are
            matched by name.
        unseen : {"raise", "nan"}, default "raise"
            What a level gives that was in none of the rows that its problem kept. In a batch, and
            where the model's values are not known yet, it is NaN.

        Returns
        -------
        array, shape (..., m) or (...)
        """
        one_of("unseen", unseen, ("raise", "nan"))
        return self._predict(X, unseen)[0]

    def interval(
        self,
        X: Any,
        *,
        kind: Literal["confidence", "prediction"] = "confidence",
        level: float = 0.95,
    ) -> _typing.Array:
        """The lower and upper limits of an interval around each prediction.

        Parameters
        ----------
        X : array_like, shape (..., m, p) or (p,), data frame, or dict of columns
            As for `predict`. An unseen level is an error, or NaN in a batch.
        kind : {"confidence", "prediction"}, default "confidence"
            An interval for the mean response, or for one new response of weight 1.
        level : float, default 0.95

        Returns
        -------
        array, shape (2, ..., m) or (2, ...)
            NaN wherever `predict` gives NaN.

        Examples
        --------
        >>> import xpreg
        >>> model = xpreg.fit([[0], [1], [2], [3], [4]], [1.1, 2.9, 5.2, 6.8, 9.0])
        >>> model.interval([5], kind="prediction").round(2)
        array([10.11, 11.71])
        """
        one_of("kind", kind, ("confidence", "prediction"))
        if isinstance(level, bool) or not isinstance(level, Real):
            raise TypeError(f"level must be a number, such as 0.95, but it is {level!r}")
        if not 0 < float(level) < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95, but it is {level}")
        centre, X = self._predict(X, "raise")
        in_memory({"the model": self._like, "X": X})
        margin = self._margin(lead(X, max(X.ndim, 2)), 1 - float(level), kind == "prediction")
        margin = margin[..., 0] if X.ndim == 1 else margin
        with quiet(), on_device_of(centre):
            return namespace(centre).stack([centre - margin, centre + margin])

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
            return summarise_batch(self, self._held)
        return summarise(self, self._held, to_numpy(self._used))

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
    def _labels(self) -> Labels:
        return Labels(self.names, self._terms, self._index)

    def _add_term(self, table: Any) -> Self:
        root, labels = self._factor.root, self._labels
        constant = self._has_intercept or labels.has_every_level(self._held)
        block, term, index = read_new_column(table, self._rows, root, intercept=constant)
        new = self._add(list(block.T), term, labels.with_rows(checksum(index)))
        if new._terms is not None and root is not None:
            term = restore(new._terms)[-1]  # It has a name by now.
            absent = absent_from_rows([term], {"X": block, "weights": root}, False)
            new = new._with_absent((new._absent or {}) | absent)
        warn_of(about_terms([term] if term.name else []))
        return new

    def _add(self, columns: list[Array], term: Term, labels: Labels) -> Self:
        new = self._relabelled(labels.with_term(term, self._p))
        for x in columns:
            axes = len(batch_shape(model=self._batch, x=check_per_row("x", x, self._rows)))
            new = new._meet("x", x)
            new._check_room_to_update(tuple(x.shape[:-1]), self._rows)
            column = lead(new._cast(x), axes + 1)
            if self._fills_gaps and not term.levels:
                root = lead(new._factor.root, axes + 1)
                column = run(with_means, column, column[..., None], root)[..., 0]
            new = new._update(add_column, subsets.add, column, axes)
        if new._may_have_failed() and is_concrete(new.status):
            report_failures(
                np.where(to_numpy(self.ok), to_numpy(new.status), 0),
                why=lambda cause: _why_add_failed(cause, x, term.name or "x", self._factor.root),
            )
        return new

    def _with_absent(self, absent: Absent) -> Self:
        """The model, knowing which levels of the factors that it still has were never seen."""
        if not (absent or self._absent):
            return self
        terms = {term.name for term in restore(self._terms or ())}
        with on_device_of(self._like):
            kept = for_result({name: absent[name] for name in absent if name in terms}, self.status)
        return replace(self, _absent=kept)

    def _predict(self, X: Any, unseen: str) -> tuple[Array, Array]:
        """The fitted values, and the rows as an array of the model's columns."""
        coef, used = self.coef, self._read_columns()
        strict = unseen == "raise" and not self._batch
        rows, picked = read_design(X, self._terms, self.names, used, coef, strict=strict)
        batch = batch_shape(X=tuple(rows.shape[:-2]), result=self._batch)
        self._check_room(math.prod(batch) * math.prod(rows.shape[-2:-1]), "the predictions")
        coding = Coding(self._terms, self.names, self._absent)
        own = rows if picked is None else rows[..., picked]
        # Only the table itself still tells the levels whose dummies were dropped.
        given = X if picked is not None and self._absent else own
        return predict_new(given, coef, self.intercept, used, coding, unseen), own

    def _read_columns(self) -> Array:
        """Those in the fit, and the dummies that are collinear only for want of a level."""
        used, layout = self._used, self._layout
        if not self._absent:
            return used
        with on_device_of(used):
            for term in restore(self._terms or ()):
                if term.name in self._absent:
                    own = cast(np.isin(self.names or (), term.names), used, "bool")
                    own = own if layout is None else own & (layout.slots >= 0)
                    lacks = namespace(used).any(self._absent[term.name], axis=-1, keepdims=True)
                    used = used | (own & lacks)
        return used

    def _margin(self, X: Array, alpha: float, noise: bool) -> Array:
        """Half the width of the interval at each row of ``X (..., m, p)``."""
        batch = batch_shape(X=tuple(X.shape[:-2]), result=self._batch)
        designs = np.broadcast_shapes(X.shape[:-2], self._like.shape[:-2])
        count = 3 * math.prod(designs) * self._like.shape[-1] + 4 * math.prod(batch)
        self._check_room(count * X.shape[-2], "the intervals")
        model = self._meet("X", X)._with_axes(len(batch))
        X, fit = lead(model._cast(X), len(batch) + 2), model._fit
        if (layout := model._layout) is not None:
            X = run(subsets.pick, X, X, layout.columns[..., None, :])
        static = {"intercept": self._has_intercept, "noise": noise}
        error = run(diagnostics.prediction_error, X, model._factor, fit, X, **static)
        return run(_times_critical_value, X, error, fit, alpha=alpha)

    def _update(
        self, whole: Callable[..., Any], subset: Callable[..., Any], argument: Array, axes: int
    ) -> Self:
        """Run the update that suits the model, with an argument that has `axes` batch axes."""
        model = self._with_axes(axes)
        static = {"intercept": self._has_intercept, "driver": driver_for(self._like)}
        if model._layout is None:
            state = store(run(whole, self._like, model._factor, argument, **static))
        else:
            state = store(
                *run(subset, self._like, model._factor, model._layout, argument, **static)
            )
        return replace(self, _state=state)._with_absent(self._absent or {})

    def _with_axes(self, axes: int) -> Self:
        """The model with leading batch axes of length 1, up to `axes`."""
        if not (more := axes - len(self._batch)):
            return self
        state = {key: x if x is None else lead(x, x.ndim + more) for key, x in self._state.items()}
        return replace(self, _state=state)

    def _check_room_to_update(self, batch: tuple[int, ...], rows: int) -> None:
        """`batch` is the argument's, and `rows` is 0 for an update that does not touch them."""
        designs = math.prod(np.broadcast_shapes(batch, self._like.shape[:-2]))
        problems = math.prod(np.broadcast_shapes(batch, self._batch))
        m, recent = self._factor.rotation.shape[-1] + 1, self._factor.recent.shape[-2]
        count = designs * (4 * m**2 + (recent + 3) * rows) + 2 * problems * rows
        self._check_room(count, f"updating {problems:,} models")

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
        like = in_memory({"the model": self._like, name: x})
        if like is self._like:
            return self
        dtype = precision(like, self._like)

        def moved(a: Array) -> Array:
            return cast(a, like, dtype) if a.dtype.kind == "f" else move(np.asarray(a), like)

        with on_device_of(like):
            state = {key: a if a is None else moved(a) for key, a in self._state.items()}
        return replace(self, _state=state)

    def _cast(self, x: Array) -> Array:
        with quiet(), on_device_of(self._like):
            return cast(x, self._like, self._dtype)


LinearModel.__module__ = "xpreg"


def _why_add_failed(cause: Status, x: Array, name: str, root: Array | None) -> str:
    if cause != NONFINITE:
        return ""
    rows = {"X": to_numpy(x)[:, None], "weights": np.ones(()) if root is None else to_numpy(root)}
    found = not_finite(rows, Columns.of([Term(name)]), False)
    if "missing" in found:
        found += '; an add keeps the model\'s rows, so to delete more, fit with missing="drop"'
    return found


def _times_critical_value(error: Array, fit: Fit, *, alpha: float) -> Array:
    xp = namespace(error)
    df = xp.astype(xp.where(fit.ok, fit.df, 1), error.dtype)
    return t_critical(df, alpha=alpha)[..., None] * error
