"""A batch as the choice of a kernel sees it, and what a kernel says of itself."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from ..._tuning import STEP_OVERHEAD_COLUMNS, STEP_SECONDS
from .rule import Rule

Share: TypeAlias = Callable[[Sequence[Callable[[], None]], np.ndarray], None]
"""It does the parts of one search, in any order and perhaps at once, unless the flag is set."""


class Work(NamedTuple):
    """The size and the kind of a batch."""

    rule: Rule
    problems: int
    needs: frozenset[str]  # The rule's features, the options that are arrays, and perhaps "wide".
    sweeps: float  # A guess at how many a stepwise search makes.

    @property
    def search_seconds(self) -> float:
        """A rough time for one stepwise search by a compiled kernel, on one core."""
        columns = self.rule.p + STEP_OVERHEAD_COLUMNS
        return STEP_SECONDS * self.sweeps * columns * (1 + self.sweeps / 32)


def usual_sweeps(rule: Rule, starts: bool) -> float:
    """A guess at the sweeps in a search: a few true columns, and the noise that passes F = 4."""
    return min(4 + rule.p / 12, rule.max_size + 1) + (2 * rule.max_size if starts else 0)


def fewest_sweeps(rule: Rule, starts: bool) -> float:
    """The same for a search that finds next to nothing."""
    return 2 + (rule.max_size if starts else 0)


class Kernel(NamedTuple):
    """One way to do a search. Its `form` says where it runs, and what its `entry` is.

    - "array", on any library, and "numpy", on NumPy alone: ``entry(problems, rule, loops)`` gives
      the `Outcome`; or None once stopped, or if it needs fewer problems at a time.
    - "numba": ``entry(problems, rule, out, stop)`` gives a function that searches a range of them.
    - "cuda": ``entry(problems, rule, out, ...)`` queues the search on the current device.
    """

    name: str
    search: str  # As in `Rule`.
    form: Literal["array", "numpy", "numba", "cuda"]
    entry: Callable[..., Any]
    supports: frozenset[str]  # It declines any `Work.needs` that are not among these.
    seconds: Callable[[Work], float]  # For all the work, on one core. It need only rank kernels.
    # Portable: the floats that one problem holds, given the rule, a start, and fixed shapes.
    workspace: Callable[[Rule, bool, bool], int] = lambda *_: 1
    parts: tuple[str, ...] = ()  # Numba: what it may have to compile.
    longest: Callable[[Rule], float] = lambda _: float("inf")  # Numba: seconds for one problem.
    pauses: bool = False  # Numba: whether it returns to Python often, however long its range.
    objection: Callable[[Work], str | None] = lambda _: None  # Any other reason to decline.
    divides: bool = False  # Numba: its entry takes a `Share` as `share`, for long searches.

    @property
    def family(self) -> str:
        """What users call it."""
        return "compiled" if self.form in ("numba", "cuda") else "portable"
