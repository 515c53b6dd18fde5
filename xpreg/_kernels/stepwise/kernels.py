"""The kernels of the stepwise search: what each supports, and what it costs."""

from math import inf

from ... import _tuning as tuning
from ..problem.rule import Rule
from ..problem.work import Kernel, Work
from . import cuda, fixed_groups, groups, lockstep, lone, numba, numba_groups

_BASIC = frozenset({"enter", "remove", "force", "start", "exclude"})


def _compiled_seconds(work: Work) -> float:
    if "wide" in work.needs:  # Its time goes to products, at which BLAS is better.
        return 2 * _lockstep_seconds(work)
    return work.problems * work.search_seconds


def _across_seconds(work: Work) -> float:
    narrow = work.rule.p <= tuning.ACROSS_MOST_COLUMNS
    suits = narrow and work.problems >= tuning.ACROSS_LEAST_PROBLEMS
    return _compiled_seconds(work) / 2 if suits else inf


def _lockstep_seconds(work: Work) -> float:
    arithmetic = work.problems * work.search_seconds * tuning.PORTABLE_SLOWDOWN
    return arithmetic + work.sweeps * tuning.ARRAY_STEP_SECONDS


def _lone_seconds(work: Work) -> float:
    """Lockstep is slower for a few problems by its many calls, and for large ones by the cache."""
    suits = work.problems * (1 - work.rule.p / tuning.LONE_COLUMNS) < tuning.LONE_PROBLEMS
    return _lockstep_seconds(work) / 2 if suits else inf


def _groups_seconds(work: Work) -> float:
    return _lockstep_seconds(work) * tuning.GROUPS_SLOWDOWN / tuning.PORTABLE_SLOWDOWN


def _compiled_groups_seconds(work: Work) -> float:
    return work.problems * work.search_seconds * tuning.COMPILED_GROUPS_SLOWDOWN


def _without_groups(work: Work) -> str | None:
    return "there are no groups" if work.rule.groups is None else None


def _longest_among_groups(rule: Rule) -> float:
    """Each step may try every group in full."""
    return _longest(rule) * rule.p


def _longest(rule: Rule) -> float:
    steps = max(rule.capacity, rule.max_steps / 4)
    return 1e-6 + tuning.STEP_SECONDS / 10 * rule.p * rule.capacity * steps


KERNELS = (
    Kernel(
        "lockstep",
        "stepwise",
        "array",
        lockstep.solve,
        _BASIC | {"trace", "wide", "lenient"},
        _lockstep_seconds,
        lockstep.workspace,
    ),
    Kernel(
        "lone",
        "stepwise",
        "numpy",
        lone.solve,
        _BASIC | {"trace"},
        _lone_seconds,
        lockstep.workspace,
    ),
    Kernel(
        "groups",
        "stepwise",
        "array",
        groups.solve,
        _BASIC | {"trace", "wide", "groups", "hierarchy", "lenient"},
        _groups_seconds,
        groups.workspace,
        objection=_without_groups,
    ),
    Kernel(
        "fixed groups",
        "stepwise",
        "array",
        fixed_groups.solve,
        _BASIC | {"trace", "wide", "groups"},
        lambda work: tuning.FIXED_GROUPS_SLOWDOWN * _lockstep_seconds(work),
        fixed_groups.workspace,
        objection=fixed_groups.objection,
    ),
    Kernel(
        "serial",
        "stepwise",
        "numba",
        numba.bind,
        _BASIC | {"trace", "wide", "lenient"},
        _compiled_seconds,
        parts=("search",),
        longest=_longest,
        pauses=True,
    ),
    Kernel(
        "across",
        "stepwise",
        "numba",
        numba.bind_across,
        _BASIC,
        _across_seconds,
        parts=("across", "search"),
        longest=_longest,
        pauses=True,
    ),
    Kernel(
        "serial groups",
        "stepwise",
        "numba",
        numba_groups.bind,
        _BASIC | {"trace", "groups", "hierarchy", "lenient"},
        _compiled_groups_seconds,
        parts=("groups",),
        longest=_longest_among_groups,
        objection=_without_groups,
    ),
    Kernel(
        "fused", "stepwise", "cuda", cuda.solve, _BASIC | {"trace", "lenient"}, _compiled_seconds
    ),
)
