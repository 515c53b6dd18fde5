"""The formulas for groups, and the tail of F, compiled."""

from math import exp, inf, log, log1p
from typing import Any

from ...numba.compiling import part
from ...problem import f_tail
from .. import group_formulas

inflation_bound = part(group_formulas.inflation_bound)
net_loss = part(group_formulas.net_loss)
keeps_the_fit = part(group_formulas.keeps_the_fit)
might_matter = part(group_formulas.might_matter)
past_a_tie = part(group_formulas.past_a_tie)
decide = part(group_formulas.decide)

_is_slow, _leading, _log_front = map(part, (f_tail.is_slow, f_tail.leading, f_tail.log_front))
_numerator, _denominator = part(f_tail.numerator), part(f_tail.denominator)
_series, _shift = part(f_tail.stirling_series), part(f_tail.stirling_shift)


@part
def either(condition: bool, a: float, b: float) -> float:
    """``where``, for numbers."""
    return a if condition else b


@part
def _stirling(z: float, log: Any) -> float:
    return _series(z + 10) + _shift(z, log) if z < 10 else _series(z)


@part
def log_f_tail(f: float, rank: float, df: float) -> float:
    """The log of the tail of F(`rank`, `df`) at `f`."""
    a, b, odds = df / 2, rank / 2, rank * f / df
    if not 0 < odds < inf:
        return -odds
    x, y = 1 / (1 + odds), 1 / (1 + 1 / odds)
    front, slow = _log_front(a, b, odds, log, log1p, _stirling), _is_slow(a, b, y)
    if slow:
        a, b, x, y = b, a, y, x
    # Steed's method: the fraction is the sum of the differences between its convergents.
    fraction, ratio, term = _leading(a, b, x, y), 0.0, -1.0
    for m in range(1, 100 * f_tail.DEPTH):
        above, before = _numerator(m, a, b, x), ratio
        ratio = 1 / (_denominator(m, a, b, x, y) + above * before)
        term *= -above * ratio * (before if m > 1 else 1.0)
        fraction += term
        if not abs(term) > 1e-14 * fraction:
            break
    log_part = front - log(fraction)
    return log1p(-exp(log_part)) if slow else log_part
