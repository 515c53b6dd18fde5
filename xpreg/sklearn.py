"""Stepwise regression for scikit-learn: ``pip install 'xpreg[sklearn]'``."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any, Literal, Self

import numpy as np

from . import SelectionWarning, Status, stepwise
from ._api.arguments.columns import Columns, whole_groups
from ._api.arguments.options import one_of
from ._api.results.predict import predict
from ._api.tables.frames import check_thresholds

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

    Parameters
    ----------
    criterion, enter, remove, direction, max_features, max_steps, tol, trace, missing
        The search, as in `xpreg.stepwise`.
    start, force, exclude, groups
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
        Zero outside the model.
    intercept_ : float or ndarray (n_targets,)
    support_ : ndarray of bool, shaped as `coef_`
    selection_ : xpreg.Selection
        The whole result: a batch of n_targets if y had two axes. A constant target has the status
        ``CONSTANT_RESPONSE`` here, and is predicted by its value.
    n_features_in_ : int
    feature_names_in_ : ndarray of str (n_features,)
        Only if X had names.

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
        direction: Literal["both", "forward", "backward"] = "both",
        start: str | int | Sequence[int | str] | np.ndarray | None = None,
        force: str | int | Sequence[int | str] | np.ndarray | None = None,
        exclude: str | int | Sequence[int | str] | np.ndarray | None = None,
        groups: Sequence[Hashable] | np.ndarray | None = None,
        max_features: int | None = None,
        max_steps: int | None = None,
        tol: float | None = None,
        trace: bool = False,
        missing: Literal["raise", "drop"] = "raise",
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
        self.start = start
        self.force = force
        self.exclude = exclude
        self.groups = groups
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

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the features, and fit them.

        Parameters
        ----------
        X : array_like (n_samples, n_features)
        y : array_like (n_samples,) or (n_samples, n_targets)
        sample_weight : float or array_like (n_samples,), optional
        """
        one_of("weighting", self.weighting, ("frequencies", "precisions"))
        responses = [name for name in getattr(y, "columns", ()) if isinstance(name, str)]
        X, y = validate_data(
            self, X, y, multi_output=True, y_numeric=True, ensure_min_samples=2, **self._checks()
        )
        targets = check_array(y, ensure_2d=False, dtype=_FLOATS, input_name="y").reshape(len(y), -1)
        weight = None if sample_weight is None else _check_weight(sample_weight, len(y))

        own = ("fit_intercept", "weighting")
        options = {name: x for name, x in self.get_params(deep=False).items() if name not in own}
        check_thresholds(responses, options)
        options["frequencies" if self.weighting == "frequencies" else "weights"] = weight
        names = getattr(self, "feature_names_in_", None)
        table = X if names is None else dict(zip(names, X.T, strict=True))
        with warnings.catch_warnings(action="ignore", category=SelectionWarning):
            result = stepwise(table, targets.T, intercept=self.fit_intercept, **options)
        if result.status.shape != targets.shape[1:]:
            raise ValueError(
                f"the options make a batch of shape {result.status.shape}, but y has "
                f"{targets.shape[1]} targets; give one setting for all, or one for each"
            )
        constant = result.status == Status.CONSTANT_RESPONSE
        if (failed := result.status[~result.ok & ~constant]).size:
            raise ValueError(self._explain(Status(int(failed[0])), weight))

        coef, intercept = np.where(constant[:, None], 0, result.coef), np.array(result.intercept)
        if constant.any():
            intercept[constant] = self._means(X, targets, weight)[constant]
        which = 0 if y.ndim == 1 else slice(None)
        self.selection_, self.support_ = result[which], result.selected[which].copy()
        self.coef_, self.intercept_ = coef[which], intercept[which]
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The fitted values, (n_samples,) or (n_samples, n_targets).

        With ``missing="drop"``, a row that lacks a feature of a target's model gives NaN for it.
        """
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, **self._checks())
        return predict(X, self.coef_, np.asarray(self.intercept_), self.support_).T

    def _checks(self) -> dict[str, Any]:
        finite = "allow-nan" if self.missing == "drop" else True
        return {"dtype": _FLOATS, "ensure_all_finite": finite}

    def _means(self, X: np.ndarray, targets: np.ndarray, weight: np.ndarray | None) -> np.ndarray:
        """Each target's mean, over the rows that its search kept."""
        names = getattr(self, "feature_names_in_", None)
        columns = Columns(X.shape[1], None if names is None else tuple(names))
        exclude = whole_groups(columns.mask("exclude", self.exclude), columns.groups(self.groups))
        gaps = np.isnan(X) if exclude is None else np.isnan(X) & ~exclude[..., None, :]
        kept = np.broadcast_to(~gaps.any(axis=-1), targets.T.shape)
        return np.average(targets.T, axis=1, weights=kept if weight is None else kept * weight)

    def _explain(self, cause: Status, weight: np.ndarray | None) -> str:
        if cause == Status.BAD_WEIGHTS:
            return "BAD_WEIGHTS: sample_weight does not fit the float32 of X and y; rescale it"
        if cause != Status.TOO_FEW_ROWS:
            return (
                f"{cause.name}: the weighted squares of X or y overflow or underflow; rescale them"
            )
        message = "TOO_FEW_ROWS: too few samples count to leave a residual degree of freedom"
        if weight is not None and self.weighting == "frequencies":
            message += (
                f"; sample_weight counts rows, and sums to {weight.sum():g}. "
                'For relative weights, pass weighting="precisions"'
            )
        return message

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return np.asarray(np.atleast_2d(self.support_).any(axis=0))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "drop"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _check_weight(sample_weight: Any, n: int) -> np.ndarray:
    if np.isscalar(sample_weight):
        sample_weight = np.full(n, sample_weight)
    weight = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weight.shape != (n,):
        raise ValueError(f"sample_weight must have shape ({n},), but its shape is {weight.shape}")
    if (weight < 0).any() or not weight.any():
        raise ValueError("sample_weight must have no negative weight, and not all may be zero")
    return weight
