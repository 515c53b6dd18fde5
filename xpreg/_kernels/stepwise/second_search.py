"""Hand the problems that a kernel has flagged `UNRESOLVED` to the search `by_qr`."""

from ..._arrays import Array, device, map_fields, namespace, take_rows
from ..._status import UNRESOLVED
from ..catalogue import SECOND_SEARCHES
from ..problem.inputs import Grid, axis_length
from ..problem.loops import Loops
from ..problem.problems import Outcome, Problems
from ..problem.rule import Rule
from ..sums.sources import SOURCES
from . import by_qr
from .trials import where_each


def needs_another(outcome: Outcome) -> Array:
    """Whether any problem is to be searched again."""
    return namespace(outcome.status).any(outcome.status & UNRESOLVED != 0)


def resolve(
    outcome: Outcome,
    grid: Grid,
    shape: tuple[int, int],
    problems: Problems,
    rule: Rule,
    loops: Loops,
) -> Outcome:
    """The `outcome` of the `problems` of a `grid`, with those that need it searched again."""
    xp, read = namespace(outcome.status), SOURCES[rule.source].rows
    assert read is not None, "without rows, a kernel flags nothing unresolved"
    n, p, count = axis_length(grid, "n"), rule.p, shape[0] * shape[1]
    cells = (min(n, p) + 2) * (p + 2) + n * (1 if shape[0] == 1 else p + 2)
    most = max(1, min(loops.memory // (8 * by_qr.COPIES * cells), count))

    def search_some(outcome: Outcome) -> Outcome:
        flagged = outcome.status & UNRESOLVED != 0
        turn = xp.cumulative_sum(xp.astype(flagged, problems.design.dtype))
        size = loops.largest(turn[-1], most)
        which = xp.argsort(xp.astype(~flagged, xp.int8), stable=True)[:size]
        # Where the size is fixed, the first fills any places that are left.
        which = xp.where(xp.arange(size, device=device(which)) < turn[-1], which, which[0])
        data = read(some_problems(grid, shape, which), rule.drop_missing)
        first = map_fields(lambda x: take_rows(x, which), outcome)
        again = SECOND_SEARCHES[rule.search](data, problems.part(which), first, rule, loops)
        taken = flagged & (turn <= size)
        again = map_fields(lambda x: take_rows(x, xp.where(taken, turn - 1, 0)), again)
        return where_each(taken, again, outcome)

    searched = outcome._replace(n=None, dropped=None)
    searched = loops.while_loop(needs_another, search_some, searched)
    return searched._replace(n=outcome.n, dropped=outcome.dropped)


def some_problems(grid: Grid, shape: tuple[int, int], which: Array) -> Grid:
    """The grid of the problems `which`: responses on the one design, or else one design each."""
    xp, (designs, responses) = namespace(which), shape

    def pick(x: Array) -> Array:
        if x.shape[0] == x.shape[1] == 1:
            return x
        if x.shape[1] == 1:
            picked = take_rows(x[:, 0, ...], which // responses)
        else:
            flat = xp.reshape(x, (x.shape[0] * responses, *x.shape[2:]))
            picked = take_rows(flat, which % flat.shape[0])
        return picked[None, ...] if designs == 1 else picked[:, None, ...]

    return {name: pick(x) for name, x in grid.items()}
