"""The arguments of the fused search: NumPy records with the layout of the structs in search.cu."""

from functools import cache
from typing import Any

import numpy as np

from ...._arrays import Array
from ...cuda import by_value, struct
from ...problem.problems import OUTCOME_FIELDS, PROBLEM_FIELDS, Outcome, Problems
from ...problem.rule import Rule, Tolerances

_VIEW = struct(("u8", "data"), ("i8", "row_stride column_stride"))
_INDICES = struct(("u8", "data"), ("i8", "stride"), ("?", "narrow"))
_EXACT = {name: x.dtype for name, x in (PROBLEM_FIELDS | OUTCOME_FIELDS).items() if x.dtype}

WORKSPACE = struct(("u8", "scratch ledger"), ("i4", "resident turn"), ("u4", "ticks"))


@cache
def structs(real: str) -> dict[str, np.dtype]:
    """The type of each argument, in order, by the name of its struct."""
    return {
        "Problems": struct(
            (_VIEW, "matrix enter remove xx xy yx yy x_mean y_mean n weight divisor"),
            (_INDICES, "offset design"),
            (_VIEW, "status force start exclude"),
            ("i8", "order"),
            ("i4", "count stride"),
        ),
        "Rule": struct(
            ("i4", "p max_features max_size max_steps capacity on_refusal on_tiny_rss"),
            ("?", "forward backward greedy intercept untrusted_matrix lenient trace"),
        ),
        "Tolerances": struct((real, " ".join(Tolerances._fields))),
        "Outcome": struct(
            (_VIEW, "coef stderr f_ratio intercept intercept_stderr rss r2 df path_f path_rss"),
            (_VIEW, "n_steps status path_move selected"),
        ),
        "Workspace": WORKSPACE,
    }


def pack(problems: Problems, rule: Rule, out: Outcome) -> tuple[np.ndarray, ...]:
    """All the arguments but the workspace. They hold bare device addresses."""
    matrix, kinds = problems.source.matrix, structs(rule.dtype)
    sizes = {"matrix": matrix, "count": problems.yy.shape[0], "order": matrix.shape[1]}
    values = {
        "Problems": problems._asdict() | problems.thresholds._asdict() | sizes,
        "Rule": {name: getattr(rule, name) for name in kinds["Rule"].names or ()},
        "Tolerances": rule.tol._asdict(),
        "Outcome": out._asdict(),
    }

    def member(name: str, kind: np.dtype, x: Any) -> Any:
        if kind == _VIEW:
            return _view(name, x, _EXACT.get(name, rule.dtype))
        if kind == _INDICES:  # JAX has no int64 unless it has float64.
            narrow = x.dtype == "int32"
            return (*_view(name, x, "int32" if narrow else "int64")[:2], narrow)
        return x

    def record(kind: np.dtype, given: dict[str, Any]) -> np.ndarray:
        return by_value(kind, {x: member(x, kind[x], given[x]) for x in kind.names or ()})

    return tuple(record(kinds[name], given) for name, given in values.items())


def _view(name: str, x: Array | None, dtype: str) -> tuple[int, int, int]:
    if x is None:
        return 0, 0, 0
    if x.dtype != dtype:  # The kernel would read it as noise.
        raise TypeError(f"the fused kernel takes {name} as {dtype}, not as {x.dtype}")
    row, column = (*x.strides, 0)[:2]
    return x.data.ptr, row // x.itemsize, column // x.itemsize
