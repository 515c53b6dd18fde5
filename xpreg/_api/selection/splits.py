"""Searches and moments of a table whose rows are split by keys, by windows, or by both."""

import math

import numpy as np

from ..._arrays import Array, cast, is_concrete, library, namespace, on_device_of, to_numpy
from ..._backends import dispatch
from ..._backends.blocks.memory import check_room
from ..._backends.request import Request, Run
from ..._kernels.problem.inputs import Arrays, batch_of, has_rows
from ..._kernels.problem.problems import Outcome
from ..._kernels.problem.rule import Rule
from ..._kernels.sums.moments import Sums
from ..._kernels.sums.spans import counts, gathered, take
from ..._status import FAILED
from ..arguments.columns import Columns
from ..arguments.inputs import batch_shape, guard_weights
from ..arguments.split import Split
from ..results.gaps import gaps_of
from ..tables import keys
from ..tables.absent import Absent, factors, level_marks
from ..tables.reader import listing
from . import pieces, rolling, spans


def select(
    arrays: Arrays, like: Array, rule: Rule, request: Request, split: Split, columns: Columns
) -> tuple[Run, Absent]:
    """Search each key or window, and find the levels that each lacks."""
    arrays = _aligned(guard_weights(arrays, rule.dtype), split)
    count = math.prod(
        np.broadcast_shapes(*(x.shape[: arrays["y"].ndim - 1] for x in arrays.values()))
    )
    check_room(like, rule.dtype, 3 * count * split.size * rule.answer_cells, "the result")
    with on_device_of(like):
        absent = _absent(arrays, like, columns, rule.drop_missing, split)
        if split.windows is None:
            run = spans.select(arrays, like, rule, request, split.spans)
        else:
            run = rolling.select(_without_keyless(arrays, split), like, rule, request, split)
        return run, {k: x[..., None, :] if rule.each_size else x for k, x in absent.items()}


def summarise(arrays: Arrays, like: Array, dtype: str, drop_missing: bool, split: Split) -> Sums:
    """The sums of each key or window."""
    arrays = _aligned(arrays, split)
    with on_device_of(like):
        if split.windows is not None:
            return rolling.summarise(
                _without_keyless(arrays, split), like, dtype, drop_missing, split
            )
        found = list(spans.in_buckets(arrays, like, split.spans))
        parts = [
            dispatch.summarise(gathered(arrays, split.spans.part(i), n), like, dtype, drop_missing)
            for i, n in found
        ]
        sizes, at = spans.layout([which for which, _ in found])
        return pieces.joined(parts, sizes, arrays["y"].ndim - 1, at)


def _aligned(arrays: Arrays, split: Split) -> Arrays:
    """The rows with equally many batch axes, and the options with one more: that of the split."""
    shapes = {k: batch_of(k, x) + (split.size,) * has_rows(k) for k, x in arrays.items()}
    for name, shape in shapes.items():
        if shape[-1:] not in ((), (1,), (split.size,)):
            each = "key" if split.windows is None else "window"
            raise ValueError(
                f"the last batch axis of {name} is that of the {each}s, so its length must be 1 or "
                f"{split.size}, but it is {shape[-1]}; "
                "for another batch axis, add one of length 1 after it"
            )
    rank = len(batch_shape(**shapes))
    return {k: x[(*[None] * (rank - len(shapes[k])), ...)] for k, x in arrays.items()}


def _without_keyless(arrays: Arrays, split: Split) -> Arrays:
    """A row with no key is a window of its own, in which its response is missing."""
    if split.axis.codes is None or (keyed := split.axis.codes >= 0).all():
        return arrays
    y = arrays["y"]
    return arrays | {"y": y * cast(np.where(keyed, 1, np.nan), y, "float32")}


def _absent(
    arrays: Arrays, like: Array, columns: Columns, drop_missing: bool, split: Split
) -> Absent:
    if not (any(factors(columns.terms)) or columns.levels):
        return {}
    X = to_numpy(columns.as_read(arrays)["X"]).reshape(arrays["X"].shape[-2:])  # One design.
    tests = [arrays[name] > 0 for name in ("weights", "frequencies") if name in arrays]
    if drop_missing:
        exclude = arrays.get("exclude", np.zeros((1, X.shape[1]), bool))
        # Where `exclude` differs by key, a level counts as seen only in rows that all would keep.
        in_play = cast(~namespace(exclude).all(exclude, axis=-2), like, "float32")
        tests += [arrays["y"] == arrays["y"], in_play @ cast(np.isnan(X).T, like, "float32") == 0]
    like = next((x for x in tests if not is_concrete(x)), np.empty(0))
    kept = cast(np.ones(len(X)), like, "bool")
    for test in tests:
        kept = kept & cast(to_numpy(test) if is_concrete(test) else test, like, "bool")
    absent = {}
    for name, levels in level_marks(columns.terms, X, columns.levels).items():
        marks = kept[..., None, :] & cast(levels.T, like, "bool")
        lacks = counts(marks, split.spans) == 0
        lacks = lacks if (places := split.places) is None else take(lacks, places, -1)
        absent[name] = namespace(lacks).matrix_transpose(lacks)
    return absent


def observations(outcome: Outcome) -> Array:
    """Each problem's n, but 0 where it failed."""
    with on_device_of(outcome.n):
        return namespace(outcome.n).where(outcome.status & FAILED == 0, outcome.n, 0.0)


def gappy(rows: Arrays, columns: Columns, drop_missing: bool) -> tuple[str, ...]:
    """The columns whose gaps delete over half the rows of the whole table, if any do."""
    if not (drop_missing and all(library(x) == "numpy" for x in rows.values())):
        return ()
    batch = np.broadcast_shapes(*(batch_of(name, x) for name, x in rows.items()))
    gaps = next(gaps_of(rows, batch, np.arange(all(batch))), None)
    return tuple(gaps.worst(columns)) if gaps and 2 * gaps.lost > gaps.rows else ()


def on_common_keys(
    a: keys.Axis | None, left: Sums, b: keys.Axis | None, right: Sums
) -> tuple[keys.Axis | None, Sums, Sums]:
    """The keys of two parts of a table together, and each part's sums for all of those."""
    if a is None and b is None:
        return None, left, right
    if any(x and x.window for x in (a, b)):
        raise ValueError("moments of windows cannot be merged; pass all the rows at once")
    if a is None or b is None or list(a.keys) != list(b.keys):
        names = [listing(list(x.keys)) if x else "none" for x in (a, b)]
        raise ValueError(
            f"moments merge only if by agrees, but their keys are {' and '.join(names)}"
        )
    both = {name: keys.end_to_end(x, b.keys[name]) for name, x in a.keys.items()}
    found, codes = keys.factorise(both)
    own = np.split(codes, [len(a.listed())])
    return (
        keys.Axis(found),
        _spread(left, own[0], codes.max() + 1),
        _spread(right, own[1], codes.max() + 1),
    )


def _spread(sums: Sums, places: np.ndarray, size: int) -> Sums:
    """The `sums` at their `places` among so many keys. The others have no rows."""
    at = np.full(size, len(places))
    at[places] = np.arange(len(places))
    axis, xp = sums.yy.ndim - 1, namespace(sums.yy)
    nothing = Sums._make(xp.zeros_like(x[(*[slice(None)] * axis, slice(1), ...)]) for x in sums)
    return pieces.joined([sums, nothing], [len(places), 1], axis, at)
