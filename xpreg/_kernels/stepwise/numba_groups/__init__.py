"""The compiled CPU search among groups. Numba is imported when it is first bound."""

import threading
from functools import lru_cache

import numpy as np

from ...numba import cache
from ...numba.scratch import aligned, whole_vectors
from ...problem.problems import Outcome, Problems
from ...problem.rule import Rule
from ..grouping import grouping
from ..numba import Search, arguments
from .records import CRITERIA, MOVE, STATE, TERM, VECTORS, Opening, Scratch, Structure


def bind(problems: Problems, rule: Rule, out: Outcome, stop: np.ndarray) -> Search:
    """Search one problem at a time, by the part "groups"."""
    search, own = cache.load("groups", rule.dtype), threading.local()
    records = arguments(problems, rule, out)
    structure = _structure(rule.groups, rule.hierarchy, rule.criterion, rule.dtype)
    ranks = out.f_df, out.path_df if rule.trace else out.f_df[:0]

    def run(which: range) -> None:
        if not vars(own):
            own.scratch = _scratch(structure, rule)
            own.opening = _opening(own.scratch)
        search(*records, *ranks, structure, own.scratch, own.opening, which.start, which.stop, stop)

    return run


@lru_cache(maxsize=16)
def _structure(
    groups: tuple[int, ...], pairs: tuple[tuple[int, int], ...] | None, criterion: str, dtype: str
) -> Structure:
    label, first = grouping(groups)[:2]
    wholes, parts = label[np.array(pairs or (), np.int64).reshape(-1, 2).T]
    members = _lists(label, np.arange(len(label)), len(first))
    sizes = np.diff(members[0]).tolist()
    cells = [m * whole_vectors(m, dtype) if m > 1 else 0 for m in sizes]
    tables = (
        label,
        first,
        *members,
        *_lists(wholes, parts, len(first)),
        *_lists(parts, wholes, len(first)),
        np.cumsum([0, *cells]),
    )
    integers = (np.ascontiguousarray(x, np.int64) for x in tables)
    return Structure._make((*integers, CRITERIA.index(criterion), float(np.finfo(dtype).eps)))


def _lists(owners: np.ndarray, items: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each owner's list starts, and the lists end to end."""
    order = np.argsort(owners, kind="stable")
    return np.searchsorted(owners[order], np.arange(count + 1)), items[order]


def _scratch(structure: Structure, rule: Rule) -> Scratch:
    dtype, width, count = rule.dtype, whole_vectors(rule.p, rule.dtype), len(structure.first)
    widest = grouping(rule.groups).widest
    # A trial moves up to twice its group's columns, and rebuilds one more row to test it.
    sweeps = rule.capacity + 4 * widest + 1
    vectors = aligned((VECTORS, width), dtype)
    triangle = aligned((widest + 3, whole_vectors(widest, dtype)), dtype)
    vectors[:] = triangle[:] = 0
    return Scratch(
        vectors=vectors,
        history=aligned((sweeps, width), dtype),
        weights=np.empty((1, sweeps), dtype),
        rows=aligned((rule.p, width), dtype),
        blocks=aligned((1, int(structure.block_at[-1]) + 1), dtype),
        triangle=triangle,
        integers=np.empty((4, max(sweeps, rule.p)), np.int64),
        terms=np.empty(count, TERM),
        moves=np.empty(count, MOVE),
        tops=np.empty(widest + 1),
        state=np.empty(1, STATE),
    )


def _opening(like: Scratch) -> Opening:
    floats = (np.empty_like(x[0]) for x in (*[like.vectors] * 4, like.blocks))
    integers = np.empty_like(like.integers[0]), np.empty_like(like.terms), np.empty(3, np.int64)
    return Opening._make([*floats, *integers])
