"""Try the moves of many groups of columns side by side, each on its own copy of a model.

To *add* a group, its columns are swept in one by one, and any that fails Clarke's test is passed
over and lies dormant. To *drop* it, its columns are swept out, and dormant columns of other groups
take their places if they now can. The sweeps are deferred as in `search`, so trying a group of m
columns costs O(m^2 p).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from ..._arrays import Array, device, namespace
from ..problem.cells import Cells

_OWN = 2**31 - 1  # The priority of a group's own columns in its trial, above any dormant column's.

Pair: TypeAlias = tuple[Array, Array]


class Primitives(NamedTuple):
    """What the array API lacks."""

    loop: Callable[[Callable, Callable, Any], Any]  # As ``lax.while_loop``.
    store: Callable[[Pair, Array, Pair], Pair]  # ``x[:, i] = value`` for both, perhaps in place.
    log_tail: Callable[[Array, Array, Array], Array]  # (F, numerator's df, df) -> log p


class Model(NamedTuple):
    """The correlation matrices, swept on the selected columns."""

    matrix: Array  # (B, p, p): only the entries off the diagonal are kept up to date
    diagonal: Array  # (B, p)
    response: Array  # (B, p)
    rss: Array  # (B,)
    selected: Array  # (B, p)
    arrival: Array  # (B, p) int32: higher for a group that entered later; 0 outside the model


class Trial(NamedTuple):
    """N moves in the making, each on its own copy of a model."""

    diagonal: Array  # (N, p)
    response: Array  # (N, p)
    selected: Array  # (N, p)
    queue: Array  # (N, p) int32: the priority of a column that is yet to be tried, or 0
    pivot: Array  # (N,): the next column
    busy: Array  # (N,): whether there is one
    growth: Array  # (N,): the change in rank
    rise: Array  # (N,): of the RSS, as columns left
    fall: Array  # (N,): of the RSS, as columns entered
    rows: Array  # (N, 2m, p): the deferred sweeps
    weights: Array  # (N, 2m)
    length: Array  # (): how many of them there are


class Trials:
    """Trials of the groups that `label` (p,) puts the columns in, at the collinearity `tol`."""

    def __init__(self, label: Array, tol: float, primitives: Primitives) -> None:
        self.label, self.tol, self.primitives = label, tol, primitives
        self.xp, self.on = namespace(label), device(label)
        self.columns = self.xp.arange(label.shape[0], device=self.on)

    def attempt(self, model: Model, groups: Array, width: int) -> Trial:
        """Try `groups` (B or 1, L) of at most `width` columns: B * L trials, problem by problem."""
        xp, p = self.xp, self.label.shape[0]
        shape = model.rss.shape[0], groups.shape[1], p
        count = shape[0] * shape[1]

        def each(x: Array) -> Array:
            x = x if x.ndim == 3 else x[:, None, :]
            return xp.reshape(xp.broadcast_to(x, shape), (count, p))

        own, selected = each(self.label == groups[:, :, None]), each(model.selected)
        dropping = xp.any(own & selected, axis=-1, keepdims=True)
        dormant = xp.where((model.arrival > 0) & ~model.selected, _OWN - model.arrival, 0)
        queue = xp.where(dropping & ~own, each(dormant), 0)
        zeros = xp.zeros(count, dtype=model.rss.dtype, device=self.on)
        trial = Trial(
            diagonal=each(model.diagonal),
            response=each(model.response),
            selected=selected,
            queue=xp.where(own & (selected == dropping), _OWN, queue),
            pivot=None,
            busy=None,
            growth=zeros,
            rise=zeros,
            fall=zeros,
            rows=xp.zeros((count, 2 * width, p), dtype=zeros.dtype, device=self.on),
            weights=xp.zeros((count, 2 * width), dtype=zeros.dtype, device=self.on),
            length=xp.zeros((), dtype=xp.int32, device=self.on),
        )
        matrix = xp.reshape(model.matrix, (shape[0] * p, p))
        top = xp.arange(count, device=self.on) // shape[1] * p
        return self.primitives.loop(
            lambda trial: xp.any(trial.busy),
            lambda trial: self._sweep(trial, xp.take(matrix, top + trial.pivot, axis=0)),
            self._with_pivot(trial),
        )

    def _with_pivot(self, trial: Trial) -> Trial:
        """Find the next columns. No more dormant ones may enter than the group has given up."""
        xp = self.xp
        viable = trial.selected | (trial.diagonal > self.tol)
        queue = xp.where(viable, trial.queue, 0)
        pivot = xp.argmax(queue, axis=-1)
        priority = Cells(pivot, *queue.shape).get(queue)
        busy = (priority == _OWN) | ((priority > 0) & (trial.growth < 0))
        return trial._replace(pivot=pivot, busy=busy)

    def _sweep(self, trial: Trial, row: Array) -> Trial:
        """Sweep each trial on its pivot, whose `row` is as the model has it."""
        xp, k, pivots = self.xp, trial.pivot, Cells(trial.pivot, *row.shape)
        d, v = pivots.get(trial.diagonal), pivots.get(trial.response)
        column = xp.take_along_axis(trial.rows, k[:, None, None], axis=-1)
        row = row - ((column.mT * trial.weights[:, None, :]) @ trial.rows)[:, 0, :]
        hot = self.columns == k[:, None]
        row = xp.where(hot, (d - xp.sign(d))[:, None], row)

        # Clarke's test. While any trial refuses its pivot the others wait, so that all share one
        # length of history, with no gaps in it.
        weight = xp.where(trial.busy, 1 / d, 0.0)
        diagonal = trial.diagonal - row * row * weight[:, None]
        inflated = trial.selected & (diagonal < -1 / self.tol)
        refused = xp.any(inflated, axis=-1) & (weight > 0)
        proceed = ~xp.any(refused)
        swept = trial.busy & proceed
        weight = xp.where(swept, weight, 0.0)

        moved, change = hot & swept[:, None], v * v * weight
        diagonal = xp.where(swept[:, None], diagonal, trial.diagonal)
        response = trial.response - row * (v * weight)[:, None]
        history = trial.rows, trial.weights
        rows, weights = self.primitives.store(history, trial.length, (row, weight))
        after = trial._replace(
            diagonal=xp.where(moved, -weight[:, None], diagonal),
            response=xp.where(moved, (v * xp.abs(weight))[:, None], response),
            selected=trial.selected ^ moved,
            queue=xp.where(hot & (swept | refused)[:, None], 0, trial.queue),
            growth=trial.growth + xp.sign(weight),
            rise=trial.rise - xp.where(weight < 0, change, 0.0),
            fall=trial.fall + xp.where(weight > 0, change, 0.0),
            rows=rows,
            weights=weights,
            length=trial.length + xp.astype(proceed, xp.int32),
        )
        return self._with_pivot(after)
