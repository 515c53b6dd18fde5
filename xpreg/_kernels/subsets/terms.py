"""The terms that subsets are made of: single columns, or groups of them."""

from collections import Counter
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..problem.rule import Rule


class Terms(NamedTuple):
    """Each term is known by its first column."""

    term: np.ndarray  # (p,): each column's
    free: tuple[int, ...]  # Those that some problem may take or leave.
    # (pairs, 2): a term, and one that it contains. A term has all its turns as the second of a pair
    # before it has one as the first.
    pairs: np.ndarray

    def columns(self, term: int) -> list[int]:
        return np.flatnonzero(self.term == term).tolist()


@lru_cache(maxsize=64)
def terms_of(rule: Rule) -> Terms:
    term = np.arange(rule.p) if rule.groups is None else np.array(rule.groups)
    free = tuple(np.unique(term).tolist()) if rule.free is None else rule.free
    parts = Counter(outer for outer, _ in rule.hierarchy or ())  # The parts of parts count too.
    pairs = sorted(rule.hierarchy or (), key=lambda pair: -parts[pair[0]])
    return Terms(term, free, np.array(pairs, np.int64).reshape(-1, 2))
