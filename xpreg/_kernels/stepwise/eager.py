"""The deferred sweep's driver for arrays that are computed as they go: a Python loop."""

import math
from typing import Any

import numpy as np

from ..._arrays import Array, device, map_fields, namespace
from ..._tuning import GPU_STEPS_PER_LOOK, IDLE_CELLS, IDLE_SHARE
from ..problem.loops import Loops
from ..problem.rule import Rule
from ..problem.scaling import Swept
from ..problem.shortcuts import can_look, surely
from .choice import Search, State, begin, choose, final_models
from .search import History, check_history, deferred, restart, step


def drive(search: Search, loops: Loops, expected: int) -> tuple[Swept, Array] | None:
    """Search in lockstep, and set problems aside as they finish. Returns the `final_models`.

    The history starts with room for `expected` sweeps, if memory allows. Returns None once the
    loops are stopped, or if several problems' history outgrows their memory.
    """
    xp, rule = namespace(search.before.scale), search.rule
    cells = loops.memory // np.dtype(rule.dtype).itemsize
    affordable = cells // max(math.prod(search.before.scale.shape), 1)
    state, log, finished = begin(search), _Log(rule, min(expected, affordable)), []
    if can_look(state.rss):  # It can see the first refusal coming, and make the mask then.
        state = state._replace(untried=None)
    state = choose(state, state.pivot[None, :], search)
    unmasked = surely(state.usable, lambda: xp.all(search.before.usable))

    def set_aside(state: State, history: History | None) -> None:
        finished.append((state.place, final_models(*check_history(state, history, search))))

    while True:
        count = state.moving.shape[0]
        moving, queued = _progress(state)
        idle = count - moving
        if idle == count:
            break
        if loops.stopped() or (count > 1 and count * log.length * rule.p > cells):
            return None
        if not queued:
            state = state._replace(queue=None)
        if (idle >= IDLE_SHARE * count and idle * rule.p > IDLE_CELLS) or (idle and unmasked):
            order = xp.argsort(xp.astype(state.moving, xp.int8), stable=True)
            done, rest = order[:idle], order[idle:]
            set_aside(_take(state, done), log.subset(done, rows=search.before.centre is not None))
            state = _take(state, rest)
            log.keep(rest)
        if unmasked:  # From here on, every problem has had a move.
            state, unmasked = state._replace(usable=None), False
        for _ in range(1 if can_look(state.rss) else GPU_STEPS_PER_LOOK):
            state = _advance(state, log, search)

    set_aside(state, log.history())
    if len(finished) == 1:
        return finished[0][1]
    places, models = map_fields(lambda *parts: xp.concat(parts), *finished)
    return _take(models, xp.argsort(places, stable=True))


def _advance(state: State, log: "_Log", search: Search) -> State:
    """Make the chosen moves, and choose the next."""
    if log.length == search.rule.capacity:
        state = restart(check_history(state, log.history(), search)[0], search)
        state = choose(state, None, search)
        log.clear()
    history = log.history()
    correction = None if history is None else deferred(history, state.pivot)
    state, entry = step(state, correction, search)
    log.append(entry)
    return choose(state, log.history().pivots, search)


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

    def clear(self) -> None:
        self._store, self._expected, self.length = None, self._capacity, 0

    def append(self, entry: History) -> None:
        if self._store is None or self.length == self._store.pivots.shape[0]:
            self._store = self._grown(entry)
        for store, x in zip(self._store, entry, strict=True):
            store[self.length, ...] = x
        self.length += 1

    def _grown(self, entry: History) -> History:
        xp, on = namespace(entry[0]), device(entry[0])
        room = min(max(self._expected, 3 * self.length // 2 + 2), self._capacity)
        grown = History(*(xp.empty((room, *x.shape), dtype=x.dtype, device=on) for x in entry))
        for new, old in zip(grown, self.history() or (), strict=False):
            new[: self.length, ...] = old
        return grown


def _take(fields: Any, which: Array, axis: int = 0) -> Any:
    take = namespace(which).take
    return map_fields(lambda x: take(x, which, axis=axis), fields)
