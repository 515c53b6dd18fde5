"""One small problem on NumPy, searched in less time than it takes to plan a batch."""

import numpy as np

from ..._arrays import quiet
from ..._kernels.catalogue import KERNELS
from ..._kernels.problem.inputs import INPUTS, Arrays, dtype_of
from ..._kernels.problem.problems import Outcome
from ..._kernels.problem.rule import Rule
from ..._kernels.problem.thresholds import thresholds
from ..._kernels.stepwise import lone
from ..._kernels.sums.moments import summing_type
from ..._kernels.sums.prepare import prepare
from ..._tuning import SMALL_CELLS, SMALL_COLUMNS, SMALL_STEPS
from ..request import Request
from ..selector import needs

_PLAIN = {"X", "y", "enter", "remove"}


def select(arrays: Arrays, rule: Rule, request: Request) -> Outcome | None:
    """The outcome; or None, if this is a batch, or a problem that is large or unusual."""
    if not (_may_take(arrays, rule, request) and _is_small(arrays, rule)):
        return None
    with quiet():
        plain = arrays.keys() <= _PLAIN and rule.intercept and not rule.drop_missing
        if plain and summing_type(rule.dtype, arrays["X"]) == rule.dtype:
            return lone.search_one(_from_plain_rows(arrays, rule), rule)
        grid = {
            name: x.astype(dtype_of(name, rule.dtype), copy=False)[None, None]
            for name, x in arrays.items()
        }
        problems, dropped = prepare(grid, (1, 1), rule)
        outcome = lone.search_one(lone.from_batch(problems, 0), rule)
    return outcome._replace(dropped=dropped[0]) if outcome and rule.drop_missing else outcome


def _may_take(arrays: Arrays, rule: Rule, request: Request) -> bool:
    kernel = KERNELS["lone"]
    return (
        request.backend in (None, "numpy", "auto")
        and request.kernel != "compiled"
        and request.by_name in (None, kernel.name)
        and not request.progress
        and rule.search == kernel.search
        and needs(arrays, rule) <= kernel.supports
    )


def _is_small(arrays: Arrays, rule: Rule) -> bool:
    return (rule.p <= SMALL_COLUMNS and rule.max_steps <= SMALL_STEPS) and all(
        x.ndim == len(INPUTS[name].axes) and 0 < x.size <= SMALL_CELLS for name, x in arrays.items()
    )


def _from_plain_rows(arrays: Arrays, rule: Rule) -> lone.Problem | None:
    X = arrays["X"]
    n, enter, remove = (
        x if x is None else np.array(x, rule.dtype, ndmin=1)
        for x in (len(X), arrays.get("enter"), arrays.get("remove"))
    )
    return lone.from_rows(X, arrays["y"], thresholds(n, enter, remove, 1, rule), rule)
