"""The Numba types of the kernels' arguments: one signature serves every input."""

from typing import Any

from numba import types

from ...numba.compiling import array
from ...problem.rule import Tolerances
from .records import STATE, Batch, Results, Settings, field_layout


def search_signature(dtype: str) -> tuple[Any, ...]:
    floats = [array(dtype, axes) for axes in (3, 3, 2, 2)]
    return signature(dtype, [*floats, array("int64", 2), array(STATE, 1)])


def across_signature(dtype: str) -> tuple[Any, ...]:
    return signature(dtype, [array(dtype, 2)] * 4)


def signature(dtype: str, scratch: list[Any]) -> tuple[Any, ...]:
    tolerances = types.NamedUniTuple(types.float64, len(Tolerances._fields), Tolerances)
    kinds = {int: types.int64, bool: types.boolean, Tolerances: tolerances}
    settings = types.NamedTuple([kinds[t] for t in Settings.__annotations__.values()], Settings)
    which = types.intp, types.intp, array("bool", 1), array("uint8", 1)
    return (_record(Batch, dtype, True), settings, _record(Results, dtype, False), *scratch, *which)


def _record(record: Any, real: str, readonly: bool) -> Any:
    layouts = (field_layout(name, real) for name in record._fields)
    return types.NamedTuple([array(dtype, axes, "A", readonly) for axes, dtype in layouts], record)
