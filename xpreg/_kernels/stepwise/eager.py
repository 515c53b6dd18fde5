"""The portable kernel's driver for arrays that are computed as they go: a Python loop."""

from collections.abc import Callable
from typing import Any, TypeVar

from ..._arrays import Array, device, namespace
from ..problem.problems import Outcome, Problems
from ..problem.rule import Rule
from . import search as steps
from .search import History, Search, State

_Fields = TypeVar("_Fields", bound=Any)  # A named tuple of arrays.

_IDLE_SHARE = 0.4  # Of the batch, at which the finished problems are set aside.
_FEW_CELLS = 4096  # Idle problems cost less than their removal, while they are this few.
_STRIDE = 4  # Steps between looks at a device, each of which waits for it.


def solve(
    problems: Problems,
    rule: Rule,
    *,
    direct: bool,
    expected: int,
    cells: int,
    stopped: Callable[[], bool],
) -> Outcome | None:
    """Search all `problems` in lockstep, setting the finished ones aside as they accumulate.

    `direct` is as in `Search`, and the history starts with room for `expected` sweeps. Returns None
    once `stopped`, or if several problems' history outgrows so many `cells`.
    """
    xp = namespace(problems.xy)
    search = Search.of(problems, rule, direct)
    state, log, retired = steps.begin(search), _Log(rule, expected), []
    state = steps.choose(state, state.pivot[None, :], search)
    unmasked = direct and bool(xp.all(search.before.usable))

    def retire(state: State, history: History | None) -> None:
        status, leverage = steps.audit(state, history, search)
        retired.append((state.place, *steps.retire(state._replace(status=status), leverage)))

    while True:
        count = state.moving.shape[0]
        moving, queued = _progress(state)
        idle = count - moving
        if idle == count:
            break
        if stopped() or (count > 1 and count * log.length * rule.p > cells):
            return None
        if state.queue is not None and not queued:
            state = state._replace(queue=None)
        if (idle >= _IDLE_SHARE * count and idle * rule.p > _FEW_CELLS) or (idle and unmasked):
            order = xp.argsort(xp.astype(state.moving, xp.int8), stable=True)
            done, rest = order[:idle], order[idle:]
            retire(_take(state, done), log.subset(done, rows=search.before.centre is not None))
            state = _take(state, rest)
            log.keep(rest)
        if unmasked:  # From here on, every problem has had a move.
            state, unmasked = state._replace(usable=None), False
        for _ in range(1 if direct else _STRIDE):
            if log.length == rule.capacity:
                status, _ = steps.audit(state, log.history(), search)
                state = steps.restart(state._replace(status=status), search)
                state, log = steps.choose(state, None, search), _Log(rule, rule.capacity)
            history, pivot = log.history(), state.pivot
            correction = None if history is None else steps.deferred(history, pivot)
            state, row, weight = steps.step(state, correction, search)
            log.append(row, weight, pivot)
            state = steps.choose(state, log.history().pivots, search)

    retire(state, log.history())
    _, swept, untried = retired[0]
    if len(retired) > 1:
        places, swepts, untrieds = zip(*retired, strict=True)
        order = xp.argsort(xp.concat(places), stable=True)
        swept = _take(_concat(swepts), order)
        untried = xp.take(xp.concat(untrieds), order, axis=0)
    return steps.finish(swept, untried, search)


def _progress(state: State) -> tuple[int, bool]:
    """How many searches are moving, and whether any column is queued, in one wait for a device."""
    xp = namespace(state.moving)
    both = 2 * xp.count_nonzero(state.moving)
    if state.queue is not None:
        both = xp.where(xp.any(state.queue > 0), both + 1, both)
    moving, queued = divmod(int(both), 2)
    return moving, bool(queued)


class _Log:
    """A `History` that grows in place."""

    def __init__(self, rule: Rule, expected: int) -> None:
        self._capacity, self._expected = rule.capacity, expected
        self._store: History | None = None
        self.length = 0

    def history(self) -> Any:
        return self._store and History(*(x[: self.length, ...] for x in self._store))

    def subset(self, which: Array, rows: bool = True) -> History | None:
        """The history of some problems, with or without its `rows`."""
        history = self.history()
        return history and _take(history if rows else history._replace(rows=None), which, axis=1)

    def keep(self, which: Array) -> None:
        if self._store is not None:  # It keeps a little room, which saves a second copy at once.
            room = min(self.length + 2 + self.length // 8, self._store.pivots.shape[0])
            self._store = _take(History(*(x[:room, ...] for x in self._store)), which, axis=1)

    def append(self, *entry: Array) -> None:
        if self._store is None or self.length == self._store.pivots.shape[0]:
            self._store = self._grown(entry)
        for store, x in zip(self._store, entry, strict=True):
            store[self.length, ...] = x
        self.length += 1

    def _grown(self, entry: tuple[Array, ...]) -> History:
        xp, on = namespace(entry[0]), device(entry[0])
        room = min(max(self._expected, 3 * self.length // 2 + 2), self._capacity)
        grown = History(*(xp.empty((room, *x.shape), dtype=x.dtype, device=on) for x in entry))
        for new, old in zip(grown, self.history() or (), strict=False):
            new[: self.length, ...] = old
        return grown


def _concat(parts: tuple[_Fields, ...]) -> _Fields:
    fields = zip(*parts, strict=True)
    return type(parts[0])(*(None if x[0] is None else namespace(x[0]).concat(x) for x in fields))


def _take(fields: _Fields, which: Array, axis: int = 0) -> _Fields:
    xp = namespace(which)
    return type(fields)(*(None if x is None else xp.take(x, which, axis=axis) for x in fields))
