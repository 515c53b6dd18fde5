"""The levels of a factor that a problem never saw, and so cannot predict.

The problems of a batch share their dummies, though each may keep other rows.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from ..._arrays import Array, cast, is_concrete, namespace, to_numpy
from .encoding import Term, blocks

Absent: TypeAlias = dict[str, Array]
"""By the name of a factor, which of its k levels each problem lacks: (..., k) booleans."""

Levels: TypeAlias = Mapping[str, Callable[[], np.ndarray]]
"""As `Columns.levels`."""


def factors(terms: Sequence[Term] | None) -> Iterator[tuple[Term, slice]]:
    """The terms that have several levels, each with its columns in the design."""
    if not (terms and any(term.levels for term in terms)):
        return iter(())
    return ((term, at) for term, at in blocks(terms) if len(term.levels or ()) > 1)


def level_shares(term: Term, dummies: Array) -> Array:
    """A factor's `dummies`, or their means, with one for the baseline too: (..., k)."""
    if term.full:
        return dummies
    xp = namespace(dummies)
    return xp.concat([1 - xp.sum(dummies, axis=-1, keepdims=True), dummies], axis=-1)


def level_marks(terms: Sequence[Term] | None, X: Array, levels: Levels) -> dict[str, Array]:
    """By the name of a factor, which level each row of X (n, p) has: (n, k) booleans."""
    plain = {term.name: level_shares(term, X[:, at]) > 0 for term, at in factors(terms)}
    return {name: read() for name, read in levels.items() if name not in plain} | plain


def absent_from_rows(
    terms: Sequence[Term] | None,
    arrays: Mapping[str, Array],
    drop_missing: bool,
    levels: Levels | None = None,
) -> Absent:
    """The levels that no row kept has. `arrays` are X, y and any weights and ``exclude``.

    Factors that have no dummies of their own come as `Columns.levels`.
    """
    if not (any(factors(terms)) or levels):
        return {}
    X = arrays["X"].reshape(arrays["X"].shape[-2:])  # A table is one design, whatever its axes.
    if (kept := _kept_rows(X, arrays, drop_missing)) is None:
        return {}
    kept = cast(kept, kept, "float32")
    marks = level_marks(terms, X, levels or {})
    return {name: kept @ cast(x, kept, "float32") == 0 for name, x in marks.items()}


def _kept_rows(X: np.ndarray, arrays: Mapping[str, Array], drop_missing: bool) -> Array | None:
    """Which rows each problem keeps, (..., n); None if they are those that gave the levels."""
    names = ("weights", "frequencies", *(("y", "exclude") if drop_missing else ()))
    given = {name: arrays[name] for name in names if name in arrays}
    if all(is_concrete(x) and x.ndim == 1 for x in given.values()):
        return None
    like = next((x for x in given.values() if not is_concrete(x)), np.empty(0))
    given = {name: to_numpy(x) if is_concrete(x) else x for name, x in given.items()}
    tests = [given[name] > 0 for name in ("weights", "frequencies") if name in given]
    if drop_missing:
        gaps = np.isnan(X)
        tests.append(given["y"] == given["y"])
        if "exclude" in given:
            in_play = cast(~given["exclude"], like, "float32")
            tests.append(in_play @ cast(gaps.T, like, "float32") == 0)
        else:
            tests.append(~gaps.any(axis=1))
    kept = cast(tests[0], like, "bool")
    for test in tests[1:]:
        kept = kept & cast(test, like, "bool")
    return kept


def absent_from_means(terms: Sequence[Term] | None, mean: Array) -> Absent:
    """The levels that have no share in the means (..., p) of the design's columns."""
    absent = {}
    for term, at in factors(terms):
        least = np.zeros(len(term.levels or ()))
        if not term.full:  # The baseline's share comes of a subtraction.
            least[0] = 8 * float(np.finfo(f"float{namespace(mean).finfo(mean.dtype).bits}").eps)
        absent[term.name] = level_shares(term, mean[..., at]) <= cast(least, mean, "float32")
    return absent


def for_result(absent: Absent, status: Array) -> Absent | None:
    """`absent` as a result keeps it: beside its `status`, and only where a level may be lacking."""
    xp = namespace(status)
    kept = {}
    for name, x in absent.items():
        if is_concrete(x) and not (x := to_numpy(x)).any():
            continue
        kept[name] = xp.broadcast_to(cast(x, status, "bool"), (*status.shape, x.shape[-1]))
    return kept or None
