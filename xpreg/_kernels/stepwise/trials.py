"""Try the moves of many groups of columns side by side, each on its own copy of a model.

To *add* a group, its columns enter one by one, and any that fails Clarke's test is passed over and
lies dormant. To *drop* it, its columns leave, and dormant columns of other groups take their places
if they now can. `Trials` is that procedure, and a subclass does the algebra of one column's move.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from ..._arrays import Array, device, map_fields, namespace
from ..problem.loops import Loops
from ..problem.shortcuts import Cells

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
    """Trials of the groups that `label` (p,) puts the columns in, at the collinearity `tol`."""

    most_at_once = 2**31
    """How many groups of each problem there is room to try together."""

    def __init__(self, label: Array, tol: float, loops: Loops) -> None:
        self.label, self.tol, self.loops = label, tol, loops
        self.xp, self.on = namespace(label), device(label)
        self.columns = self.xp.arange(label.shape[0], device=self.on)

    @abstractmethod
    def _scratch(self, model: Model, copies: int, width: int) -> Any:
        """What so many `copies` of each model start with, to try groups of `width` columns."""

    @abstractmethod
    def _propose(self, model: Model, trial: Trial, d: Array, v: Array) -> Proposal:
        """Move each pivot, whose entries in the diagonal and the response are `d` and `v`."""

    @abstractmethod
    def _accept(self, trial: Trial, proposal: Proposal, moved: Array) -> Any:
        """The scratch, once the trials that `moved` have taken the `proposal`: all, or none."""

    @abstractmethod
    def matrix_after(self, model: Model, trial: Trial, made: Array) -> Any:
        """`Model.matrix`, once the moves of one trial each have been `made`."""

    @abstractmethod
    def leverage(self, model: Model, z: Array) -> Array:
        """z' inv(R) z over the model's columns; `z` is zero in the others."""

    def attempt(self, model: Model, groups: Array, width: int) -> Trial:
        """Try `groups` (B or 1, L) of at most `width` columns: B * L trials, problem by problem."""
        xp, (count, p), copies = self.xp, model.selected.shape, groups.shape[1]
        own = xp.broadcast_to(self.label == groups[:, :, None], (count, copies, p))
        own, selected = xp.reshape(own, (count * copies, p)), repeated(model.selected, copies)
        dropping = xp.any(own & repeated(model.arrival > 0, copies), axis=-1, keepdims=True)
        dormant = xp.where((model.arrival > 0) & ~model.selected, _OWN - model.arrival, 0)
        queue = xp.where(dropping & ~own, repeated(dormant, copies), 0)
        zeros = xp.zeros(count * copies, dtype=model.rss.dtype, device=self.on)
        trial = Trial(
            scratch=self._scratch(model, copies, width),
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
        return self.loops.while_loop(
            lambda trial: xp.any(trial.busy),
            lambda trial: self._with_pivot(self._advance(model, trial)),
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

    def _advance(self, model: Model, trial: Trial) -> Trial:
        """Move each trial's pivot, unless Clarke's test refuses it."""
        xp, pivots = self.xp, Cells(trial.pivot, *trial.diagonal.shape)
        d, v = pivots.get(trial.diagonal), pivots.get(trial.response)
        proposal = self._propose(model, trial, d, v)

        # While any trial refuses its pivot the others wait, so that all take their turns together.
        inflated = trial.selected & (proposal.diagonal < -1 / self.tol)
        refused = xp.any(inflated, axis=-1) & trial.busy & (d > 0)
        moved = trial.busy & ~xp.any(refused)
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
    rows: Array  # (N, 2m, p)
    weights: Array  # (N, 2m)
    length: Array  # (): how many sweeps there are


class SweptTrials(Trials):
    """Trials by sweeps that are deferred as in `search`: O(m^2 p) for a group of m columns.

    `Model.matrix` is the swept matrix (B, p, p), in which only the diagonal is out of date.
    """

    def _scratch(self, model: Model, copies: int, width: int) -> _Deferred:
        xp, (count, p), real = self.xp, model.selected.shape, model.rss.dtype
        return _Deferred(
            xp.zeros((count * copies, 2 * width, p), dtype=real, device=self.on),
            xp.zeros((count * copies, 2 * width), dtype=real, device=self.on),
            xp.zeros((), dtype=xp.int32, device=self.on),
        )

    def _propose(self, model: Model, trial: Trial, d: Array, v: Array) -> Proposal:
        xp, k, (count, p), past = self.xp, trial.pivot, model.selected.shape, trial.scratch
        top = xp.arange(k.shape[0], device=self.on) // (k.shape[0] // count) * p
        u = xp.take(xp.reshape(model.matrix, (count * p, p)), top + k, axis=0)
        column = xp.take_along_axis(past.rows, k[:, None, None], axis=-1)
        u = u - ((column.mT * past.weights[:, None, :]) @ past.rows)[:, 0, :]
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
        return _Deferred(rows, weights, past.length + xp.astype(xp.any(moved), xp.int32))

    def matrix_after(self, model: Model, trial: Trial, made: Array) -> Array:
        rows, weights, _ = trial.scratch
        weighted = rows * self.xp.where(made[:, None], weights, 0.0)[:, :, None]
        return model.matrix - weighted.mT @ rows

    def leverage(self, model: Model, z: Array) -> Array:
        xp, on_diagonal = self.xp, self.columns[:, None] == self.columns
        matrix = xp.where(on_diagonal, model.diagonal[:, None, :], model.matrix)
        return -xp.vecdot(z, (matrix @ z[:, :, None])[:, :, 0])
