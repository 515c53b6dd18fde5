"""What makes one subset better than another, alike for arrays and for the compiled kernel.

A subset's *score* is its RSS, on the correlation scale, times a weight that grows with its size.
It is ``exp(criterion / n)`` but for a constant factor, and zero for a perfect fit. Of the subsets
that tie with the least score, the best has the fewest columns, then the fewest terms, and then the
first column in which two differ.

Columns enter a subset's model in a fixed order: the forced ones, and then term by term. One that
is *aliased* with those before it is passed over, and costs nothing. A subset in which a variance
inflation factor passes ``1 / tol`` is *barred*: it cannot win, but is remarked on if it would have.

Without groups, a column is aliased only if nothing but rounding error is left of it. A group must
not be barred for that error, so with groups a pivot up to `aliased_pivot` will do. What such a
column might have gained is then *hidden*, and counts as the gain of a barred subset.
"""

from typing import Any

from ..problem.rule import Rule

DEFAULT_TOL = {"float64": 1e-10, "float32": 1e-4}

LARGEST_LOG_WEIGHT = 60.0
"""It keeps AICc's weights finite in float32. Only a perfect fit can make up for one so large."""


def aliased_pivot(rule: Rule) -> float:
    """The largest pivot of a column that counts as a combination of others."""
    return max(min(rule.tol.collinear, DEFAULT_TOL[rule.dtype]), rule.tol.pivot_noise)


def most_inflation(rule: Any) -> Any:
    """The largest variance inflation factor in a subset that is not barred."""
    return 1 / max(rule.tol.collinear, 2 * rule.tol.pivot_noise)


def relative_tie(rule: Any) -> Any:
    """Scores that are this close tie. It is far below what a column costs, even in float32."""
    return min(rule.tol.tie, 1e-6)


def rounding_of_rss(rule: Any, squared_coefficients: Any) -> Any:
    """What a sweep's rounding may add to an RSS, and so also counts for a tie."""
    return rule.tol.floor / 8 * (1 + squared_coefficients / 4)


def held_pivot(rule: Any, pivot: Any, maximum: Any) -> Any:
    """A pivot, raised to what rounding could leave. To sweep on it gives no spurious gain."""
    return maximum(abs(pivot), rule.tol.pivot_noise)


def usual_node_limit(terms: int) -> int:
    """The default `max_steps`. Past 50 terms it falls, as a node's cost grows."""
    return max(2 * 10**12 // max(terms, 50) ** 3, 100)
