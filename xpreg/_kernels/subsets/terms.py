"""The terms that subsets are made of: single columns, or groups of them."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, asarray_like, move, namespace
from ..problem.problems import Problems
from ..problem.rule import Rule


class Terms(NamedTuple):
    """Each term is known by its first column."""

    term: np.ndarray  # (p,): each column's
    free: tuple[int, ...]  # Those that some problem may take or leave.
    # (pairs, 2): a term, and one that it contains, directly or not. Each term has its turn as the
    # second of a pair before it has one as the first.
    pairs: np.ndarray

    def columns(self, term: int) -> list[int]:
        return np.flatnonzero(self.term == term).tolist()


@lru_cache(maxsize=64)
def terms_of(rule: Rule) -> Terms:
    term = np.arange(rule.p) if rule.groups is None else np.array(rule.groups)
    free = tuple(np.unique(term).tolist()) if rule.free is None else rule.free
    return Terms(term, free, _all_pairs(rule.hierarchy or ()))


def _all_pairs(given: tuple[tuple[int, int], ...]) -> np.ndarray:
    contained: dict[int, set[int]] = {}
    for outer, inner in given:
        contained.setdefault(outer, set()).add(inner)
    for middle, below in contained.items():  # Warshall's closure.
        for inners in contained.values():
            if middle in inners:
                inners |= below
    outers = sorted(contained, key=lambda outer: -len(contained[outer]))
    pairs = [(outer, inner) for outer in outers for inner in sorted(contained[outer] - {outer})]
    return np.array(pairs, np.int64).reshape(-1, 2)


def with_contained_forced(force: Array | None, exclude: Array | None, rule: Rule) -> Array:
    """`force` (..., p), and the terms that a forced one contains, unless they are excluded."""
    if force is None or not rule.hierarchy:
        return force
    needed = _related(force, rule, 0)
    return force | (needed if exclude is None else needed & ~move(exclude, force))


def under_hierarchy(problems: Problems, rule: Rule) -> Problems:
    return problems._replace(force=with_contained_forced(problems.force, problems.exclude, rule))


def optional(problems: Problems, rule: Rule) -> Array | None:
    """The columns (B, p) whose terms may or may not be in a subset; None if all are such."""
    closed = problems.exclude
    if closed is not None and rule.hierarchy:
        closed = closed | _related(closed, rule, 1)
    if problems.force is not None:
        closed = problems.force if closed is None else closed | problems.force
    return None if closed is None else ~closed


def _related(mask: Array, rule: Rule, side: int) -> Array:
    """The columns whose term shares a pair with one in `mask`, which is on that `side` of it."""
    xp, (term, _, pairs) = namespace(mask), terms_of(rule)
    marked = xp.take(mask, asarray_like(pairs[:, side], mask), axis=-1)
    partner = asarray_like(pairs[:, 1 - side, None] == term, mask)
    return xp.any(marked[..., None] & partner, axis=-2)
