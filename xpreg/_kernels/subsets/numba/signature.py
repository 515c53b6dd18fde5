"""The Numba types of the kernel's arguments: one signature serves every input."""

from typing import Any

import numba
from numba import types

from ...numba.compiling import array
from ...problem.rule import Tolerances
from ...stepwise.numba.records import field_layout
from .records import ANSWER, NODE, PROBLEM, Batch, Found, Scratch, Settings


def signature(dtype: str) -> tuple[Any, ...]:
    layouts = (field_layout(name, dtype) for name in Batch._fields)
    batch = types.NamedTuple([array(kind, axes, "A", True) for axes, kind in layouts], Batch)
    tolerances = types.NamedUniTuple(types.float64, len(Tolerances._fields), Tolerances)
    kinds = {int: types.int64, float: types.float64, bool: types.boolean, Tolerances: tolerances}
    settings = types.NamedTuple([kinds[t] for t in Settings.__annotations__.values()], Settings)
    found = Found(
        array("bool", 3),
        array("bool", 3),
        array("int32", 2),
        array("float64", 2),
        array("int64", 1),
    )
    records = (types.NamedTuple(list(x), type(x)) for x in (found, _scratch()))
    return batch, settings, *records, types.intp, types.intp, array("uint8", 1)


def _scratch() -> Scratch:
    indices, vector, matrix = array("int64", 1), array("float64", 1), array("float64", 2)
    problem, nodes, answers = (numba.from_dtype(x)[::1] for x in (PROBLEM, NODE, ANSWER))
    return Scratch(
        **dict.fromkeys(["term", "by_term", "column", "place", "entered"], indices),
        **dict.fromkeys(["scale", "keys", "limit", "reach"], vector),
        **dict.fromkeys(["bounds", "factor", "inverse", "vectors", "weights"], matrix),
        **dict.fromkeys(["pairs", "lists"], array("int64", 2)),
        member=array("bool", 1),
        tables=array("float64", 3),
        problem=problem,
        nodes=nodes,
        answers=answers,
    )
