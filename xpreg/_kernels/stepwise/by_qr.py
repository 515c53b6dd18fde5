"""The second search, by QR, of the problems that a sweep could not resolve.

It makes its choices by the same code as the first. Only the two vectors come from `rotation`, and
its tolerances are those of the data's own precision.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, DType, device, has_float64, is_array, map_fields, maximum, namespace
from ..._status import COLLINEAR, PERFECT_FIT
from ..problem.loops import Loops
from ..problem.problems import Gram, Outcome, Problems
from ..problem.rule import Rule
from ..problem.scaling import Standardised, Swept, flag, standardise
from ..problem.shortcuts import surely
from ..qr.gram_schmidt import _precise_remainder
from ..qr.linalg import scale as power_of_two
from ..sums.moments import Observations, least_rows, row_weights
from ..sums.triangles import Triangles, compress, stacked
from . import choice, groups, rotation
from .rotation import Rotated
from .trials import Model, where_each

COPIES = 8
"""About how many copies of a table, or of a tile of rows, are alive at a time."""


def solve(data: Observations, problems: Problems, rule: Rule, loops: Loops) -> Outcome:
    """Search the `problems` whose rows are `data`: one design's responses, or one of each."""
    xp, given = namespace(problems.xy), problems.xy.dtype
    finer = _at_the_data_s_precision(rule, "float64" if has_float64(problems.xy) else rule.dtype)
    real = getattr(xp, finer.dtype)
    problems = _retyped(problems._replace(source=Gram(None)), given, real)
    rows = _Rows(data, problems, finer, loops)
    problems, before, model = _empty_models(rows, problems, finer)
    search = _search_columns if rule.groups is None else _search_groups
    outcome = search(model, rows, choice.Search(problems, before, finer))
    return _retyped(outcome, real, given)


def _retyped(fields: Any, old: DType, new: DType) -> Any:
    def convert(x: Array) -> Array:
        return namespace(x).astype(x, new) if is_array(x) and x.dtype == old else x

    return fields if old == new else map_fields(convert, fields)


def _at_the_data_s_precision(rule: Rule, dtype: str) -> Rule:
    """The `rule` for work in `dtype`. `rotation.vectors` deals with rounding, so little is left."""
    tol, least = rule.tol, float(np.finfo(rule.dtype).eps) ** 2
    # A tolerance from the caller keeps its meaning, and is no cause for a remark.
    collinear = tol.finest if rule.on_refusal else tol.collinear
    limits = {"floor": least, "noise": least / 16, "finest": least}
    return replace(
        rule,
        dtype=dtype,
        tol=tol._replace(collinear=collinear, pivot_noise=0.0, product_noise=0.0, **limits),
        on_refusal=rule.on_refusal and COLLINEAR,
    )


class _Tile(NamedTuple):
    """Some rows, with zeros for those that are deleted and for the columns that none uses."""

    X: Array  # (D, n, p)
    y: Array  # (D, n, M)
    root: Array  # (D, n, 1): of the weights


