"""The rule's formulas, compiled. They hold alike for numbers and for SIMD vectors of them."""

from types import FunctionType
from typing import Any

from ..problem import formulas
from .compiling import part


def _calling(formula: Any, **compiled: Any) -> Any:
    """A copy of `formula` that calls the `compiled` forms of other formulas."""
    return FunctionType(formula.__code__, formula.__globals__ | compiled)


worthwhile = part(formulas.worthwhile)
tie_with = part(formulas.tie_with)
f_ratio = part(formulas.f_ratio)
explains_too_much = part(formulas.explains_too_much)
is_inconsistent = part(_calling(formulas.is_inconsistent, explains_too_much=explains_too_much))
is_perfect = part(formulas.is_perfect)
is_unresolved = part(formulas.is_unresolved)
stands_clear = part(formulas.stands_clear)
hidden_gain = part(formulas.hidden_gain)
