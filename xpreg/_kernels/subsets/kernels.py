"""The kernels of the search of subsets: what each supports, and what it costs."""

from functools import partial

from ... import _tuning as tuning
from ..problem.work import Kernel, Work
from ..stepwise import kernels as stepwise
from . import doubling, numba
from .fitting import staying
from .terms import terms_of

_ALL = frozenset(
    {"force", "exclude", "groups", "hierarchy", "size", "each_size", "free", "wide"},
)


def _doubling_seconds(work: Work) -> float:
    terms = len(terms_of(work.rule).free)
    arithmetic = work.problems * tuning.DOUBLING_SECONDS * (work.rule.p + 4) * 2.0 ** min(terms, 60)
    return arithmetic + 2 * work.rule.p * tuning.ARRAY_STEP_SECONDS


def _too_many_terms(work: Work) -> str | None:
    terms, most = len(terms_of(work.rule).free), doubling.MOST_FREE_TERMS
    if terms <= most:
        return None
    return (
        f"the portable kernel tries every subset, so it takes at most {most} terms that are "
        f"neither forced nor excluded, but there are {terms:,}. The compiled kernel takes more, "
        "on a CPU and with Numba installed (xpreg's `fast` extra; for other arrays pass "
        'backend="numpy"). Otherwise exclude some columns, or use direction="both"'
    )


def _fitting(work: Work) -> Work:
    """The stepwise work that gives the chosen subsets their numbers."""
    rule = staying(work.rule)
    return work._replace(rule=rule, needs=rule.features | {"start"})


def _tree_seconds(fitter: Kernel, work: Work) -> float:
    """A tree of noise doubles with about every five terms. Real data vary widely."""
    rule, terms = work.rule, len(terms_of(work.rule).free)
    nodes = 1 + min(2 ** min(terms / 5, 60), rule.max_steps)
    return work.problems * tuning.NODE_SECONDS * (rule.p + 4) * nodes + fitter.seconds(
        _fitting(work)
    )


def _unfit(fitter: Kernel, work: Work) -> str | None:
    if (floats := numba.workspace(work.rule)) > tuning.MOST_TREE_FLOATS:
        return (
            f"a tree of subsets of {work.rule.p:,} columns would take {8e-9 * floats:,.0f} GB; "
            "give a small max_features or size, or pass fewer columns"
        )
    return fitter.objection(_fitting(work))


def _tree(name: str, fitter: Kernel) -> Kernel:
    """Branch and bound, with a compiled stepwise kernel to fit what it chooses."""
    return Kernel(
        name,
        "subsets",
        "numba",
        partial(numba.bind, fitter),
        _ALL if "groups" in fitter.supports else _ALL - {"groups", "hierarchy"},
        partial(_tree_seconds, fitter),
        parts=("subsets", *fitter.parts),
        objection=partial(_unfit, fitter),
        divides=True,
    )


_FITTERS = {"serial": "tree", "serial groups": "tree groups"}

KERNELS = (
    Kernel(
        "doubling",
        "subsets",
        "array",
        doubling.solve,
        _ALL,
        _doubling_seconds,
        doubling.workspace,
        objection=_too_many_terms,
    ),
    *(_tree(_FITTERS[x.name], x) for x in stepwise.KERNELS if x.name in _FITTERS),
)