class _Rows:
    """The data of the problems, in tiles, and on the first search's correlation scale."""

    def __init__(self, data: Observations, problems: Problems, rule: Rule, loops: Loops) -> None:
        self.data, self.rule, self.loops = data, rule, loops
        self.xp = xp = namespace(problems.xy)
        designs = max(x.shape[0] for x in data if x is not None)
        self.shape = designs, problems.yy.shape[0] // designs
        before = standardise(problems, rule)
        self.scale = xp.max(self.by_design(before.scale), axis=1, keepdims=True)
        self.spread = self.by_design(before.spread[:, None]).mT
        self.x_mean, self.y_mean = xp.zeros_like(self.scale), xp.zeros_like(self.spread)
        if rule.intercept:
            self.x_mean = xp.where(self.scale > 0, self.by_design(problems.x_mean)[:, :1, :], 0.0)
            self.y_mean = self.by_design(problems.y_mean[:, None]).mT

    def by_design(self, x: Array) -> Array:
        """From (B, c) to (D, M, c)."""
        return self.xp.reshape(x, (*self.shape, x.shape[1]))

    def flat(self, x: Array) -> Array:
        """From (D, M or 1, ...) to (B, ...)."""
        x = self.xp.broadcast_to(x, (*self.shape, *x.shape[2:]))
        return self.xp.reshape(x, (math.prod(self.shape), *x.shape[2:]))

    def tiles(self) -> Iterator[_Tile]:
        xp, (designs, responses), (n, p) = self.xp, self.shape, self.data.X.shape[2:]
        room = self.loops.memory // (8 * COPIES * designs * (p + responses))
        length = n if self.loops.traced else max(least_rows(8 * p), room)
        for top in range(0, n, length):
            data = self.data.rows(slice(top, min(top + length, n)))
            X, y = (xp.astype(x, self.scale.dtype, copy=False) for x in data[:2])
            w = row_weights(data._replace(X=X, y=y), self.rule.drop_missing)[0]
            root = xp.ones_like(X[:, :, :, 0]) if w is None else xp.sqrt(w)
            root = xp.broadcast_to(root.mT, (designs, X.shape[2], 1))
            X = xp.where((root > 0) & (self.scale > 0), X[:, 0, :, :], 0.0)
            y = xp.broadcast_to(xp.where(root > 0, y.mT, 0.0), (designs, X.shape[1], responses))
            yield _Tile(X, y, root)

    def standardised(self, tile: _Tile) -> Array:
        return (tile.X - self.x_mean) * self.scale * tile.root

    def tables(self) -> tuple[Array, Array]:
        """Q'[1 X y] for each problem, (B, m, p + 2); and which of X and y are exact, (B, p + 1)."""
        xp, parts, exact_x, exact_y = (
            self.xp,
            [],
            self.scale[:, 0, :] >= 0,
            self.spread[:, 0, :] > 0,
        )
        for tile in self.tiles():
            exact_x, exact_y = exact_x & self._is_whole(tile.X), exact_y & self._is_whole(tile.y)
            columns = xp.concat([tile.root, self.standardised(tile)], axis=2)
            responses = (tile.y - self.y_mean) / self.spread * tile.root
            rows = Triangles(columns, responses, xp.zeros_like(responses[:, 0, :]))
            parts.append(compress(rows, self.loops.qr))
        columns, responses, rest = compress(stacked(parts), self.loops.qr)
        columns = xp.concat([columns, xp.zeros_like(columns[:, :1, :])], axis=1)
        responses = xp.concat([responses, xp.sqrt(rest)[:, None, :]], axis=1)
        parts_of_table = self.flat(columns[:, None, ...]), self.flat(responses.mT[..., None])
        exact = self.flat(exact_x[:, None, :]), self.flat(exact_y[:, :, None])
        return xp.concat(parts_of_table, axis=2), xp.concat(exact, axis=1)

    def _is_whole(self, x: Array) -> Array:
        """Whether each column holds whole numbers that are too small to have been rounded."""
        xp = self.xp
        return xp.all((x == xp.round(x)) & (xp.abs(x) <= 4 / self.rule.tol.constant), axis=1)


def _empty_models(
    rows: _Rows, problems: Problems, rule: Rule
) -> tuple[Problems, Standardised, Rotated]:
    """The tables, and the problems with the means and the total SS that those show."""
    xp, (table, exact), scale = rows.xp, rows.tables(), rows.flat(rows.scale)
    if rule.intercept:  # What is left of the means is taken out as a regression on the ones.
        table = rotation.reflect(table, table[:, :, 0], xp.zeros_like(problems.design))
        shift, table = table[:, 0, 1:] / table[:, 0, :1], table[:, 1:, :]
        problems = problems._replace(
            x_mean=problems.x_mean + xp.where(scale > 0, shift[:, :-1] / scale, 0.0),
            y_mean=problems.y_mean + shift[:, -1] * xp.sqrt(problems.yy),
        )
    columns, response = table[:, :, 1:-1], table[:, :, -1:]
    total = xp.sum(response * response, axis=(1, 2))
    problems = problems._replace(yy=problems.yy * total)
    before = standardise(problems, rule)

    rounding = _rounding(problems, before, exact, rule)
    # Shrink each column that is rounded more coarsely than the tolerance, until that fits it too.
    shrink = xp.sqrt(rule.tol.collinear / maximum(rounding[:, :-1], rule.tol.collinear))
    shrink = xp.where(before.usable, shrink, 0.0)
    model = Rotated(
        table=xp.concat(
            [columns * shrink[:, None, :], response / xp.sqrt(total)[:, None, None]], axis=2
        ),
        position=xp.full(shrink.shape, rule.p, dtype=problems.design.dtype, device=device(shrink)),
        rounding=xp.concat([rounding[:, :-1] * shrink**2, rounding[:, -1:]], axis=1),
        beta=xp.zeros_like(shrink),
        inflation=xp.zeros_like(shrink),
    )
    centre = None if before.centre is None else before.centre * shrink
    return problems, before._replace(scale=before.scale * shrink, centre=centre), model


def _rounding(problems: Problems, before: Standardised, exact: Array, rule: Rule) -> Array:
    """`Rotated.rounding`, for columns of norm 1: a few eps of that, and an eps of their means."""
    xp, eps = namespace(exact), rule.tol.constant / 2
    offsets = xp.zeros_like(exact, dtype=before.scale.dtype)
    if before.centre is not None:  # A response has as a rule been computed, and so rounded often.
        offsets = xp.concat([before.centre, (2 * problems.y_mean / before.spread)[:, None]], axis=1)
        offsets = xp.where(exact, 0.0, offsets * xp.sqrt(problems.weight)[:, None])
    return (4 * eps) ** 2 + (eps * offsets) ** 2


