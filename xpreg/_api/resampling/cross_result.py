"""The result of a cross-validation."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..._arrays import is_traced, library, on_input_device, to_numpy
from ..._status import FAILED, Status
from ..._typing import Array
from ..results.doubts import for_summary
from ..results.faults import MEANINGS
from ..results.record import STATIC, Record
from ..results.text import Cell, Report, Table, report, shortened

_ROWS = 100  # The most rows of a summary's table.


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Record):
    """The errors of a search on rows that it did not see: immutable, picklable, and a JAX pytree.

    ``...`` is the batch shape, and ``result[i]`` indexes it. A problem that failed has NaN for its
    errors. `xpreg.plot.errors` draws a curve over sizes or thresholds.

    Attributes
    ----------
    mse : array (...)
        The sum of all rows' weighted squared errors, over `n`. It has the scale of `Selection.mse`.
    stderr : array (...)
        Its standard error, from the spread of `fold_mse`, in which a fold counts by its size.
    fold_mse : array (..., folds)
        The same for each fold; NaN for one whose rows were all deleted.
    n : array (...)
        The number of observations that were scored.
    status : array of int (...)
        `Status` flags: a fault of one fold, or else the remarks of all. `TOO_FEW_ROWS` also marks
        a chosen factor with a level that only one fold has.
    folds : array of int (n,)
        Each row's fold, from 0. Labels are numbered in sorted order, or in their categories'.

    Examples
    --------
    >>> import xpreg
    >>> X = {"dose": [1, 2, 3, 4, 5, 6, 7, 8], "age": [31, 45, 28, 52, 39, 33, 47, 36]}
    >>> y = [2.1, 3.9, 6.2, 7.9, 9.8, 12.2, 14.1, 15.8]
    >>> xpreg.cross_validate(X, y, folds=list("abcdabcd"))
    CrossValidation(mse=0.04241, stderr=0.005914, folds=4)
    """

    mse: Array
    stderr: Array
    fold_mse: Array
    n: Array
    status: Array
    folds: Array
    _setting: Array | None  # (...): each problem's value of the option that makes a curve.
    _response: Array | None  # (...): each problem's index in `_responses`, if several.
    _option: str | None = field(metadata=STATIC)  # "size", "enter" or "remove"
    _criterion: str = field(metadata=STATIC)
    _responses: tuple[str, ...] | None = field(metadata=STATIC)
    _notes: tuple[str, ...] = field(metadata=STATIC)  # Those of its `DataWarning`.

    @property
    @on_input_device
    def ok(self) -> Array:
        """Whether the problem has a result, (...)."""
        return self.status & FAILED == 0

    def summary(self) -> Report:
        """Describe the errors: of one problem by fold, or of a batch by problem.

        For one curve, it names the setting with the least error, and the strictest one whose error
        is within one standard error of that.

        Returns
        -------
        str
            Text, which a notebook shows as HTML.
        """
        result = self._on_host("summary()")
        title = f"Cross-validation: {self.fold_mse.shape[-1]:,} folds of {len(result.folds):,} rows"
        parts = _by_problem(result) if result.status.ndim else _by_fold(result)
        failed = "" if result.ok.all() else f"{failures(result)}."
        return report(title, for_summary(self._notes), *parts, failed, _remarks(result))

    def _on_host(self, method: str) -> Self:
        if is_traced(self.status):
            raise TypeError(f"{method} reads the result's values; call it outside the JAX trace")
        if library(self.status) == "dask":  # Read one by one, each field would cost a search.
            from ..._backends.dask.arrays import computed

            return computed(self)
        return self._map(to_numpy)

    @on_input_device
    def __getitem__(self, index: Any) -> Self:
        key, batch = index if isinstance(index, tuple) else (index,), tuple(self.status.shape)
        if not batch:
            raise IndexError("this result is one problem, so it has no batch to index")
        if all(isinstance(part, int | np.integer | slice) for part in key):
            np.broadcast_to(False, batch)[key]  # JAX would clamp an index that is out of range.
        if not any(part is Ellipsis for part in key):
            key = (*key, ...)
        batched = replace(self, folds=None)  # type: ignore[arg-type]
        picked = batched._map(lambda x: x[(*key, *[slice(None)] * (x.ndim - len(batch)))])
        return replace(picked, folds=self.folds)

    def __repr__(self) -> str:
        shape = tuple(getattr(self.fold_mse, "shape", ()))  # JAX's placeholders have none.
        if not shape:
            return "CrossValidation()"
        if shape[:-1] or not isinstance(self.mse, np.generic):
            return f"CrossValidation(batch={shape[:-1]}, folds={shape[-1]})"
        return f"CrossValidation(mse={self.mse:.4g}, stderr={self.stderr:.4g}, folds={shape[-1]})"


CrossValidation.__module__ = "xpreg"


class Curve(NamedTuple):
    """One problem's errors, at the settings that did not fail, from the strictest."""

    option: str
    setting: np.ndarray
    mse: np.ndarray
    stderr: np.ndarray

    @property
    def best(self) -> int:
        return int(np.argmin(self.mse))

    @property
    def strictest(self) -> int:
        """The first setting whose error is within one standard error of the least."""
        return int(np.argmax(self.mse <= self.mse[self.best] + self.stderr[self.best]))

    def label(self, i: int) -> str:
        return f"{self.option}={self.setting[i]:g}"


