"""The arguments of the compiled kernel. An array that does not apply is empty.

Within one problem, variables go by their *place*: the response is at 0, then come the free columns
term by term, and then the forced ones. An excluded column has no place.
"""

from typing import NamedTuple

import numpy as np

from ...._arrays import Array
from ...problem.rule import Tolerances

CRITERIA = ("aic", "aicc", "bic")


class Batch(NamedTuple):
    """Those fields of `Problems` that the choice of a subset depends on."""

    matrix: Array
    design: Array
    xx: Array
    xy: Array
    yx: Array
    yy: Array
    x_mean: Array
    y_mean: Array
    n: Array
    weight: Array
    divisor: Array
    status: Array
    force: Array
    exclude: Array


class Settings(NamedTuple):
    """The numbers in a `Rule`, and the share of each tree that is to be searched."""

    p: int
    max_features: int
    criterion: int  # Its index in `CRITERIA`; or -1, where sizes are given.
    least_size: int  # The first and the last size that has an answer of its own.
    most_size: int
    intercept: int
    untrusted_matrix: bool
    grouped: bool
    aliased: float  # The `aliased_pivot`.
    margin: float  # How far the tree's RSS of a subset may be from its model's.
    tol: Tolerances
    nodes: int  # The budget for each problem.
    part: int = 0
    parts: int = 1


class Found(NamedTuple):
    """What the search starts from, and what it finds."""

    seeds: Array  # (B, any, p) bool: subsets to try first, each of whole terms
    chosen: Array  # (B, answers, p) bool
    status: Array  # (B, answers) int32
    barred: Array  # (B, answers): the least score of a barred subset. It starts from this value.
    nodes: Array  # (B,) int64: how many were opened


NODE = np.dtype(
    [
        ("bound", "f8"),  # No subset below it has a lower RSS.
        ("safety", "f8"),  # No variance inflation factor in its model is above the reciprocal.
        ("size", "i8"),
        ("doubtful", "i8"),  # So many of those might be aliased, in the order that defines a model.
        ("start", "i8"),  # Its parent's list holds its own term from here to the parent's `end`.
        ("count", "i8"),  # The length of its own list.
        ("end", "i8"),  # The children that are still to come are those before this in the list.
        ("turns", "i8"),  # How often the way to it passes over the strongest term.
        ("path", "i8"),  # A hash of that way.
        ("simple", "?"),  # Its list holds only single columns, and there is no hierarchy.
        ("perfect", "?"),  # It fits exactly, so its first child wins, unless that is barred.
        ("bounded", "?"),  # Its children's bounds are known.
    ],
    align=True,
)

ANSWER = np.dtype([("score", "f8"), ("tie", "f8"), ("size", "i8"), ("terms", "i8")], align=True)

PROBLEM = np.dtype(
    [
        ("n", "f8"),  # That for which the weights were last computed.
        ("most", "i8"),  # The largest size that has a weight.
        ("free", "i8"),  # The last place of a free column.
        ("last", "i8"),  # The last place of all.
        ("width", "i8"),  # The places up to `free`, in whole vectors.
        ("forced", "i8"),  # The size of the model of the forced columns.
        ("rss", "f8"),  # Its RSS.
        ("index", "i8"),  # In the batch.
        ("met_barred", "?"),  # Whether a subset that was offered has been barred.
    ],
    align=True,
)

EXTRA_ROWS = 2
"""After its p + 1 rows, a level's table has its diagonal, and each column's rank in its list."""


class Scratch(NamedTuple):
    """One thread's memory. All its floats are float64."""

    term: Array  # (p,) int64: `Terms.term`
    by_term: Array  # (p,) int64: the columns in the order in which they enter
    pairs: Array  # (pairs, 2) int64: `Terms.pairs`
    problem: Array  # (1,) PROBLEM
    column: Array  # (p + 1,) int64: at each place
    place: Array  # (p,) int64: of each column
    scale: Array  # (width,): 1 / standard deviation at each place, or 0
    member: Array  # (p,) bool: the free columns of the present subset
    # The tree. Level 0 holds the correlations, and each level below it a Schur complement.
    tables: Array  # (levels, p + 1 + EXTRA_ROWS, width)
    lists: Array  # (levels, p + 1) int64: the places that may still enter, the weakest first
    bounds: Array  # (levels, p + 1): the RSS if the list entered up to and including each
    nodes: Array  # (levels,) NODE
    factor: Array  # (p + 4, width): an elimination's rows, weights, diagonal and response
    keys: Array  # (width,)
    # The model of one subset.
    entered: Array  # (p,) int64: its places
    inverse: Array  # (p, p): row i has the combination that is left of the i-th as it enters
    vectors: Array  # (8, p + 1)
    # The best so far. Sizes run to p + 3 at least, in whole vectors.
    answers: Array  # (answers,) ANSWER
    weights: Array  # (2, sizes): of each size, and their reciprocals
    limit: Array  # (sizes,): the RSS below which a subset of each size is of interest
    reach: Array  # (sizes,): the greatest `limit` from each size on
