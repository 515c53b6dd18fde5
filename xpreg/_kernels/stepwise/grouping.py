"""How the columns fall into groups, and which groups contain which."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, asarray_like, namespace
from ..problem.rule import Rule


class Band(NamedTuple):
    """L groups of like size, which are tried together. The largest has w columns."""

    which: Array  # (L,)
    columns: Array  # (L, w): each one's columns, and then its first again
    live: Array  # (L, w): False for those repeats


class Grouping(NamedTuple):
    """G groups, numbered in the order of their first columns."""

    label: np.ndarray  # (p,): each column's group
    first: np.ndarray  # (G,): each group's first column
    bands: list[Band]
    place: np.ndarray  # (G,): where each group is, with the bands end to end

    @property
    def widest(self) -> int:
        return self.bands[-1].columns.shape[1]


@lru_cache(maxsize=64)
def grouping(groups: tuple[int, ...]) -> Grouping:
    """Sort the groups into bands of 1, up to 4, up to 16, ... columns."""
    first, label, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    order, starts = np.argsort(label, kind="stable"), np.cumsum(sizes) - sizes

    def band(which: np.ndarray) -> Band:
        turn = np.arange(sizes[which].max())
        live = turn < sizes[which, None]
        return Band(which, order[starts[which, None] + turn * live], live)

    level = np.ceil(np.log2(sizes) / 2)
    members = [np.flatnonzero(level == x) for x in np.unique(level)]
    return Grouping(label, first, list(map(band, members)), np.argsort(np.concatenate(members)))


class Hierarchy:
    """A rule's hierarchy, if it has one, for masks of groups (B, G) that are beside `like`."""

    def __init__(self, rule: Rule, like: Array) -> None:
        self._xp, self._contains = namespace(like), None
        if rule.hierarchy:
            label, first = grouping(rule.groups)[:2]
            contains = np.zeros((len(first), len(first)), bool)
            contains[tuple(label[np.transpose(rule.hierarchy)])] = True
            self._contains = self._xp.astype(asarray_like(contains, like), like.dtype)

    def containing(self, groups: Array) -> Array:
        """The groups that contain any of these `groups`."""
        if self._contains is None:
            return self._xp.zeros_like(groups)
        return self._xp.astype(groups, self._contains.dtype) @ self._contains.mT > 0

    def contained_in(self, groups: Array) -> Array:
        """The groups that any of these `groups` contains."""
        if self._contains is None:
            return self._xp.zeros_like(groups)
        return self._xp.astype(groups, self._contains.dtype) @ self._contains > 0

    def holds(self, inside: Array) -> Array:
        """The groups that may not move, while those `inside` are in the model."""
        if self._contains is None:
            return self._xp.zeros_like(inside)
        return self._xp.where(inside, self.contained_in(inside), self.containing(~inside))
