"""Models of a given size, or of each size: a client of the searches.

For each size, one search finds all the models, and a second call only fits them.
"""

from dataclasses import replace

import numpy as np

from ..._arrays import Array, cast, is_concrete, namespace, on_device_of, to_numpy
from ..._backends import dispatch
from ..._backends.request import Request, Run
from ..._kernels.problem.inputs import INPUTS, Arrays
from ..._kernels.problem.problems import Outcome
from ..._kernels.problem.rule import Rule
from ..._kernels.subsets.fitting import staying, unproven, with_remarks
from ..._status import COLLINEAR, FAILED, TOO_FEW_ROWS
from ..arguments.columns import whole_groups

UNREACHABLE = (
    "the search found no model of that size; too many columns are forced, too few can enter "
    "(they are excluded, constant or collinear, there are too few rows, or a path ends in a "
    "perfect fit), or whole groups do not add up to it"
)


def with_size_axis(arrays: Arrays, rule: Rule) -> Arrays:
    """The arrays, with a last batch axis of length 1 if the rule asks for each size."""
    if not rule.each_size:
        return arrays
    return {
        name: x[(..., None, *[slice(None)] * len(INPUTS[name].axes))] for name, x in arrays.items()
    }


def select(arrays: Arrays, like: Array, rule: Rule, request: Request) -> Run:
    """`dispatch.select`, for any rule. The `arrays` come `with_size_axis`."""
    if rule.size is None:
        return dispatch.select(arrays, like, rule, request)
    if rule.each_size:
        run = _each_size(arrays, like, rule, request)
    else:  # A path ends at `max_features`, which is the size.
        plain = rule if rule.search == "subsets" else replace(rule, size=None)
        run = dispatch.select(arrays, like, plain, request)
    with on_device_of(like):
        return run._replace(outcome=_without_other_sizes(run.outcome, rule))


def asked_for(status: Array, rule: Rule) -> Array | None:
    """The size that each problem was to have, (...); or None, if no size was given."""
    if rule.size is None:
        return None
    sizes = np.arange(rule.size + 1) if rule.each_size else np.asarray(rule.size)
    return namespace(status).broadcast_to(cast(sizes, status, "int32"), status.shape)


def _each_size(arrays: Arrays, like: Array, rule: Rule, request: Request) -> Run:
    find = _best_subsets if rule.search == "subsets" else _along_path
    run, models, searched = find(arrays, like, rule, request)
    given = {name: x for name, x in arrays.items() if name not in ("enter", "remove")}
    fixed = replace(staying(rule), criterion="bic")  # It needs no thresholds.
    backend = run.backend if request.backend and run.backend in ("numpy", "jax", "cupy") else None
    request = Request(backend, "portable" if run.kernel == "portable" else "auto", request.threads)
    outcome = dispatch.select(given | {"start": models}, like, fixed, request).outcome

    with on_device_of(like):
        xp = namespace(searched)
        if rule.search == "subsets" and rule.on_tiny_rss:
            searched = xp.where(unproven(outcome, rule), searched | COLLINEAR, searched)
        outcome = outcome._replace(status=with_remarks(outcome.status, searched, rule))
        return run._replace(outcome=_failed(outcome, searched & FAILED))


def _best_subsets(
    arrays: Arrays, like: Array, rule: Rule, request: Request
) -> tuple[Run, Array, Array]:
    """The search, its models (..., sizes, p), and the status of each, (..., sizes)."""
    run = dispatch.select(arrays, like, rule, request)
    with on_device_of(like):
        flat, status = run.outcome.answers, run.outcome.answer_status[..., 0, :]
        models = namespace(flat).reshape(flat, (*status.shape, rule.p))
    return run, models, status


def _along_path(
    arrays: Arrays, like: Array, rule: Rule, request: Request
) -> tuple[Run, Array, Array]:
    """The same from a path. Where that passes over a size, the model has some other size."""
    whole = replace(
        rule,
        size=None,
        each_size=False,
        trace=True,
        max_steps=min(rule.max_steps, 2 * rule.p),
        max_features=rule.max_features if rule.forward else 0,
    )
    run = dispatch.select(arrays, like, whole, request)
    with on_device_of(like):
        out = run.outcome
        sizes = cast(np.arange(rule.n_answers), out.rss, rule.dtype)
        return run, _first_size(out, rule) <= sizes[:, None], out.status


def _first_size(out: Outcome, rule: Rule) -> Array:
    """For each column, the least size at which a path might hold it, (..., p)."""
    xp, move, real = namespace(out.rss), out.path_move, out.rss.dtype
    rank = xp.ones_like(out.path_rss) if out.path_df is None else out.path_df
    rank = xp.where(move > 0 if rule.forward else move < 0, rank, 0.0)
    last = xp.sum(xp.astype(out.selected, real), axis=-1, keepdims=True)
    later = xp.sum(rank, axis=-1, keepdims=True) - xp.cumulative_sum(rank, axis=-1)
    smaller = last - later - rank if rule.forward else last + later  # Of each move's two models.

    first = np.arange(rule.p) if rule.groups is None else np.array(rule.groups)
    code = cast(first + 1 if rule.forward else -1 - first, move, "int32")
    moved = move[..., None] == code
    entry = xp.sum(xp.where(moved, smaller[..., None] + 1, 0.0), axis=-2)
    held = whole_groups(out.selected, rule.groups)
    return xp.where(held if rule.forward else held | xp.any(moved, axis=-2), entry, xp.inf)


def _without_other_sizes(outcome: Outcome, rule: Rule) -> Outcome:
    """Fail each problem whose model has not the size that was asked for."""
    xp, status = namespace(outcome.status), outcome.status
    size = xp.sum(xp.astype(outcome.selected, xp.int32), axis=-1, dtype=xp.int32)
    missed = (size != asked_for(status, rule)) & (status & FAILED == 0)
    if is_concrete(missed) and missed.ndim == 0 and to_numpy(missed):
        raise ValueError(f"size cannot be reached: {UNREACHABLE}")
    return _failed(outcome, xp.astype(missed, xp.int32) * TOO_FEW_ROWS)


def _failed(outcome: Outcome, faults: Array) -> Outcome:
    """The outcome, with these `faults` in the problems that have none yet."""
    xp = namespace(faults)
    new = (faults != 0) & (outcome.status & FAILED == 0)
    if isinstance(new, np.ndarray | np.bool) and not new.any():
        return outcome

    def blank(x: Array) -> Array:
        nothing = xp.nan if x.dtype == outcome.rss.dtype else xp.zeros_like(x)
        return xp.where(new if x.ndim == new.ndim else new[..., None], nothing, x)

    kept = ("n", "dropped", "status")
    fields = {k: blank(x) for k, x in outcome._asdict().items() if x is not None and k not in kept}
    return outcome._replace(status=xp.where(new, faults, outcome.status), **fields)
