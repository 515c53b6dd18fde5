"""What makes one subset better than another, alike for arrays and for the compiled kernel.

A subset's *score* is its RSS, on the correlation scale, times a weight that grows with its size.
It is ``exp(criterion / n)`` but for a constant factor, and zero for a perfect fit. Of the subsets
that tie with the least score, the best has the fewest columns, then the fewest terms, and then the
first column in which two differ.

Columns enter a subset's model in a fixed order: the forced ones, and then term by term. One that
is *aliased* with those before it is passed over, and costs nothing. A subset in which a variance
inflation factor passes ``1 / tol`` is *barred*: it cannot win, but is remarked on if it would have.
"""

from typing import Any

from ..problem.rule import Rule

DEFAULT_TOL = {"float64": 1e-10, "float32": 1e-4}

LARGEST_LOG_WEIGHT = 60.0
"""It keeps AICc's weights finite in float32. Only a perfect fit can make up for one so large."""


def aliased_pivot(rule: Rule) -> float:
    """The largest pivot of a column that counts as a combination of others."""
    return max(min(rule.tol.collinear, DEFAULT_TOL[rule.dtype]), rule.tol.pivot_noise)


def lowest_tie(rule: Any, rss: Any, weight: Any) -> Any:
    """The least score that a subset ties with. Its RSS has a relative and an absolute error."""
    return (rss * (1 - min(rule.tol.tie, 1e-6)) - rule.tol.floor / 8) * weight


def aliased_gain(rule: Any, pivot: Any, response: Any, maximum: Any) -> Any:
    """About how far the RSS would fall, if an aliased column that `stands_clear` could enter."""
    return response * response / maximum(abs(pivot), rule.tol.pivot_noise)


def usual_node_limit(terms: int) -> int:
    """The default `max_steps`. Past 50 terms it falls, as a node's cost grows."""
    return max(2 * 10**12 // max(terms, 50) ** 3, 100)
