"""The rule's formulas, alike for numbers, for arrays, and for the compiled kernel's vectors."""

from math import inf
from typing import Any


def worthwhile(
    rule: Any, gain: Any, loss: Any, model: Any, limits: Any, maximum: Any
) -> tuple[Any, Any]:
    """Whether the best add is to be made, and whether the best drop is; never both.

    The `model` is the RSS, the residual df, the size, and whether the last move was an add. The
    `limits` are the entries of `Thresholds` for entry and for removal.
    """
    tol, (rss, df, size, just_added), (enter, remove) = rule.tol, model, limits
    rss_now, rss_added = maximum(rss, tol.floor), maximum(rss - gain, tol.floor)
    to_enter, to_remove = enter * (1 + tol.tie) * rss_added, remove * (1 - tol.tie) * rss_now
    if rule.greedy:  # The better move leaves the lower exp(criterion / n).
        add, drop = gain > to_enter, loss < to_remove
        drop_first = rss_added * (1 + enter) >= maximum(rss + loss, tol.floor) / (1 + remove)
    else:
        add, drop, drop_first = gain * (df - 1) > to_enter, loss * df < to_remove, just_added
    room = (df >= 2) & (size < rule.max_features)
    add = add & room & (rss > tol.floor) & (gain > tol.noise) & rule.forward
    drop = (drop & rule.backward) | ((size > rule.max_features) & (loss < inf))
    add = add ^ (add & drop & drop_first)  # `~` would make -2 of Python's True.
    return add, drop ^ (drop & add)


def tie_with(rule: Any, best: Any) -> Any:
    """The least fall in RSS that counts as equal to `best`."""
    return best - (abs(best) * rule.tol.tie + rule.tol.noise)


def explains_too_much(rule: Any, diagonal: Any, response: Any, rss: Any) -> Any:
    """Whether a column outside the model would take the RSS below zero."""
    slack = rule.tol.indefinite
    return (response * response > (diagonal + slack) * (rss + slack)) & rule.checked


def is_perfect(rule: Any, rss: Any, squared_coefficients: Any) -> Any:
    return rule.tol.floor * (1 + squared_coefficients * 0.125) >= rss
