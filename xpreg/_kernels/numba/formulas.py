"""The rule's formulas, compiled. They hold alike for numbers and for SIMD vectors of them."""

from typing import Any

from ..problem import formulas
from .compiling import part

worthwhile = part(formulas.worthwhile)
tie_with = part(formulas.tie_with)
explains_too_much = part(formulas.explains_too_much)
is_perfect = part(formulas.is_perfect)


@part
def f_ratio(rule: Any, diagonal: Any, response: Any, outside: Any, rss: Any, df: Any) -> Any:
    """F to enter where `outside` is 1, and to remove where it is 0, by a single division."""
    square, pivot = response * response, abs(diagonal)
    return square * (df - outside) / max(rss * pivot - outside * square, rule.tol.floor * pivot)
