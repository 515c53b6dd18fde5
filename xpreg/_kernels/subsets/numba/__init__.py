"""The compiled kernel: branch and bound chooses the subsets, and a stepwise kernel fits them."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...._status import STEP_LIMIT
from ...._tuning import RUN_PROBLEMS
from ...numba import cache
from ...numba.scratch import aligned, whole_vectors
from ...problem.problems import Columns, Gram, Outcome, Problems, outcome_layout
from ...problem.rule import Rule, usual_step_limit
from ...problem.work import Kernel, Share
from ...stepwise.numba.records import field_layout
from ..fitting import Answers, starting_from, staying, with_remarks
from ..scores import aliased_pivot
from ..terms import terms_of
from .records import ANSWER, CRITERIA, EXTRA_ROWS, NODE, PROBLEM, Batch, Found, Scratch, Settings

FIRST_NODES = 2**15
"""A search that needs more nodes than these starts again in parts. They take about 0.1 s."""
PARTS = 32
"""The parts of a long search. Their number is fixed, so that no result depends on the threads."""


def _in_turn(parts: Sequence[Callable[[], None]], stop: np.ndarray) -> None:
    for part in parts:
        part()


def bind(
    stepwise: Kernel,
    problems: Problems,
    rule: Rule,
    out: Outcome,
    stop: np.ndarray,
    share: Share = _in_turn,
) -> Callable[[range], None]:
    """A function that searches a range of the problems, and fits them by the kernel `stepwise`."""
    for part in stepwise.parts:  # In the caller's thread, where Ctrl-C reaches the compiler.
        cache.load(part, rule.dtype)
    if isinstance(source := problems.source, Columns):
        problems = problems._replace(source=Gram(source.matrix.T @ source.matrix))
    trees = _Trees(rule, stop, share, stepwise)

    def run(which: range) -> None:
        for start in which[::RUN_PROBLEMS]:
            rows = slice(start, min(start + RUN_PROBLEMS, which.stop))
            some, part = problems.part(rows), out.part(rows)
            answers = trees.search(some)
            if stop[0]:
                return
            fit = stepwise.entry(starting_from(answers, some), staying(rule), part, stop)
            fit(range(len(some.yy)))
            part.status[:] = with_remarks(part.status, answers.status[:, 0], rule)
            if rule.each_size:
                part.answers[:] = answers.chosen.reshape(part.answers.shape)
                part.answer_status[:] = answers.status

    return run


def workspace(rule: Rule) -> int:
    """About how many floats one thread holds."""
    return _levels(rule) * (rule.p + 1 + EXTRA_ROWS) * whole_vectors(rule.p + 1, "float64")


def _levels(rule: Rule) -> int:
    """The correlations, the root, one for each term that can enter, and one to look ahead."""
    terms = len(terms_of(rule).free)
    return 3 + (min(terms, rule.max_features) if rule.groups is None else terms)


class _Trees:
    """The searches under one rule. Several threads may use it at once."""

    def __init__(self, rule: Rule, stop: np.ndarray, share: Share, stepwise: Kernel) -> None:
        self.rule, self.stop, self.share, self.stepwise = rule, stop, share, stepwise
        self.solve, self.own = cache.load("subsets", rule.dtype), threading.local()
        self.settings = _settings(rule)

    def search(self, problems: Problems) -> Answers:
        seeds = np.empty((len(problems.yy), 0, self.rule.p), bool)
        found = self._run(problems, seeds, nodes=min(self.rule.max_steps, FIRST_NODES))
        for b in np.flatnonzero(found.status[:, 0] & STEP_LIMIT).tolist():
            if not self.stop[0]:
                one = slice(b, b + 1)
                long = self._search_long(problems.part(one), Found(*(x[one] for x in found)))
                found.chosen[one], found.status[one] = long
        return Answers(found.chosen, found.status)

    def _search_long(self, problem: Problems, best: Found) -> Answers:
        """Search one problem in parts, each of which starts from the `best` subsets so far.

        The parts divide the budget evenly. Those that run out start again with what others left.
        """
        best = self._merged(problem, [best], self._stepwise_seed(problem))
        left, each, pending = self.rule.max_steps - FIRST_NODES, 0, list(range(PARTS))
        while pending and left // len(pending) > each and not self.stop[0]:
            each, results = left // len(pending), dict.fromkeys(pending, best)

            def search_part(i: int, seeds: np.ndarray, nodes: int, into: dict[int, Found]) -> None:
                into[i] = self._run(problem, seeds, nodes=nodes, part=i, parts=PARTS)

            tasks = [partial(search_part, i, best.chosen, each, results) for i in pending]
            self.share(tasks, self.stop)
            left -= sum(int(x.nodes[0]) for x in results.values())
            pending = [i for i, x in results.items() if x.status[0, 0] & STEP_LIMIT]
            best = self._merged(problem, [best, *results.values()])
        return Answers(best.chosen, best.status & ~STEP_LIMIT | STEP_LIMIT * bool(pending))

    def _merged(self, problem: Problems, results: list[Found], *seeds: np.ndarray) -> Found:
        """The best of several `results` for one problem, and of more `seeds`."""
        chosen = np.concatenate([*(x.chosen for x in results), *seeds], axis=1)
        return self._run(problem, chosen, np.min([x.barred for x in results], axis=0), nodes=0)

    def _stepwise_seed(self, problem: Problems) -> np.ndarray:
        """The model that a stepwise search chooses, (1, 1, p)."""
        rule = replace(
            staying(self.rule),
            forward=True,
            backward=True,
            max_features=self.rule.max_features,
            max_steps=usual_step_limit(self.rule.p),
            hierarchy=self.rule.hierarchy,
        )
        fields = outcome_layout(rule).items()
        out = Outcome(**{name: np.zeros((1, *core), dtype) for name, (core, dtype) in fields})
        self.stepwise.entry(problem, rule, out, self.stop)(range(1))
        term = terms_of(self.rule).term
        return np.isin(term, term[out.selected[0]])[None, None]

    def _run(
        self, problems: Problems, seeds: np.ndarray, barred: np.ndarray | None = None, **share: Any
    ) -> Found:
        rule, count = self.rule, len(problems.yy)
        if not vars(self.own):
            self.own.scratch = _scratch(rule)
        shape = count, rule.n_answers
        found = Found(
            np.ascontiguousarray(seeds),
            np.zeros((*shape, rule.p), bool),
            np.zeros(shape, np.int32),
            np.full(shape, np.inf) if barred is None else barred,
            np.zeros(count, np.int64),
        )
        settings = self.settings._replace(**share)
        self.solve(_batch(problems, rule), settings, found, self.own.scratch, 0, count, self.stop)
        return found


def _settings(rule: Rule) -> Settings:
    return Settings(
        p=rule.p,
        max_features=rule.max_features,
        criterion=CRITERIA.index(rule.criterion) if rule.size is None else -1,
        least_size=0 if rule.each_size else rule.size or 0,
        most_size=rule.p if rule.size is None else rule.size,
        intercept=int(rule.intercept),
        untrusted_matrix=rule.untrusted_matrix,
        grouped=rule.groups is not None,
        aliased=aliased_pivot(rule),
        margin=2 * rule.tol.floor + 1e-11,
        tol=rule.tol,
        nodes=rule.max_steps,
    )


def _batch(problems: Problems, rule: Rule) -> Batch:
    def argument(name: str) -> np.ndarray:
        x = problems.source.matrix if name == "matrix" else getattr(problems, name)
        axes, dtype = field_layout(name, rule.dtype)
        if x is None:
            return np.empty((0,) * axes, dtype)
        gaps = name == "matrix" and not x.flags.c_contiguous
        return (
            np.array(x, dtype, order="C") if gaps or x.dtype != dtype or not x.flags.aligned else x
        )

    return Batch._make(map(argument, Batch._fields))


def _scratch(rule: Rule) -> Scratch:
    p, levels, terms = rule.p, _levels(rule), terms_of(rule)
    width, sizes = (whole_vectors(p + more, "float64") for more in (1, 4))
    tables = aligned((levels, p + 1 + EXTRA_ROWS, width), "float64")
    tables[0] = 0  # Arithmetic past the last place could meet slow subnormal numbers.
    problem = np.zeros(1, PROBLEM)
    problem["n"] = np.nan
    return Scratch(
        term=terms.term.astype(np.int64),
        by_term=np.argsort(terms.term, kind="stable").astype(np.int64),
        pairs=terms.pairs,
        problem=problem,
        column=np.zeros(p + 1, np.int64),
        place=np.zeros(p, np.int64),
        scale=np.zeros(width),
        member=np.zeros(p, bool),
        tables=tables,
        lists=np.zeros((levels, p + 1), np.int64),
        bounds=np.zeros((levels, p + 1)),
        nodes=np.zeros(levels, NODE),
        factor=aligned((p + 4, width), "float64"),
        keys=aligned((width,), "float64"),
        entered=np.zeros(p, np.int64),
        inverse=np.zeros((p, p)),
        vectors=np.zeros((8, p + 1)),
        answers=np.zeros(rule.n_answers, ANSWER),
        weights=np.zeros((2, sizes)),
        limit=np.zeros(sizes),
        reach=np.zeros(sizes),
    )
