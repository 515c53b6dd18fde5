"""The numbers of a chosen subset. They come from a stepwise search that starts there, and stays."""

from dataclasses import replace
from typing import NamedTuple

from ..._arrays import Array, asarray_like, namespace
from ..._status import COLLINEAR, FAILED, PERFECT_FIT, STEP_LIMIT
from ..problem.loops import Loops
from ..problem.problems import Outcome, Problems
from ..problem.rule import Rule, usual_step_limit
from ..stepwise import by_qr, groups, lockstep
from ..sums.moments import Observations
from .terms import terms_of

_REMARKS = COLLINEAR | STEP_LIMIT


class Answers(NamedTuple):
    """What a search of subsets finds: `Rule.n_answers` of them for each problem."""

    chosen: Array  # (B, answers, p): the columns of the chosen terms, aliased or not
    status: Array  # (B, answers): a fault of the whole matrix, or remarks


def staying(rule: Rule) -> Rule:
    """The rule of a stepwise search that makes no move."""
    return replace(
        rule,
        search="stepwise",
        forward=False,
        backward=False,
        max_features=rule.max_size,
        max_steps=0,
        trace=False,
        on_refusal=rule.on_refusal if rule.search == "stepwise" else 0,
        hierarchy=None,
        size=None,
        each_size=False,
        free=None,
    )


def fit(problems: Problems, answers: Answers, rule: Rule, loops: Loops) -> Outcome | None:
    """The outcome, by a portable kernel. With several answers, its model is the first."""
    solve = lockstep.solve if rule.groups is None else groups.solve
    outcome = solve(starting_from(answers, problems), staying(rule), loops)
    if outcome is None:
        return None
    outcome = outcome._replace(status=with_remarks(outcome.status, answers.status[:, 0], rule))
    if not rule.each_size:
        return outcome
    flat = namespace(answers.chosen).reshape(answers.chosen, (-1, rule.answer_cells))
    return outcome._replace(answers=flat, answer_status=answers.status)


def starting_from(answers: Answers, problems: Problems) -> Problems:
    xp, faults = namespace(answers.status), answers.status[:, 0] & FAILED
    status = xp.where(faults != 0, faults, problems.status)
    return problems._replace(start=answers.chosen[:, 0, :], status=status)


def with_remarks(fitted: Array, searched: Array, rule: Rule) -> Array:
    """The status of a fit, with the remarks of the search that chose its model."""
    if rule.groups is not None:  # A chosen group's aliased columns are no cause for one.
        fitted = fitted & ~COLLINEAR
    return namespace(fitted).where(fitted & FAILED == 0, fitted | (searched & _REMARKS), fitted)


def unproven(outcome: Outcome, rule: Rule) -> Array:
    """Where the RSS is not zero, but too small for sums of products to tell subsets apart."""
    return (1 - outcome.r2 <= 64 * rule.tol.floor) & (outcome.status & PERFECT_FIT == 0)


def again_by_qr(
    data: Observations, problems: Problems, first: Outcome, rule: Rule, loops: Loops
) -> Outcome:
    """Refit the subsets whose RSS is tiny, and make any add or drop that proves to be better.

    Where the sweep cannot have known the best subset, the result has the remark `COLLINEAR`.
    """
    xp, term, start = namespace(first.rss), terms_of(rule).term, first.selected
    if rule.groups is not None:
        start = xp.any(start[:, :, None] & asarray_like(term[:, None] == term, start), axis=1)
    local = staying(rule)
    if rule.size is None:
        local = replace(local, forward=True, backward=True, hierarchy=rule.hierarchy)
        local = replace(local, max_features=rule.max_features, max_steps=usual_step_limit(rule.p))
    again = by_qr.solve(data, problems._replace(start=start), local, loops)
    doubtful = unproven(again, rule) | (again.n_steps > 0)
    remarks = xp.where(doubtful, first.status | COLLINEAR, first.status)
    again = again._replace(status=with_remarks(again.status, remarks, rule), n_steps=first.n_steps)
    return Outcome(*(old if new is None else new for old, new in zip(first, again, strict=True)))
