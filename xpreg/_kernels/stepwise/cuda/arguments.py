"""The arguments of the fused kernel: NumPy records with the layout of the structs in search.cu."""

from functools import cache
from typing import Any

import numpy as np

from ...._arrays import Array
from ...problem.problems import OUTCOME_FIELDS, PROBLEM_FIELDS, Outcome, Problems
from ...problem.rule import Rule, Tolerances

_VIEW = np.dtype([("data", "u8"), ("row_stride", "i8"), ("column_stride", "i8")], align=True)
_EXACT = {name: x.dtype for name, x in (PROBLEM_FIELDS | OUTCOME_FIELDS).items() if x.dtype}
_EXACT["offset"] = "int64"


@cache
def structs(real: str) -> dict[str, np.dtype]:
    """The type of each argument, in order, by the name of its struct."""

    def record(*runs: tuple[Any, str]) -> np.dtype:
        return np.dtype(
            [(name, kind) for kind, names in runs for name in names.split()], align=True
        )

    return {
        "Problems": record(
            (_VIEW, "matrix enter remove xx xy yx yy x_mean y_mean n weight divisor"),
            (_VIEW, "offset design status force start exclude"),
            ("i8", "count order stride"),
        ),
        "Rule": record(
            ("i4", "p max_features max_size max_steps capacity on_refusal on_tiny_rss"),
            ("?", "forward backward greedy intercept untrusted_matrix trace"),
        ),
        "Tolerances": record((real, " ".join(Tolerances._fields))),
        "Outcome": record(
            (_VIEW, "coef stderr f_ratio intercept intercept_stderr rss r2 df path_f path_rss"),
            (_VIEW, "n_steps status path_move selected"),
        ),
        "Workspace": record(("u8", "scratch"), ("i4", "resident")),
    }


def pack(
    problems: Problems, rule: Rule, out: Outcome, scratch: Array, resident: int
) -> tuple[np.ndarray, ...]:
    """Arrays of one record each, which CuPy passes by value. They hold bare device addresses."""
    matrix = problems.source.matrix
    sizes = {"matrix": matrix, "count": problems.yy.shape[0], "order": matrix.shape[1]}
    values = {
        "Problems": problems._asdict() | problems.thresholds._asdict() | sizes,
        "Rule": {name: getattr(rule, name) for name in structs(rule.dtype)["Rule"].names or ()},
        "Tolerances": rule.tol._asdict(),
        "Outcome": out._asdict(),
        "Workspace": {"scratch": scratch.data.ptr, "resident": resident},
    }

    def field(struct: str, name: str, kind: np.dtype) -> Any:
        value = values[struct][name]
        return _view(name, value, _EXACT.get(name, rule.dtype)) if kind == _VIEW else value

    return tuple(
        np.array([tuple(field(struct, name, record[name]) for name in record.names or ())], record)
        for struct, record in structs(rule.dtype).items()
    )


def _view(name: str, x: Array | None, dtype: str) -> tuple[int, int, int]:
    if x is None:
        return 0, 0, 0
    if x.dtype != dtype:  # The kernel would read it as noise.
        raise TypeError(f"the fused kernel takes {name} as {dtype}, not as {x.dtype}")
    row, column = (*x.strides, 0)[:2]
    return x.data.ptr, row // x.itemsize, column // x.itemsize
