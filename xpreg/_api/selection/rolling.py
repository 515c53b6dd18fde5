"""The search of windows: from their sums, and again from the rows where sums cannot resolve one.

Options have a last batch axis for the windows here, and rows do not.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array, cast, is_concrete, library, map_fields, move, namespace, to_numpy
from ..._backends.request import Request, Run
from ..._backends.windows import Stretch, stretches
from ..._kernels.problem.inputs import INPUTS, Arrays, dtype_of, has_rows
from ..._kernels.problem.problems import Outcome, outcome_layout
from ..._kernels.problem.rule import Rule
from ..._kernels.sums.moments import Sums, missing_rows
from ..._kernels.sums.spans import gathered, take
from ..._status import COLLINEAR, TOO_FEW_ROWS, UNRESOLVED
from ..arguments.split import Split
from . import pieces, spans

_AGAIN = UNRESOLVED >> 1  # As `UNRESOLVED`, but backends leave it alone: they have no rows.


def select(arrays: Arrays, like: Array, rule: Rule, request: Request, split: Split) -> Run:
    """Search every window."""
    if library(like) == "dask":
        return _on_dask(arrays, rule, request, split)
    if split.spans.order is not None:
        arrays = arrays | pieces.options_at(arrays, split.spans.order)
    axis = arrays["y"].ndim - 1
    run, usable = _from_sums(arrays, like, rule, request, split)
    request = request.settled(run.kernel)._replace(progress=False)
    outcome = _resolved(run.outcome, usable, arrays, like, rule, request, split)
    return run._replace(outcome=pieces.joined([outcome], [split.size], axis, split.places))


def summarise(arrays: Arrays, like: Array, dtype: str, drop_missing: bool, split: Split) -> Sums:
    """The sums of every window."""
    if library(like) == "dask":
        return _summarise_on_dask(arrays, dtype, drop_missing, split)
    parts = [Sums(**x.sums()) for x in _stretches(arrays, like, dtype, drop_missing, split)[1]]
    axis = arrays["y"].ndim - 1
    sums = pieces.joined(parts, [x.yy.shape[axis] for x in parts], axis, split.places)
    return map_fields(lambda x: move(x, like), sums)


def _stretches(
    arrays: Arrays, like: Array, dtype: str, drop_missing: bool, split: Split, **how: Any
) -> tuple[int, Iterator[Stretch]]:
    assert split.windows is not None
    data = {name: x for name, x in arrays.items() if has_rows(name)}
    if drop_missing and "exclude" in arrays:
        if arrays["exclude"].shape[-2] > 1:
            raise ValueError(
                'with missing="drop", exclude cannot differ from window to window, since it '
                "decides which rows are deleted; give its axis of windows the length 1"
            )
        data["exclude"] = arrays["exclude"][..., 0, :]
    return stretches(data, like, split.windows, split.spans.order, dtype, drop_missing, **how)


def _from_sums(
    arrays: Arrays, like: Array, rule: Rule, request: Request, split: Split
) -> tuple[Run, Array]:
    """The search of the windows' sums; and whether each window has enough rows, (..., n)."""
    refusal = rule.on_refusal
    if refusal == UNRESOLVED:  # The fits of each size keep only the public remarks of their path.
        refusal = _AGAIN | COLLINEAR * rule.each_size
    by_sums = replace(rule, source="sums", on_refusal=refusal, on_tiny_rss=_AGAIN)
    on_host = library(like) == "numpy" and request.backend in (None, "numpy")
    how = {"kernel": request.kernel, "borrowed": on_host and rule.intercept}
    count, found = _stretches(arrays, like, rule.dtype, rule.drop_missing, split, **how)

    def search(stretch: Stretch, request: Request) -> tuple[Run, Array]:
        sums, options = stretch.sums(), pieces.options_at(arrays, stretch.run)
        return spans.plain(sums | options, like, by_sums, request), sums["status"] == 0

    done = spans.each(search, found, count, arrays, like, by_sums, request, split.size)
    runs, usable = zip(*done, strict=True)
    counts = [x.shape[-1] for x in usable]
    outcome = pieces.joined([x.outcome for x in runs], counts, arrays["y"].ndim - 1, None)
    return runs[0]._replace(outcome=outcome), namespace(usable[0]).concat(usable, axis=-1)