def curve_of(result: CrossValidation) -> Curve | None:
    """The curve, if the `result`, on the host, has one batch axis, of different settings."""
    if result._option is None or result.status.ndim != 1:
        return None
    setting, ok = to_numpy(result._setting), to_numpy(result.ok)
    if len(np.unique(setting)) < max(len(setting), 2):
        return None
    order = np.argsort(setting)
    if result._option != "size" and result._criterion == "f":
        order = order[::-1]
    order = order[ok[order]]
    return Curve(
        result._option, *(to_numpy(x)[order] for x in (setting, result.mse, result.stderr))
    )


def failures(result: CrossValidation) -> str:
    """How many problems failed, and of what."""
    flags = to_numpy(result.status) & FAILED
    causes = Counter(Status(flag).name for flag in flags[flags != 0].tolist())
    counts = ", ".join(f"{count:,} {name}" for name, count in causes.most_common())
    return f"{causes.total():,} of {flags.size:,} problems failed ({counts}), and have NaN errors"


def _by_fold(result: CrossValidation) -> list[Table | str]:
    each, sizes = to_numpy(result.fold_mse), np.bincount(to_numpy(result.folds))
    rows: list[list[Cell]] = [[k, sizes[k], each[k]] for k in range(min(len(each), _ROWS))]
    return [
        Table(["mse", "stderr", "n"], [[float(x) for x in (result.mse, result.stderr, result.n)]]),
        "Folds" + shortened(len(rows), len(each)),
        Table(["fold", "rows", "mse"], rows),
    ]


def _by_problem(result: CrossValidation) -> list[Table | str]:
    curve, status = curve_of(result), to_numpy(result.status)
    shown = [np.unravel_index(i, status.shape) for i in range(min(status.size, _ROWS))]
    columns: dict[str, list[Any]] = {}
    if curve is None:
        columns["problem"] = [", ".join(map(str, i)) for i in shown]
    if result._response is not None and result._responses:
        columns["response"] = [result._responses[to_numpy(result._response)[i]] for i in shown]
    numbers = {result._option: result._setting, "mse": result.mse, "stderr": result.stderr}
    columns |= {name: [to_numpy(x)[i] for i in shown] for name, x in numbers.items() if name}
    if status.any():
        columns["status"] = [Status(int(status[i])).name if status[i] else "" for i in shown]
    parts: list[Table | str] = [
        "Mean squared errors" + shortened(len(shown), status.size),
        Table(list(columns), list(zip(*columns.values(), strict=True))),
    ]
    if curve is not None and curve.mse.size:
        parts.append(
            f"The error is least at {curve.label(curve.best)}. The strictest setting within one "
            f"standard error of that is {curve.label(curve.strictest)}."
        )
    return parts


def _remarks(result: CrossValidation) -> str:
    found = Status(int(np.bitwise_or.reduce(to_numpy(result.status), axis=None)) & ~FAILED)
    return "\n".join(f"{flag.name}: without some fold, {MEANINGS[flag]}." for flag in found)
