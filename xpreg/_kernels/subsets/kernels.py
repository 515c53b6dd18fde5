"""The kernels of the search of subsets: what each supports, and what it costs."""

from ... import _tuning as tuning
from ..problem.work import Kernel, Work
from . import doubling
from .terms import terms_of

DOUBLING_SECONDS = 1.5e-8
"""The portable kernel's time on NumPy, for each column of each subset. Measured."""

_ALL = frozenset(
    {"force", "exclude", "groups", "hierarchy", "size", "each_size", "free", "wide"},
)


def _doubling_seconds(work: Work) -> float:
    terms = len(terms_of(work.rule).free)
    arithmetic = work.problems * DOUBLING_SECONDS * (work.rule.p + 4) * 2.0**terms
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
)