def _search_columns(model: Rotated, rows: _Rows, search: choice.Search) -> Outcome:
    xp, loops, (_, before, rule) = rows.xp, rows.loops, search

    def step(carry: tuple[choice.State, Rotated]) -> tuple[choice.State, Rotated]:
        state, model = choice.choose(carry[0], None, search), carry[1]
        pivot, after = (
            state.cells(state.pivot),
            rotation.move(model, state.pivot, state.moving, loops),
        )
        change = pivot.get(state.response) ** 2 / pivot.get(state.diagonal)
        proposed, now = rotation.vectors(after, loops), (state.diagonal, state.response, state.rss)
        state, refused = choice.clarkes_test(state, proposed[0], rule)
        moved = state.moving if refused is None else state.moving & ~refused
        if refused is not None:
            after = where_each(moved, after, model)
        return choice.after_move(
            state, moved, change, where_each(moved, proposed, now), rule
        ), after

    diagonal, response, rss = rotation.vectors(model, loops)
    state = choice.begin(search)._replace(diagonal=diagonal, response=response, rss=rss)
    state, model = loops.while_loop(lambda carry: xp.any(carry[0].moving), step, (state, model))
    leverage = None if before.centre is None else rotation.leverage(model, before.centre, loops)
    swept, untried = choice.final_models(state, leverage)
    return choice.finish(_judge_rss(swept, model, rows, search), untried, search)


def _search_groups(model: Rotated, rows: _Rows, search: choice.Search) -> Outcome:
    xp, loops, (problems, before, rule) = rows.xp, rows.loops, search
    trials = rotation.RotatedTrials(groups.labels(problems, rule), rule.tol.collinear, loops)
    trials.most_at_once = max(1, loops.memory // (8 * COPIES * math.prod(model.table.shape)))
    none = xp.zeros_like(before.usable)
    empty = Model(model, *rotation.vectors(model, loops), none, xp.astype(none, xp.int32))
    among = groups.GroupSearch(problems, rule, trials)
    state = among.run(empty, before.status, before)
    swept = _judge_rss(among.final_models(state, before), state.model.matrix, rows, search)
    return among.finish(state, swept, before)


def _judge_rss(swept: Swept, model: Rotated, rows: _Rows, search: choice.Search) -> Swept:
    """Give a tiny RSS its digits, and flag the fits whose residuals are the data's own rounding."""
    xp, rss, response = rows.xp, swept.rss, swept.response
    beta = xp.where(swept.selected, swept.response, 0.0)
    blurred = (rss > 0) & (rss < xp.finfo(rss.dtype).eps ** 0.75 * (1 + xp.vecdot(beta, beta)))
    if not surely(rss, lambda: not xp.any(blurred)):
        correction, precise = _refine(beta, model, rows, search)
        rss, response = where_each(blurred, (precise, response + correction), (rss, response))
    perfect = rss <= rotation.rounding_of_fit(model, beta)
    return swept._replace(
        response=response,
        rss=xp.where(perfect, 0.0, rss),
        status=flag(swept.status, perfect, PERFECT_FIT),
    )


def _refine(beta: Array, model: Rotated, rows: _Rows, search: choice.Search) -> tuple[Array, Array]:
    """Regress residuals that are formed in extra precision. Returns the change, and the RSS."""
    xp, (problems, before, rule) = rows.xp, search
    coef = beta * before.scale * before.spread[:, None]
    intercept = xp.zeros_like(before.spread)
    if before.centre is not None:
        intercept = problems.y_mean - xp.vecdot(beta, before.centre) * before.spread
    coef = rows.by_design(xp.concat([intercept[:, None], coef], axis=1))

    squares = total = along = 0.0
    for tile in rows.tiles():
        design = xp.concat([xp.ones_like(tile.root), tile.X], axis=2).mT
        # Exactly scaled, so that each row of the design is shorter than 1.
        unit = 2 * power_of_two(xp.max(xp.abs(design), axis=2, keepdims=True))
        unit = unit * 2.0 ** math.ceil(math.log2(rule.max_size + 1) / 2)
        residuals = _precise_remainder([(design / unit)[:, None, ...]], tile.y.mT, coef * unit.mT)
        residuals = residuals * tile.root.mT / rows.by_design(before.spread[:, None])
        squares = squares + xp.vecdot(residuals, residuals)
        total = total + xp.vecdot(residuals, tile.root.mT)
        along = along + residuals @ rows.standardised(tile)

    squares, total, along, scale = map(rows.flat, (squares, total, along, rows.scale))
    along = xp.where(scale > 0, along * before.scale / scale, 0.0)
    if rule.intercept:  # The residuals' mean is explained too, and so is left out of the rest.
        shift = (problems.x_mean - rows.flat(rows.x_mean)) * before.scale
        along = along - xp.where(scale > 0, shift, 0.0) * total[:, None]
        squares = squares - total * total / problems.weight
    correction, explained = rotation.regress(model, along, rows.loops)
    return correction, squares - explained
