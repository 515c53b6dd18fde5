"""The portable kernel for single columns: a whole batch takes each step together."""

import math

from ..problem.loops import Loops
from ..problem.problems import Outcome, Problems
from ..problem.rule import Rule
from ..problem.scaling import judge_rss, standardise
from ..problem.work import usual_sweeps
from . import eager, traced
from .choice import Search, finish


def solve(problems: Problems, rule: Rule, loops: Loops) -> Outcome | None:
    """The outcome; or None once stopped, or if so many problems need too much memory."""
    search = Search(problems, standardise(problems, rule), rule)
    if loops.traced:
        models = traced.drive(search, loops)
    elif found := eager.drive(search, loops, _history(rule, problems.start is not None)):
        models = found
    else:
        return None
    swept, untried = models
    return finish(judge_rss(swept, rule), untried, search)


def workspace(rule: Rule, starts: bool, fixed_shapes: bool) -> int:
    """About how many floats the search of one problem holds at a time."""
    return rule.p * (rule.capacity + 12 if fixed_shapes else _history(rule, starts))


def _history(rule: Rule, starts: bool) -> int:
    return math.ceil(1.25 * usual_sweeps(rule, starts))
