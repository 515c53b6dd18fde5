"""Whether to form a design's Gram matrix, or only the rows of it that the searches ask for."""

import math
from typing import NamedTuple

import numpy as np

from ..._tuning import (
    ALWAYS_WIDE_COLUMNS,
    ARRAY_STEP_SECONDS,
    BLAS_SECONDS,
    COPY_SECONDS,
    DOWNDATE_SECONDS,
    GRAM_BYTES,
    LOCKSTEP_SECONDS,
    READ_SECONDS,
    WIDE_COLUMNS,
    WIDE_RESPONSES,
)
from ..problem.inputs import Arrays
from ..problem.rule import Rule


class Demand(NamedTuple):
    """What is asked of one design."""

    responses: int
    sweeps: float | None = None  # In each search. None where X cannot be read in place.
    patterns: float = 0  # Of gaps in the responses. Each would need a matrix of its own.


def is_wide(n: int, p: int, demand: Demand) -> bool:
    """Whether rows formed on demand are cheaper than a p x p matrix, in time or in memory."""
    responses, sweeps, patterns = demand
    if sweeps is None:
        few = responses < WIDE_RESPONSES
        return p > max(WIDE_COLUMNS, 2 * n) and (p > ALWAYS_WIDE_COLUMNS or few)
    if p > 2 * n and 8 * p * p > GRAM_BYTES:
        return True
    # Responses often pivot on the same columns, and if not, the Gram matrix is formed after all.
    step = pass_seconds(n, p, max((responses + 7) / 8, patterns)) + ARRAY_STEP_SECONDS
    matrices = gram_seconds(n, p) + patterns * p * p * DOWNDATE_SECONDS
    return (sweeps + 3) * (step + responses * p * LOCKSTEP_SECONDS) < matrices


def likely_patterns(y: np.ndarray) -> float:
    """A guess, from a few of the responses (..., n), at the share that have gaps of their own."""
    count = math.prod(y.shape[:-1])
    some = np.unique(np.linspace(0, count - 1, 9).astype(int))
    gaps = np.isnan(y[..., :4096][np.unravel_index(some, y.shape[:-1])])
    return max(len({x.tobytes() for x in gaps if x.any()}) - 1, 0) / len(some)


def pass_seconds(n: int, p: int, rows: float) -> float:
    """The time to form so many rows of the Gram matrix, in one pass over X."""
    return n * p * (READ_SECONDS + rows * BLAS_SECONDS)


def gram_seconds(n: int, p: int) -> float:
    return n * p * p * BLAS_SECONDS / 2 + (n + p) * p * COPY_SECONDS


def likely_sweeps(arrays: Arrays, rule: Rule, n: int) -> float:
    """A guess at a search's length: a few true columns, and the noise that passes the threshold."""
    if rule.greedy:
        share = _tail(math.log(max(n, 2)) if rule.criterion == "bic" else 2.0)
    else:
        enter = arrays["enter"]
        share = float(np.max(enter)) if rule.criterion == "p" else _tail(float(np.min(enter)))
    given = (arrays[name] for name in ("force", "start") if name in arrays)
    queued = sum(int(np.count_nonzero(x[(0,) * (x.ndim - 1)])) for x in given)
    return 2 * queued + min(3 + rule.p * share, rule.max_features, rule.max_steps)


def _tail(f: float) -> float:
    """The chance that noise passes an F of `f`, given many rows."""
    return math.erfc(math.sqrt(max(f, 0.0) / 2))
