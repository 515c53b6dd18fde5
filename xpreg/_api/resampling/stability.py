"""The result of a bootstrap."""

import numbers
from collections import Counter
from dataclasses import dataclass

import numpy as np

from ..._status import Status
from ..arguments.options import whole_number
from ..results.coefficients import baselines
from ..results.doubts import for_summary
from ..results.record import Record
from ..results.text import Cell, Report, Table, report, shortened
from ..results.variables import INTERCEPT, Variable, column_names, held, input_columns
from ..selection.notes import all_notes
from ..selection.result import Selection
from ..tables.absent import factors
from ..tables.encoding import restore
from ..tables.reader import listing

_VARIABLES = 30  # The most rows of a summary's tables of variables and of coefficients.
_MODELS = 5


@dataclass(frozen=True, eq=False, repr=False)
class Stability(Record):
    """How a selection varies over resamples of its rows: immutable and picklable.

    Shares and intervals are of the resamples that did not fail. `xpreg.plot.inclusion` draws it.

    Attributes
    ----------
    original : Selection
        The search of the rows as they were given.
    resampled : Selection
        The search of each resample: a batch of shape (resamples,).

    Examples
    --------
    >>> import xpreg
    >>> X = {"dose": [1, 2, 3, 4, 5, 6, 7, 8], "age": [31, 45, 28, 52, 39, 33, 47, 36]}
    >>> y = [2.1, 3.9, 6.2, 7.9, 9.8, 12.2, 14.1, 15.8]
    >>> stability = xpreg.bootstrap(X, y, resamples=100, rng=0)
    >>> stability.names, stability.inclusion
    (('dose', 'age'), array([1. , 0.3]))
    >>> stability.interval(0.9)[:, 0].round(2)
    array([1.95, 2.04])
    """

    original: Selection
    resampled: Selection

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the input's columns, if it was a data frame."""
        return None if self.original.names is None else self._labels

    @property
    def n_failed(self) -> int:
        """The number of resamples that have no result; ``resampled.status`` says why."""
        return int(np.count_nonzero(~self.resampled.ok))

    @property
    def inclusion(self) -> np.ndarray:
        """The share of models that hold each of the input's columns, (p,). A factor counts once."""
        return self._held.mean(axis=0)

    def models(self, top: int | None = 10) -> dict[tuple[str, ...], float]:
        """The commonest models, with the share of resamples that chose each.

        Parameters
        ----------
        top : int or None, default 10
            The most models to list; None for all.

        Returns
        -------
        dict
            From the models' terms, as in `Selection.terms`, to their shares. The commonest is
            first, and of equally common ones, the first to be drawn.
        """
        models, labels = self._held, self._labels
        tally = Counter(tuple(labels[j] for j in np.flatnonzero(model)) for model in models)
        commonest = tally.most_common(whole_number("top", top, 1, len(tally)))
        return {terms: count / len(models) for terms, count in commonest}

    def interval(self, level: float = 0.95) -> np.ndarray:
        """Percentile intervals for the coefficients, which are zero in a model that lacks them.

        Parameters
        ----------
        level : float, default 0.95
            The share of resamples inside each interval.

        Returns
        -------
        array (2, p)
            The lower and the upper ends, for the columns of ``original.coef``: here a factor has
            one for each dummy. A resample that holds the factor but drew no row of a level, or of
            the baseline, has no estimate for that dummy and does not count in its interval.
        """
        return self._percentiles(self._estimates()[:, 1:], level)

    def intercept_interval(self, level: float = 0.95) -> np.ndarray:
        """The percentile interval for the intercept, (2,), as `interval` has for the others."""
        return self._percentiles(self._estimates()[:, :1], level)[:, 0]

    def summary(self, level: float = 0.95) -> Report:
        """Describe the variables most often chosen, their coefficients, and the commonest models.

        Parameters
        ----------
        level : float, default 0.95
            That of the intervals.

        Returns
        -------
        str
            Text, which a notebook shows as HTML.
        """
        found = input_columns(self.original)
        columns, chosen = list(found.values()), held(self.original.selected, found)
        inclusion, labels = self.inclusion, [x.name for x in columns]
        shown = np.argsort(-inclusion, kind="stable")[:_VARIABLES]
        variables: list[list[Cell]] = [
            [labels[j], round(inclusion[j], 3), "yes" if chosen[j] else "no"] for j in shown
        ]
        models = self.models(None)
        commonest: list[list[Cell]] = [
            [round(share, 3), listing(terms) or "(no variable)"]
            for terms, share in list(models.items())[:_MODELS]
        ]
        return report(
            f"Bootstrap of a stepwise selection: {len(self.resampled):,} resamples",
            for_summary(all_notes(self.original)),
            f"{failures(self)}." if self.n_failed else "No resample failed.",
            "Variables, most often chosen first" + shortened(len(shown), len(labels)),
            Table(["variable", "inclusion", "in original"], variables),
            "Coefficients, counted as zero in a model that lacks them",
            self._coefficients([columns[j] for j in shown], level),
            baselines(self.original._terms, [labels[j] for j in shown]),
            "Models, commonest first" + shortened(len(commonest), len(models)),
            Table(["share", "model"], commonest),
            f"The original model's share is {models.get(self.original.terms, 0):.3g}.",
        )

    def _coefficients(self, shown: list[Variable], level: float) -> Table:
        names, ends = column_names(self.original), self.interval(level)
        rows: list[list[Cell]] = [
            [names[j], float(self.original.coef[j]), *ends[:, j]] for x in shown for j in x.columns
        ]
        if self.original._has_intercept:
            intercept = float(self.original.intercept)
            rows.insert(0, [INTERCEPT, intercept, *self.intercept_interval(level)])
        tails = (f"{50 * (1 + side * level):.4g}%" for side in (-1, 1))
        return Table(["term", "original", *tails], rows)

    @property
    def _labels(self) -> tuple[str, ...]:
        return tuple(x.name for x in input_columns(self.original).values())

    @property
    def _held(self) -> np.ndarray:
        """Whether each resample that did not fail holds each of the input's columns."""
        return held(self.resampled.selected[self.resampled.ok], input_columns(self.original))

    def _estimates(self) -> np.ndarray:
        """The intercept and coefficients of each good resample; NaN where it lacks a level."""
        batch, absent = self.resampled, self.resampled._absent or {}
        draws = np.column_stack([batch.intercept, batch.coef])
        for term, at in factors(restore(batch._terms or ())):
            if term.name in absent:
                lacked = absent[term.name] & batch.selected[:, at].any(axis=1, keepdims=True)
                if not term.full:
                    draws[lacked[:, 0] & batch._has_intercept, 0] = np.nan
                    lacked = lacked[:, 1:] | lacked[:, :1]
                draws[:, 1:][:, at][lacked] = np.nan
        return draws[np.asarray(batch.ok)]

    def _percentiles(self, draws: np.ndarray, level: float) -> np.ndarray:
        if not (isinstance(level, numbers.Real) and 0 < level < 1):
            raise ValueError(f"level must be between 0 and 1, such as 0.95, but it is {level!r}")
        tails = [(1 - level) / 2, (1 + level) / 2]
        ends = np.quantile(draws, tails, axis=0).astype(draws.dtype)
        gaps = np.isnan(draws)
        some = gaps.any(axis=0) & ~gaps.all(axis=0)
        if some.any():
            ends[:, some] = np.nanquantile(draws[:, some], tails, axis=0)
        return ends

    def __repr__(self) -> str:
        if not isinstance(getattr(self.resampled, "status", None), np.ndarray):  # As in a pytree.
            return "Stability()"
        sizes = f"resamples={len(self.resampled)}, p={len(self._labels)}"
        return f"Stability({sizes}, n_failed={self.n_failed})"


Stability.__module__ = "xpreg"


def failures(stability: Stability) -> str:
    """How many resamples failed, and of what."""
    batch = stability.resampled
    causes = Counter(Status(flag).name for flag in batch.status[~batch.ok].tolist())
    counts = ", ".join(f"{count:,} {name}" for name, count in causes.most_common())
    return f"{stability.n_failed:,} of {len(batch):,} resamples failed ({counts})"
