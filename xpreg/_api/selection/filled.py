"""``missing="mean"`` for many responses that lack different rows, and so fill X differently."""

import math

import numpy as np

from ..._backends.blocks.workers import progress_bar
from ..._backends.dispatch import check_result_fits
from ..._backends.request import Request, Run
from ..._kernels.problem.inputs import Arrays, batch_of
from ..._kernels.problem.problems import Outcome
from ..._kernels.problem.rule import Rule
from ..._tuning import FILLED_CELLS
from ..arguments.columns import Columns
from ..arguments.inputs import Rows
from ..tables import filling
from . import sizes


def select(arrays: Arrays, like: np.ndarray, rule: Rule, request: Request) -> Run:
    """`sizes.select` on NumPy's rows, whose gaps are filled for a few problems at a time."""
    batch = np.broadcast_shapes(*(batch_of(name, x) for name, x in arrays.items()))
    batch = batch[:-1] if rule.each_size else batch
    count, (n, p) = math.prod(batch), arrays["X"].shape[-2:]
    check_result_fits(count, rule)
    step, parts = max(1, FILLED_CELLS // (n * p)), []
    with progress_bar(count, request.progress) as advance:
        request = request._replace(progress=False, calls=math.ceil(count / step))
        for start in range(0, count, step):
            at = np.unravel_index(np.arange(start, min(start + step, count)), batch)
            run = sizes.select(_filled(arrays, batch, at, rule), like, rule, request)
            # What "auto" chose first, it keeps, so that the result can say what ran.
            request = request.settled(run.kernel)._replace(backend=run.backend)
            parts.append(run.outcome)
            advance(len(at[0]))
    return run._replace(outcome=Outcome(*(_joined(x, batch) for x in zip(*parts, strict=True))))


def _filled(
    arrays: Arrays, batch: tuple[int, ...], at: tuple[np.ndarray, ...], rule: Rule
) -> Arrays:
    """The arrays of the problems `at`, along one batch axis."""
    some = {}
    for name, x in arrays.items():
        outer = len(batch_of(name, x)) - rule.each_size
        if name == "X" and math.prod(x.shape[:outer]) == 1:
            some[name] = x.reshape(x.shape[outer:])
        else:
            some[name] = np.broadcast_to(x, batch + x.shape[outer:])[at]
    rows = Rows(*map(some.get, Rows._fields))
    return some | {"X": filling.with_means(rows, Columns(rule.p, fills=True)).X}


def _joined(parts: tuple[np.ndarray | None, ...], batch: tuple[int, ...]) -> np.ndarray | None:
    """One field of the outcome. Paths may differ in the room that they were given."""
    found = [x for x in parts if x is not None]
    if not found:
        return None
    shape = (math.prod(batch), *max(x.shape[1:] for x in found))
    out, start = np.full(shape, np.nan if found[0].dtype.kind == "f" else 0, found[0].dtype), 0
    for x in found:
        out[(slice(start, start := start + len(x)), *map(slice, x.shape[1:]))] = x
    return out.reshape(batch + shape[1:])


def without_gaps(arrays: Arrays) -> Arrays:
    """The arrays for notes and errors, which must not blame a gap that was filled."""
    return arrays | {"X": np.broadcast_to(0.0, arrays["X"].shape)}
