"""Stepwise regression for scikit-learn: ``pip install 'xpreg[sklearn]'``."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Self, cast

import numpy as np

from . import Selection, Status
from ._api.arguments.columns import Columns
from ._api.arguments.hierarchy import implied, structure
from ._api.arguments.inputs import Rows, as_real
from ._api.arguments.options import Options, one_of
from ._api.results.doubts import warn_of
from ._api.results.faults import failure
from ._api.results.predict import Coding, predict, predict_new
from ._api.results.variables import held, input_columns
from ._api.selection.notes import all_notes
from ._api.selection.sizes import UNREACHABLE
from ._api.selection.stepwise import search
from ._api.tables.containers import is_table, opened
from ._api.tables.filling import with_means
from ._api.tables.frames import check_thresholds, read_rows
from ._api.tables.nested import holds, is_reordered
from ._api.tables.reader import Source, indexes_disagree

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.feature_selection import SelectorMixin
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "xpreg.sklearn needs scikit-learn 1.6 or later: pip install 'xpreg[sklearn]'"
    ) from error

__all__ = ["StepwiseRegressor"]

_FLOATS = [np.float64, np.float32]  # Any other type becomes the first.


class StepwiseRegressor(SelectorMixin, MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Least squares on the features that a stepwise search chooses: a regressor and a selector.

    Each target gets a model of its own, and `transform` keeps the features that any of them uses.
    A data frame's text and categorical columns are factors, as in `xpreg.stepwise`.

    Parameters
    ----------
    criterion, enter, remove, direction, size, max_features, max_steps, tol, trace, missing
        The search, as in `xpreg.stepwise`.
    start, force, exclude, groups, hierarchy
        As in `xpreg.stepwise`. Features can be given by name if X is a data frame.
    backend, kernel, threads
        Where it runs, as in `xpreg.stepwise`.
    fit_intercept : bool, default True
    weighting : {"frequencies", "precisions"}, default "frequencies"
        What ``sample_weight`` is. Frequencies repeat rows, as everywhere in scikit-learn, so their
        sum is the sample size of every test. The scale of precisions does not matter.

    Attributes
    ----------
    coef_ : ndarray (n_features,) or (n_targets, n_features)
        Zero outside the model. A factor has an entry for each dummy, as in ``selection_.names``.
    intercept_ : float or ndarray (n_targets,)
    support_ : ndarray of bool, (n_features,) or (n_targets, n_features)
    selection_ : xpreg.Selection
        The whole result: a batch of n_targets if y had two axes. A constant target has the status
        ``CONSTANT_RESPONSE`` here, and is predicted by its value.
    n_features_in_ : int
    feature_names_in_ : ndarray of str (n_features,)
        Only if X had names.

    Notes
    -----
    With ``missing="drop"`` or ``"mean"``, X and ``sample_weight`` may hold NaN, but y may not. Only
    fitting fills gaps. The work is in float32 only if X and y both are. Rows are paired by
    position, but pandas indexes with the same labels in different orders are refused. In
    ``predict``, a new level is an error for one target, and NaN for several.

    Examples
    --------
    >>> import numpy as np
    >>> from xpreg.sklearn import StepwiseRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((100, 6))
    >>> y = 3 * X[:, 1] - 2 * X[:, 4] + 0.1 * rng.standard_normal(100)
    >>> model = StepwiseRegressor(enter=10).fit(X, y)
    >>> model.get_support(indices=True), model.transform(X).shape
    (array([1, 4]), (100, 2))
    """

    def __init__(
        self,
        *,
        criterion: Literal["f", "p", "aic", "aicc", "bic"] = "f",
        enter: float | None = None,
        remove: float | None = None,
        direction: Literal["both", "forward", "backward", "exhaustive"] = "both",
        size: int | None = None,
        start: str | int | Sequence[int | str] | np.ndarray | None = None,
        force: str | int | Sequence[int | str] | np.ndarray | None = None,
        exclude: str | int | Sequence[int | str] | np.ndarray | None = None,
        groups: Sequence[Hashable] | np.ndarray | None = None,
        hierarchy: Mapping[Any, Any] | None = None,
        max_features: int | None = None,
        max_steps: int | None = None,
        tol: float | None = None,
        trace: bool = False,
        missing: Literal["raise", "drop", "mean"] = "raise",
        fit_intercept: bool = True,
        weighting: Literal["frequencies", "precisions"] = "frequencies",
        backend: Literal["numpy", "jax", "cupy", "auto"] | None = None,
        kernel: Literal["auto", "portable", "compiled"] = "auto",
        threads: int | None = None,
    ) -> None:
        self.criterion = criterion
        self.enter = enter
        self.remove = remove
        self.direction = direction
        self.size = size
        self.start = start
        self.force = force
        self.exclude = exclude
        self.groups = groups
        self.hierarchy = hierarchy
        self.max_features = max_features
        self.max_steps = max_steps
        self.tol = tol
        self.trace = trace
        self.missing = missing
        self.fit_intercept = fit_intercept
        self.weighting = weighting
        self.backend = backend
        self.kernel = kernel
        self.threads = threads

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A parameter that a pickle from an earlier release lacks takes its default."""
        super().__setstate__(StepwiseRegressor().get_params() | state)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the features, and fit them.

        Parameters
        ----------
        X : array_like (n_samples, n_features), or a data frame
        y : array_like (n_samples,) or (n_samples, n_targets)
        sample_weight : float or array_like (n_samples,), optional
        """
        if isinstance(self.size, str):
            raise ValueError(f"size must be an integer here, but it is {self.size!r}")
        one_of("weighting", self.weighting, ("frequencies", "precisions"))
        one_of("missing", self.missing, ("raise", "drop", "mean"))
        X, y, sample_weight = map(_plain, ("X", "y", "sample_weight"), (X, y, sample_weight))
        _check_order({"X": X, "y": y, "sample_weight": sample_weight})
        responses = [name for name in getattr(y, "columns", ()) if isinstance(name, str)]
        table, y = self._validated(X, y)
        targets = check_array(y, ensure_2d=False, dtype=_FLOATS, input_name="y").reshape(len(y), -1)
        weight = None if sample_weight is None else self._checked_weight(sample_weight, len(y))

        own = ("fit_intercept", "weighting", "missing")
        options = {name: x for name, x in self.get_params(deep=False).items() if name not in own}
        # An estimator cannot tell a default from a choice, so one that cannot apply gives way.
        if self.direction == "exhaustive" and self.criterion == "f":
            del options["criterion"]
        if self.size is not None and self.direction == "both":
            del options["direction"]
        check_thresholds(responses, options)
        how: dict[str, Any] = {
            "intercept": self.fit_intercept,
            "drop_missing": self.missing != "raise",
        }
        weights = (None, weight) if self.weighting == "frequencies" else (weight, None)
        fills = self.missing == "mean"
        rows, columns, _ = read_rows(
            table, targets.T, *weights, options=options, fills=fills, **how
        )
        rows = with_means(rows, columns, options)
        result, why = search(
            rows.given(), rows[:2], columns, cast(Options, options), source="rows", **how
        )
        if result.status.shape != targets.shape[1:]:
            raise ValueError(
                f"the options make a batch of shape {result.status.shape}, but y has "
                f"{targets.shape[1]} targets; give one setting for all, or one for each"
            )
        constant = np.asarray(result.status == Status.CONSTANT_RESPONSE)
        if (failed := np.flatnonzero(~result.ok & ~constant)).size:
            raise ValueError(self._explain(result, int(failed[0]), why, weight))
        result = replace(result, _notes=(*self._weight_notes(weight), *result._notes))
        warn_of(all_notes(result))

        coef, intercept = np.where(constant[:, None], 0, result.coef), np.array(result.intercept)
        if constant.any():
            intercept[constant] = self._means(rows, columns, weight)[constant]
        which = 0 if y.ndim == 1 else slice(None)
        self.selection_, self.support_ = (
            result[which],
            held(result.selected, input_columns(result))[which],
        )
        self.coef_, self.intercept_ = coef[which], intercept[which]
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The fitted values, (n_samples,) or (n_samples, n_targets).

        Unless `missing` is "raise", a row that lacks a feature of a target's model gives NaN.
        A level that `fit` did not see is an error for one target, and NaN for several.
        """
        check_is_fitted(self)
        X, result, intercept = _plain("X", X), self.selection_, np.asarray(self.intercept_)
        if not (_has_labels(X) or any(levels for _, levels, *_ in result._terms or ())):
            X = validate_data(self, X, reset=False, **self._checks())
            return predict(X, self.coef_, intercept, self.support_).T
        if not is_table(X):
            X = check_array(X, dtype=object, ensure_all_finite=False)
        validate_data(self, X, reset=False, skip_check_array=True)
        if not is_table(X):
            X = dict(zip((name for name, *_ in result._terms or ()), X.T, strict=True))
        coding = Coding(result._terms, result.names, result._absent)
        fitted = predict_new(X, self.coef_, intercept, result.selected, coding).T
        if self.missing == "raise" and fitted.ndim == 1 and np.isnan(fitted).any():
            raise ValueError('X has a gap or an infinity; with missing="drop" it would give NaN')
        return fitted

    def _validated(self, X: Any, y: Any) -> tuple[Any, np.ndarray]:
        """X as an array or a table, and y as an array."""
        targets = {"multi_output": True, "y_numeric": True}
        if _has_labels(X):
            y = validate_data(self, y=y, **targets)
            validate_data(self, X, skip_check_array=True)
            return X, y
        X, y = validate_data(self, X, y, ensure_min_samples=2, **targets, **self._checks())
        names = getattr(self, "feature_names_in_", None)
        return X if names is None else dict(zip(names, X.T, strict=True)), y

    def _checks(self) -> dict[str, Any]:
        finite = "allow-nan" if self.missing in ("drop", "mean") else True
        return {"dtype": _FLOATS, "ensure_all_finite": finite}

    def _checked_weight(self, sample_weight: Any, n: int) -> np.ndarray:
        if np.isscalar(sample_weight):
            sample_weight = np.full(n, sample_weight)
        checks = self._checks() | {"dtype": float, "input_name": "sample_weight"}
        weight = check_array(sample_weight, ensure_2d=False, **checks)
        if weight.shape != (n,):
            raise ValueError(
                f"sample_weight must have shape ({n},), but its shape is {weight.shape}"
            )
        if (weight < 0).any() or not (weight > 0).any():
            raise ValueError("sample_weight must have no negative weight, and not all may be zero")
        return weight

    def _weight_notes(self, weight: np.ndarray | None) -> list[str]:
        """Frequencies that are too small to be counts. Rows that they delete say nothing."""
        if weight is None or self.weighting != "frequencies":
            return []
        positive = weight[weight > 0]
        if positive.mean() >= 0.5:
            return []
        return [
            f"sample_weight averages {positive.mean():.2g} and is read as frequencies, so the "
            f"tests count {positive.sum():.4g} observations in {len(positive):,} rows; for "
            'relative weights, pass weighting="precisions"'
        ]

    def _means(self, rows: Rows, columns: Columns, weight: np.ndarray | None) -> np.ndarray:
        """Each target's mean, over the rows that its search kept."""
        terms = structure(columns, {"groups": self.groups, "hierarchy": self.hierarchy})
        exclude = implied("exclude", columns.mask("exclude", self.exclude), *terms)
        gaps = np.isnan(rows.X) if exclude is None else np.isnan(rows.X) & ~exclude[..., None, :]
        kept = np.broadcast_to(~gaps.any(axis=-1), rows.y.shape)
        weights = kept if weight is None else kept * np.nan_to_num(weight)
        return np.average(rows.y, axis=1, weights=weights)

    def _explain(
        self, result: Selection, target: int, why: Callable[..., str], weight: np.ndarray | None
    ) -> str:
        cause = Status(int(result.status[target]))
        if cause == Status.BAD_WEIGHTS:
            return "BAD_WEIGHTS: sample_weight does not fit the float32 of X and y; rescale it"
        if cause == Status.TOO_FEW_ROWS and weight is not None and self._weight_notes(weight):
            return failure(cause) + (
                f"; sample_weight counts rows, and sums to {np.nansum(weight):g}. "
                'For relative weights, pass weighting="precisions"'
            )
        if cause == Status.TOO_FEW_ROWS and self.size is not None:
            return f"size cannot be reached: {UNREACHABLE}"
        return failure(cause, why(cause, target), can_drop=True)

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return np.asarray(np.atleast_2d(self.support_).any(axis=0))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing in ("drop", "mean")
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _plain(argument: str, x: Any) -> Any:
    """`x` in a form whose names, nulls and masks scikit-learn can see."""
    if isinstance(x, np.ma.MaskedArray) or holds(x, np.ma.is_masked):
        return as_real(argument, x)
    if not is_table(x) or isinstance(x, Mapping | np.ndarray):
        return x
    native = opened(argument, x)
    return x if isinstance(native, Mapping) or not hasattr(native, "columns") else native


def _has_labels(X: Any) -> bool:
    """Whether X is a data frame with a column that is not of a type for numbers."""
    if not is_table(X) or isinstance(X, Mapping | np.ndarray):
        return False
    table = Source("X", X)
    return not (table.is_series or table.is_numeric())


def _check_order(arguments: dict[str, Any]) -> None:
    """Refuse row labels that are the same but for their order.

    Others are paired by position, since scikit-learn's transformers often make a new index.
    """
    tables = [Source(name, x) for name, x in arguments.items() if is_table(x)]
    indexed = [x for x in tables if x.index is not None]
    for other in indexed[1:]:
        if is_reordered(indexed[0].index, other.index):
            raise indexes_disagree(indexed[0].argument, other.argument)
