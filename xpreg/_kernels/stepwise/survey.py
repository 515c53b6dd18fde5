"""What the move of each group would do to a model.

With a swept matrix, most moves are *foreseen* from the group's own block, in O(m^3) for m columns.
That is conclusive unless Clarke's test might refuse a column for what it does to the rest of the
model, or a drop might wake a dormant column. Such moves, and all moves by QR, get a whole trial.
"""

from typing import NamedTuple

from ..._arrays import Array, asarray_like, map_fields, maximum, namespace
from ..problem.formulas import hidden_gain, is_inconsistent, stands_clear
from ..problem.rule import Rule
from ..problem.shortcuts import surely
from .group_formulas import SAFETY, inflation_bound, keeps_the_fit, might_matter, net_loss
from .grouping import Band, grouping
from .trials import Model, SweptTrials, Trial, Trials, repeated


class Moves(NamedTuple):
    """What each group's move would do: a drop if it is in the model, and otherwise an add."""

    inside: Array  # (B, G)
    rank: Array  # (B, G): of the larger model, less that of the smaller
    change: Array  # (B, G): the RSS of the smaller model, less that of the larger
    redundant: Array  # (B, G): the other groups in the model span it
    improper: Array  # (B, G): it would leave a negative variance
    barred: Array  # (B, G): `tol` would keep out one of its columns that matters
    doubtful: Array  # (B, G): the rest is not known yet


class _Ends(NamedTuple):
    """How the trials of L groups ended, in c of the columns."""

    growth: Array  # (B, L)
    rise: Array
    fall: Array
    busy: Array
    diagonal: Array  # (B, L, c)
    response: Array
    left_out: Array  # The group's own columns that are not selected.


