"""The rule's formulas for groups, alike for arrays and for the compiled kernel's numbers."""

from typing import Any

from ..._status import COLLINEAR

SAFETY = 0.99
"""A bound shows that a limit is kept only if it is within this share of it, clear of rounding."""


def inflation_bound(inflation: Any, own: Any, explained: Any, maximum: Any) -> Any:
    """The most that any variance inflation factor can be, once a group has entered.

    `inflation` is the model's largest, `own` is at least the sum of those of the group's columns,
    and `explained` is the sum of the variances that the model takes from them.
    """
    return maximum(inflation * (1 + own * explained), own)


def net_loss(rise: Any, fall: Any, eps: float, where: Any) -> Any:
    """What a drop loses, if the RSS rose as columns left, and fell as others took their places."""
    return where(rise - fall > 32 * eps * fall, rise - fall, 0.0)


def keeps_the_fit(rule: Any, loss: Any, rise: Any, mse: Any) -> Any:
    """Whether a drop that keeps the rank does. After a refusal for inflation alone, it may not."""
    return loss <= rule.tol.tie**0.5 * (rise + abs(mse)) + rule.tol.noise


def might_matter(rule: Any, gain: Any, rss: Any, df: Any) -> Any:
    """Whether a barred column that could `gain` so much calls for `Rule.on_refusal`."""
    # A second search costs only time, so any doubt will do. A remark needs an F that AIC takes.
    least_f = 2.0 if rule.on_refusal == COLLINEAR else 0.0
    return (df >= 2) & (rss > rule.tol.floor) & (gain * df > least_f * rss)


def past_a_tie(rule: Any, change: Any, sign: Any, where: Any) -> Any:
    """The `change` in RSS to judge an add by, where `sign` is 1, or a drop, where it is -1.

    A tie with the threshold moves nothing, and changes within rounding of zero are equal.
    """
    change = change / (1 + sign * rule.tol.tie)
    return where(change > rule.tol.noise, change, 0.0)


def decide(rule: Any, best: Any, worst: Any, limits: Any, model: Any) -> tuple[Any, Any]:
    """Whether the best add is good enough, and whether the best drop is to be made instead.

    `best` and `worst` say whether there is such a move, and what its group's merit is. The `limits`
    are the merits to enter and to stay. `model` is the size, and whether the last move was an add.
    """
    (can_add, most), (can_drop, least), (enter, stay) = best, worst, limits
    size, just_added = model
    add = can_add & (most >= enter) & rule.forward
    drop = can_drop & (((least < stay) & rule.backward) | (size > rule.max_features))
    drop_first = -least >= most if rule.greedy else just_added
    return add, (drop & drop_first) | (drop ^ (drop & add))
