"""Try the moves of many groups of columns side by side, each on its own copy of a model.

To *add* a group, its columns enter one by one, and any that fails Clarke's test is passed over and
lies dormant. To *drop* it, its columns leave, and dormant columns of other groups take their places
if they now can. `Trials` is that procedure, and a subclass does the algebra of one column's move.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

from ..._arrays import Array, device, map_fields, namespace
from ..problem.formulas import is_inconsistent
from ..problem.loops import Loops
from ..problem.rule import Rule
from ..problem.shortcuts import Cells, surely

_OWN = 2**31 - 1  # The priority of a group's own columns in its trial, above any dormant column's.


class Model(NamedTuple):
    """The models, on the correlation scale."""

    matrix: Any  # What the `Trials` keep of each problem, such as its swept matrix.
    diagonal: Array  # (B, p)
    response: Array  # (B, p)
    rss: Array  # (B,)
    selected: Array  # (B, p)
    arrival: Array  # (B, p) int32: higher for a group that entered later; 0 outside the model


class Trial(NamedTuple):
    """N moves in the making, each on its own copy of a model."""

    scratch: Any  # What the `Trials` keep of each.
    diagonal: Array  # (N, p)
    response: Array  # (N, p)
    rss: Array  # (N,)
    selected: Array  # (N, p)
    queue: Array  # (N, p) int32: the priority of a column that is yet to be tried, or 0
    pivot: Array  # (N,): the next column
    busy: Array  # (N,): whether there is one
    growth: Array  # (N,): the change in rank
    rise: Array  # (N,): of the RSS, as columns left
    fall: Array  # (N,): of the RSS, as columns entered


class Proposal(NamedTuple):
    """The trials as they would be, if each busy one moved its pivot."""

    scratch: Any
    diagonal: Array
    response: Array
    rss: Array


def repeated(x: Array, times: int) -> Array:
    """Each entry of the batch `x`, so many times over."""
    xp, (count, *core) = namespace(x), x.shape
    copies = xp.broadcast_to(x[:, None, ...], (count, times, *core))
    return xp.reshape(copies, (count * times, *core))


def where_each(mask: Array, new: Any, old: Any) -> Any:
    """Of like tuples of arrays, `new` for the problems in `mask`, and `old` for the others."""
    xp = namespace(mask)
    return map_fields(lambda a, b: xp.where(mask[(..., *[None] * (a.ndim - 1))], a, b), new, old)


class Trials(ABC):
    """Trials of the groups that `label` (p,) puts the columns in, at the collinearity `tol`.

    The `rule` matters only if it is lenient.
    """

    most_at_once = 2**31
    """How many groups of each problem there is room to try together."""

    patience: int | None = None
    """On a device, a trial is not watched, but gets so many turns for each column of its group.

    It gets one at least, which is enough unless it drops a group and retries dormant columns.
    """

    def __init__(self, label: Array, tol: float, loops: Loops, rule: Rule | None = None) -> None:
        self.label, self.tol, self.loops, self.rule = label, tol, loops, rule
        self.xp, self.on = namespace(label), device(label)
        self.columns = self.xp.arange(label.shape[0], device=self.on)

    @abstractmethod
    def _scratch(self, model: Model, copies: int, width: int) -> Any:
        """What so many `copies` of each model start with, to move up to `width` columns each."""

    @abstractmethod
    def _propose(self, model: Model, trial: Trial, d: Array, v: Array) -> Proposal:
        """Move each pivot, whose entries in the diagonal and the response are `d` and `v`."""

    @abstractmethod
    def _accept(self, trial: Trial, proposal: Proposal, moved: Array) -> Any:
        """The scratch, once the trials that `moved` have taken the `proposal`."""

    @abstractmethod
    def matrix_after(self, model: Model, trial: Trial, made: Array) -> Any:
        """`Model.matrix`, once the moves of one trial each have been `made`."""

    @abstractmethod
    def leverage(self, model: Model, z: Array) -> Array:
        """z' inv(R) z over the model's columns; `z` is zero in the others."""

    def within_one_group(self, width: int) -> Self:
        """Like trials, for models that hold just one group of `width` columns."""
        small = type(self)(0 * self.columns[:width], self.tol, self.loops, self.rule)
        small.patience = self.patience and 1
        return small

    def may_enter(self, diagonal: Array, response: Array, rss: Array) -> Array:
        """Whether a column outside a model passes the tests of its own pivot."""
        if self.rule is None or not self.rule.lenient:
            return diagonal > self.tol
        return (diagonal > self.tol) & ~is_inconsistent(self.rule, diagonal, response, rss)

    def attempt(self, model: Model, groups: Array, width: int) -> Trial:
        """Try `groups` (B or 1, L) of at most `width` columns: B * L trials, problem by problem."""
        xp, (count, p), copies = self.xp, model.selected.shape, groups.shape[1]
        own = xp.broadcast_to(self.label == groups[:, :, None], (count, copies, p))
        own, selected = xp.reshape(own, (count * copies, p)), repeated(model.selected, copies)
        dropping = xp.any(own & repeated(model.arrival > 0, copies), axis=-1, keepdims=True)
        dormant = xp.where((model.arrival > 0) & ~model.selected, _OWN - model.arrival, 0)
        queue = xp.where(dropping & ~own, repeated(dormant, copies), 0)
        zeros = xp.zeros(count * copies, dtype=model.rss.dtype, device=self.on)
        turns = width * (2 if self.patience is None else max(self.patience, 1))
        trial = Trial(
            scratch=self._scratch(model, copies, turns),
            diagonal=repeated(model.diagonal, copies),
            response=repeated(model.response, copies),
            rss=repeated(model.rss, copies),
            selected=selected,
            queue=xp.where(own & (selected == dropping), _OWN, queue),
            pivot=None,
            busy=None,
            growth=zeros,
            rise=zeros,
            fall=zeros,
        )

        def turn(trial: Trial) -> Trial:
            return self._with_pivot(self._advance(model, trial))

        trial = self._with_pivot(trial)
        if self.patience is None:
            return self.loops.while_loop(lambda trial: xp.any(trial.busy), turn, trial)
        for _ in range(turns):
            trial = turn(trial)
        return trial

    def _with_pivot(self, trial: Trial) -> Trial:
        """Find the next columns. No more dormant ones may enter than the group has given up."""
        xp = self.xp
        viable = trial.selected | self.may_enter(trial.diagonal, trial.response, trial.rss[:, None])
        queue = xp.where(viable, trial.queue, 0)
        pivot = xp.argmax(queue, axis=-1)
        priority = Cells(pivot, *queue.shape).get(queue)
        busy = (priority == _OWN) | ((priority > 0) & (trial.growth < 0))
        return trial._replace(pivot=pivot, busy=busy)

    def _advance(self, model: Model, trial: Trial) -> Trial:
        """Move each trial's pivot, unless Clarke's test refuses it."""
        xp, pivots = self.xp, Cells(trial.pivot, *trial.diagonal.shape)
        d, v = pivots.get(trial.diagonal), pivots.get(trial.response)
        proposal = self._propose(model, trial, d, v)

        inflated = trial.selected & (proposal.diagonal < -1 / self.tol)
        refused = xp.zeros_like(trial.busy)
        if not surely(inflated, lambda: not inflated.any()):
            refused = xp.any(inflated, axis=-1) & trial.busy & (d > 0)
        # If the turns have no limit, all trials wait while any refuses, to keep the sweeps few.
        moved = trial.busy & ~(xp.any(refused) if self.patience is None else refused)
        hot, change = self.columns == trial.pivot[:, None], xp.where(moved, v * v / d, 0.0)
        now = trial.diagonal, trial.response, trial.rss
        diagonal, response, rss = where_each(moved, proposal[1:], now)
        return trial._replace(
            scratch=self._accept(trial, proposal, moved),
            diagonal=diagonal,
            response=response,
            rss=rss,
            selected=trial.selected ^ (hot & moved[:, None]),
            queue=xp.where(hot & (moved | refused)[:, None], 0, trial.queue),
            growth=trial.growth + xp.where(moved, xp.sign(d), 0.0),
            rise=trial.rise - xp.where(d < 0, change, 0.0),
            fall=trial.fall + xp.where(d > 0, change, 0.0),
        )


class _Deferred(NamedTuple):
    rows: Array  # (N, room, p)
    weights: Array  # (N, room)
    length: Array  # (): how many sweeps there are. On a device, it is a Python number.


class SweptTrials(Trials):
    """Trials by sweeps that are deferred as in `search`: O(m^2 p) for a group of m columns.

    `Model.matrix` is the swept matrix (B, p, p), in which only the diagonal is out of date.
    """

    def _scratch(self, model: Model, copies: int, width: int) -> _Deferred:
        xp, (count, p), real = self.xp, model.selected.shape, model.rss.dtype
        return _Deferred(
            xp.zeros((count * copies, width, p), dtype=real, device=self.on),
            xp.zeros((count * copies, width), dtype=real, device=self.on),
            xp.zeros((), dtype=xp.int32, device=self.on) if self.patience is None else 0,
        )

    def _propose(self, model: Model, trial: Trial, d: Array, v: Array) -> Proposal:
        xp, k, (count, p) = self.xp, trial.pivot, model.selected.shape
        top = xp.arange(k.shape[0], device=self.on) // (k.shape[0] // count) * p
        u = xp.take(xp.reshape(model.matrix, (count * p, p)), top + k, axis=0)
        rows, weights = self._so_far(trial.scratch)
        if rows.shape[1]:
            column = xp.take_along_axis(rows, k[:, None, None], axis=-1)
            u = u - ((column.mT * weights[:, None, :]) @ rows)[:, 0, :]
        hot, weight = self.columns == k[:, None], xp.where(trial.busy, 1 / d, 0.0)
        u = xp.where(hot, (d - xp.sign(d))[:, None], u)
        return Proposal(
            (u, weight),
            xp.where(hot, -weight[:, None], trial.diagonal - u * u * weight[:, None]),
            xp.where(
                hot, (v * xp.abs(weight))[:, None], trial.response - u * (v * weight)[:, None]
            ),
            trial.rss - v * v * weight,
        )

    def _accept(self, trial: Trial, proposal: Proposal, moved: Array) -> _Deferred:
        xp, past, (u, weight) = self.xp, trial.scratch, proposal.scratch
        entry = u, xp.where(moved, weight, 0.0)
        rows, weights = self.loops.store(past[:2], past.length, entry, axis=1)
        more = xp.astype(xp.any(moved), xp.int32) if self.patience is None else 1
        return _Deferred(rows, weights, past.length + more)

    def _so_far(self, past: _Deferred) -> tuple[Array, Array]:
        """The rows and weights, without the unused ones if their number can be read."""
        used = slice(None if self.loops.traced else int(past.length))
        return past.rows[:, used, :], past.weights[:, used]

    def matrix_after(self, model: Model, trial: Trial, made: Array) -> Array:
        rows, weights = self._so_far(trial.scratch)
        weighted = rows * self.xp.where(made[:, None], weights, 0.0)[:, :, None]
        return model.matrix - weighted.mT @ rows

    def leverage(self, model: Model, z: Array) -> Array:
        xp, on_diagonal = self.xp, self.columns[:, None] == self.columns
        matrix = xp.where(on_diagonal, model.diagonal[:, None, :], model.matrix)
        return -xp.vecdot(z, (matrix @ z[:, :, None])[:, :, 0])
