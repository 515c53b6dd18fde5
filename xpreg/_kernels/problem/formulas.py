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


def f_ratio(rule: Any, diagonal: Any, response: Any, outside: Any, model: Any, maximum: Any) -> Any:
    """F to enter where `outside` is 1, and to remove where it is 0. `model` is the RSS and df."""
    (rss, df), change = model, response * response / abs(diagonal)
    return change * (df - outside) / maximum(rss - outside * change, rule.tol.floor)


def explains_too_much(rule: Any, diagonal: Any, response: Any, rss: Any) -> Any:
    """Whether a column outside the model would take the RSS of an untrusted matrix below zero."""
    slack = rule.tol.indefinite
    return response * response > (abs(diagonal) + slack) * (abs(rss) + slack)


def is_inconsistent(rule: Any, diagonal: Any, response: Any, rss: Any) -> Any:
    """Whether a column outside the model would make its matrix indefinite."""
    overdraws = (diagonal > rule.tol.collinear) & (response * response > diagonal * rss)
    negative = diagonal < -rule.tol.indefinite
    return overdraws | negative | explains_too_much(rule, diagonal, response, rss)


def is_perfect(rule: Any, rss: Any, squared_coefficients: Any) -> Any:
    """Whether the RSS is within the rounding error of a sweep."""
    return rule.tol.floor * (1 + squared_coefficients * 0.125) >= rss


def is_unresolved(rule: Any, rss: Any, squared_coefficients: Any) -> Any:
    """Whether the RSS is so small that a sweep knows too few of its digits."""
    return rule.tol.resolution * (1 + squared_coefficients) > rss


def stands_clear(rule: Any, diagonal: Any, response: Any) -> Any:
    """Whether more than rounding error is left of a column outside the model.

    Its product with the residuals goes as the root of its pivot, and so shows much less of it.
    """
    return (diagonal > rule.tol.pivot_noise) | (abs(response) > rule.tol.product_noise)


def hidden_gain(rule: Any, diagonal: Any, response: Any, maximum: Any) -> Any:
    """The most that the RSS might fall, if a column that `stands_clear` were not barred."""
    return response * response / maximum(abs(diagonal) - rule.tol.pivot_noise, rule.tol.finest)
