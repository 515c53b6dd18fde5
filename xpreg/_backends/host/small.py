"""One small problem on NumPy, searched in less time than it takes to plan a batch."""

import numpy as np

from ..._arrays import quiet
from ..._kernels.problem.problems import Outcome
from ..._kernels.problem.rule import Rule
from ..._kernels.problem.thresholds import thresholds
from ..._kernels.stepwise import lone
from ..._kernels.sums.prepare import CORE, EXACT, prepare
from ..blocks.layout import Arrays
from .run import Request

# Up to these sizes, the compiled kernel would gain nothing.
_COLUMNS, _CELLS, _STEPS = 32, 2**15, 1024

_PLAIN = {"X", "y", "enter", "remove"}


def select(arrays: Arrays, rule: Rule, request: Request) -> Outcome | None:
    """The outcome; or None, if this is a batch, or a problem that is large or unusual."""
    if request.backend not in (None, "numpy", "auto") or request.kernel == "compiled":
        return None
    if request.progress or rule.groups is not None or rule.p > _COLUMNS or rule.max_steps > _STEPS:
        return None
    if not all(x.ndim == CORE[name] and 0 < x.size <= _CELLS for name, x in arrays.items()):
        return None
    with quiet():
        if arrays.keys() <= _PLAIN and rule.intercept and not rule.drop_missing:
            return lone.solve(_from_plain_rows(arrays, rule), rule)
        grid = {
            name: x.astype(EXACT.get(name, rule.dtype), copy=False)[None, None]
            for name, x in arrays.items()
        }
        problems, dropped = prepare(grid, (1, 1), rule)
        outcome = lone.solve(lone.from_batch(problems, 0), rule)
    return outcome._replace(dropped=dropped[0]) if outcome and rule.drop_missing else outcome


def _from_plain_rows(arrays: Arrays, rule: Rule) -> lone.Problem | None:
    X = arrays["X"]
    n, enter, remove = (
        x if x is None else np.array(x, rule.dtype, ndmin=1)
        for x in (len(X), arrays.get("enter"), arrays.get("remove"))
    )
    return lone.from_rows(X, arrays["y"], thresholds(n, enter, remove, 1, rule), rule)