class Survey:
    """The moves of all groups, by these `trials`."""

    def __init__(self, rule: Rule, trials: Trials) -> None:
        self.rule, self.trials, self.xp, self.loops = rule, trials, trials.xp, trials.loops
        _, first, bands, place = grouping(rule.groups)
        self.first, self.place = (asarray_like(x, trials.label) for x in (first, place))
        self.bands = [Band(*(asarray_like(x, trials.label) for x in band)) for band in bands]

    def moves(self, model: Model, df: Array) -> Moves:
        """None is left `doubtful`, unless the `Trials.patience` runs out."""
        xp, risks = self.xp, self._risks(model) if isinstance(self.trials, SweptTrials) else None
        bands = []
        for band in self.bands:
            inside = xp.take(model.arrival, band.columns[:, 0], axis=1) > 0
            if risks is None:
                zeros, no = xp.zeros_like(inside, dtype=df.dtype), xp.zeros_like(inside)
                moves = Moves(inside, zeros, zeros, no, no, no, ~no)
            else:
                moves = self._foresee(model, df, band, inside, *risks)
            bands.append(self._settle(model, df, band, moves))
        return map_fields(lambda *x: xp.take(xp.concat(x, axis=1), self.place, axis=1), *bands)

    def _risks(self, model: Model) -> tuple[Array, Array | None]:
        """Each model's largest variance inflation, and its columns' ties to dormant ones, (B, p).

        If m columns leave, dormant column j's pivot rises by at most m times the sum of their
        a_js^2. So none wakes if m times the sum of their ties is below 1.
        """
        xp, label = self.xp, self.trials.label
        inflation = -xp.min(xp.where(model.selected, model.diagonal, 0.0), axis=-1)
        dormant = (model.arrival > 0) & ~model.selected
        if surely(dormant, lambda: not dormant.any()):
            return inflation, None
        room = self.trials.tol - model.diagonal
        weights = xp.where(dormant & (room > 0), 1 / room, 0.0)
        squares = xp.where(label[:, None] == label, 0.0, model.matrix * model.matrix)
        ties = (weights[:, None, :] @ squares)[:, 0, :]
        ties = xp.where(xp.any(dormant & (room <= 0), axis=-1, keepdims=True), 1.0, ties)
        return inflation, xp.where(model.selected, ties, 0.0)

    def _foresee(
        self, model: Model, df: Array, band: Band, inside: Array, inflation: Array, ties: Array
    ) -> Moves:
        xp, width, tol = self.xp, band.columns.shape[1], self.trials.tol
        d, v = (self._of_band(x, band) for x in (model.diagonal, model.response))
        if width == 1:
            ends, own = self._lone_columns(model, inside, d, v)
        else:
            ends, own = self._blocks(model, band, d, v)
        explained = _total(xp.where(d > tol, 1 - d, 0.0))
        bound = inflation_bound(inflation[:, None], own, explained, xp.maximum)
        doubtful = (ends.growth > 0) & (bound * tol >= SAFETY)
        if ties is not None:
            doubtful |= width * _total(self._of_band(ties, band)) >= SAFETY
        return self._judge(model, df, inside, ends._replace(busy=doubtful))

    def _of_band(self, x: Array, band: Band) -> Array:
        """From (B, p) to (B, L, w), padded with zeros."""
        xp, shape = self.xp, band.columns.shape
        x = xp.reshape(xp.take(x, xp.reshape(band.columns, (-1,)), axis=1), (x.shape[0], *shape))
        return x if shape[1] == 1 else xp.where(band.live, x, xp.zeros_like(x[:1, :1, :1]))

    def _lone_columns(self, model: Model, inside: Array, d: Array, v: Array) -> tuple[_Ends, Array]:
        """The moves of groups of one column, and the variance inflation of each that enters."""
        xp, pivot, product = self.xp, d[:, :, 0], v[:, :, 0]
        enters = ~inside & self.trials.may_enter(pivot, product, model.rss[:, None])
        leaves = inside & (pivot < -0.5)  # A variance inflation is at least 1.
        change, growth = product * product / pivot, xp.astype(enters, d.dtype)
        rise, fall = xp.where(leaves, -change, 0.0), xp.where(enters, change, 0.0)
        ends = _Ends(
            growth - xp.astype(leaves, d.dtype), rise, fall, None, d, v, ~enters[..., None]
        )
        return ends, 1 / pivot

    def _blocks(self, model: Model, band: Band, d: Array, v: Array) -> tuple[_Ends, Array]:
        """The trials of groups on their own columns alone, and the sums of their inflations."""
        xp, (count, length, width), p = self.xp, d.shape, self.rule.p
        cells = xp.reshape(band.columns[:, :, None] * p + band.columns[:, None, :], (-1,))
        blocks = xp.take(xp.reshape(model.matrix, (count, p * p)), cells, axis=1)
        blocks = xp.reshape(blocks, (count, length, width, width))
        blocks = xp.where(band.live[:, :, None] & band.live[:, None, :], blocks, 0.0)
        selected, arrival = (self._of_band(x, band) for x in (model.selected, model.arrival))
        flat = map_fields(
            lambda x: xp.reshape(x, (count * length, *x.shape[2:])),
            Model(blocks, d, v, None, selected, arrival),
        )
        small = self.trials.within_one_group(width)
        flat = flat._replace(rss=repeated(model.rss, length))
        trial = small.attempt(flat, small.label[None, :1], width)
        ends = self._ends(trial, band.live, (count, length))
        return ends, _total(maximum(-ends.diagonal, 0.0))

    def _settle(self, model: Model, df: Array, band: Band, moves: Moves) -> Moves:
        """Give the doubtful moves whole trials, in as many turns as memory asks for."""
        xp, trials, (length, width) = self.xp, self.trials, band.columns.shape

        def tried(groups: Array, inside: Array) -> Moves:
            trial = trials.attempt(model, groups, width)
            ends = self._ends(trial, trials.label == groups[:, :, None], inside.shape)
            return self._judge(model, df, inside, ends)

        def try_some(moves: Moves) -> Moves:
            turn = xp.cumulative_sum(xp.astype(moves.doubtful, band.which.dtype), axis=1)
            size = self.loops.largest(turn[:, -1], min(length, trials.most_at_once))
            places = xp.argmax(
                xp.astype(turn[:, None, :] > trials.columns[:size, None], xp.int8), axis=-1
            )
            groups = xp.where(trials.columns[:size] < turn[:, -1:], band.which[places], -1)
            found = tried(groups, xp.take_along_axis(moves.inside, places, axis=1))
            taken = moves.doubtful & (turn <= size)
            back = xp.where(taken, turn - 1, 0)
            return map_fields(
                lambda new, old: xp.where(taken, xp.take_along_axis(new, back, axis=1), old),
                found,
                moves,
            )

        if trials.patience is None:
            return self.loops.while_loop(lambda moves: xp.any(moves.doubtful), try_some, moves)
        if not trials.patience:
            return moves
        found = tried(band.which[None, :], moves.inside)
        return map_fields(lambda new, old: xp.where(moves.doubtful, new, old), found, moves)

    def _ends(self, trial: Trial, own: Array, shape: tuple[int, ...]) -> _Ends:
        t = trial._replace(scratch=None)
        t = map_fields(lambda x: self.xp.reshape(x, (*shape, *x.shape[1:])), t)
        return _Ends(t.growth, t.rise, t.fall, t.busy, t.diagonal, t.response, own & ~t.selected)

    def _judge(self, model: Model, df: Array, inside: Array, ends: _Ends) -> Moves:
        xp, rule, rss = self.xp, self.rule, model.rss[:, None]
        loss = net_loss(ends.rise, ends.fall, float(xp.finfo(rss.dtype).eps), xp.where)
        redundant = inside & (ends.growth == 0)
        redundant &= keeps_the_fit(rule, loss, ends.rise, rss / df[:, None])
        left_out, after = ends.left_out & ~inside[:, :, None], rss - ends.fall
        improper = barred = xp.zeros_like(inside)
        if rule.untrusted_matrix:
            wrong = ends.diagonal < -rule.tol.indefinite
            if rule.lenient:
                wrong = is_inconsistent(rule, ends.diagonal, ends.response, after[:, :, None])
            improper = ~inside & (after < -rule.tol.indefinite) | xp.any(left_out & wrong, axis=-1)
        if rule.on_refusal and rule.forward and not surely(after, lambda: not left_out.any()):
            left_out = left_out & stands_clear(rule, ends.diagonal, ends.response)
            gains = hidden_gain(rule, ends.diagonal, ends.response, maximum)
            gain = xp.max(xp.where(left_out, gains, 0.0), axis=-1)
            barred = xp.any(left_out, axis=-1)
            barred &= might_matter(rule, gain, after, df[:, None] - ends.growth)
        change = xp.where(inside, loss, ends.fall)
        return Moves(inside, xp.abs(ends.growth), change, redundant, improper, barred, ends.busy)


def _total(x: Array) -> Array:
    return x[..., 0] if x.shape[-1] == 1 else namespace(x).sum(x, axis=-1)