def _resolved(
    outcome: Outcome,
    usable: Array,
    arrays: Arrays,
    like: Array,
    rule: Rule,
    request: Request,
    split: Split,
) -> Outcome:
    """The `outcome`, with the windows that need it searched again from their own rows."""
    xp, axis, flags = namespace(outcome.status), arrays["y"].ndim - 1, _AGAIN
    if rule.size is not None and rule.on_refusal == UNRESOLVED:  # A refusal may cut a path short.
        flags |= TOO_FEW_ROWS | COLLINEAR * rule.each_size
    usable = cast(usable, outcome.status, "bool")
    flagged = (outcome.status & flags != 0) & (usable[..., None] if rule.each_size else usable)
    needed = xp.any(flagged, axis=tuple(i for i in range(flagged.ndim) if i != axis))

    def amend(which: Array, own: tuple[Outcome, Array], length: int) -> tuple[Outcome, Array]:
        rows = _rows_of(arrays, split, which, length, rule)
        again = spans.plain(rows | pieces.options_at(arrays, which), like, rule, request).outcome
        return _replaced(own[1], again, own[0]), own[1]

    if not is_concrete(needed):
        from ..._backends.jax.windows import amended

        size = max(1, min(split.size, spans.BUCKET_CELLS // (split.longest * spans.width(arrays))))
        return amended(
            (outcome, flagged), needed, axis, size, partial(amend, length=split.longest)
        )[0]
    if not len(again := np.flatnonzero(to_numpy(needed))):
        return outcome
    parts, counts, at = [outcome], [split.size], np.arange(split.size)
    for some, length in spans.in_buckets(arrays, np.empty(0), split.spans.part(again)):
        own = map_fields(partial(take, at=again[some], axis=axis), (outcome, flagged))
        at[again[some]] = sum(counts) + np.arange(len(some))
        parts.append(amend(again[some], own, length)[0])
        counts.append(len(some))
    return pieces.joined(parts, counts, axis, at)


def _rows_of(arrays: Arrays, split: Split, which: Array, length: int, rule: Rule) -> Arrays:
    """The rows of some windows. A decay becomes frequencies that add up to Kish's n."""
    assert split.windows is not None
    rows = gathered(arrays, split.spans.part(which), length)
    if (decay := split.windows.decay) is None:
        return rows
    like = next((x for x in rows.values() if library(x) != "numpy"), rows["X"])
    grid = {
        k: cast(x, like, dtype_of(k, rule.dtype))
        for k, x in (rows | pieces.options_at(arrays, which)).items()
    }
    xp, share = namespace(like), cast(decay ** np.arange(length - 1.0, -1, -1), like, rule.dtype)
    often = grid.get("frequencies", xp.ones_like(share))
    count = xp.where((often > 0) & (grid.get("weights", often) > 0), often, 0.0)
    if rule.drop_missing:
        count = xp.where(missing_rows(grid["X"], grid["y"], grid.get("exclude")), 0.0, count)
    first, second = (xp.sum(count * share**k, axis=-1, keepdims=True) for k in (1, 2))
    return rows | {"frequencies": often * share * (first / xp.where(second > 0, second, 1.0))}


def _replaced(flagged: Array, new: Outcome, old: Outcome) -> Outcome:
    """The `old` outcome, with the `new` models where it is `flagged`. Its counts of rows stay."""
    xp = namespace(flagged)

    def field(name: str, a: Array, b: Array) -> Array:
        if b is None or name in ("n", "dropped"):
            return b
        if name.startswith("path"):
            a, b = (pieces.with_steps(x, max(a.shape[-1], b.shape[-1])) for x in (a, b))
        return xp.where(flagged if b.ndim == flagged.ndim else flagged[..., None], a, b)

    return Outcome._make(map(field, Outcome._fields, new, old))


def _with_axis(arrays: Arrays) -> Arrays:
    """The rows too with an axis of windows, of length 1."""
    return {
        name: x[(..., None, *[slice(None)] * len(INPUTS[name].axes))] if has_rows(name) else x
        for name, x in arrays.items()
    }


def _without_axis(blocks: Arrays) -> Arrays:
    return {
        name: x.squeeze(-1 - len(INPUTS[name].axes)) if has_rows(name) else x
        for name, x in blocks.items()
    }


def _on_dask(arrays: Arrays, rule: Rule, request: Request, split: Split) -> Run:
    from ..._backends.dask import windows

    arrays, stepwise = _with_axis(arrays), rule.search == "stepwise"
    request = windows.settled(
        request, arrays, replace(rule, size=None, each_size=False) if stepwise else rule
    )
    own = (split.size, *[rule.n_answers] * rule.each_size)
    layout = outcome_layout(replace(rule, each_size=False)).items()
    fields = {name: ((*own, *core), dtype) for name, (core, dtype) in layout}
    found = windows.per_series(partial(_select_block, rule, request, split), arrays, fields)
    return Run(Outcome(**found), "dask", request.kernel)


def _select_block(rule: Rule, request: Request, split: Split, blocks: Arrays) -> Outcome:
    outcome = select(_without_axis(blocks), np.empty(0), rule, request, split).outcome
    paths = {k: x for k, x in outcome._asdict().items() if k.startswith("path") and x is not None}
    return outcome._replace(**{k: pieces.with_steps(x, rule.max_steps) for k, x in paths.items()})


def _summarise_on_dask(arrays: Arrays, dtype: str, drop_missing: bool, split: Split) -> Sums:
    from ..._backends.dask import windows

    p = arrays["X"].shape[-1]
    fields = {
        name: ((split.size, *[p] * len(INPUTS[name].axes)), dtype_of(name, dtype))
        for name in Sums._fields
    }
    block = partial(_summarise_block, dtype, drop_missing, split)
    return Sums(**windows.per_series(block, _with_axis(arrays), fields))


def _summarise_block(dtype: str, drop_missing: bool, split: Split, blocks: Arrays) -> Sums:
    return summarise(_without_axis(blocks), np.empty(0), dtype, drop_missing, split)
