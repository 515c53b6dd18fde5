"""The deferred sweep's driver under a trace: loops over a history of fixed capacity."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

from ..._arrays import Array, namespace
from ..problem.loops import Loops
from ..problem.scaling import Swept
from .choice import Search, State, begin, choose, final_models
from .search import History, check_history, deferred, restart, step

_Result = TypeVar("_Result")


class _Carry(NamedTuple):
    state: State
    history: History
    length: Array
    leverage: Array | None


def drive(search: Search, loops: Loops) -> tuple[Swept, Array]:
    """Search in lockstep. Returns the `final_models`."""
    xp, capacity = namespace(search.before.scale), search.rule.capacity

    def advance(carry: _Carry) -> _Carry:
        state = choose(carry.state, None, search)
        correction = _on_prefix(carry, partial(deferred, pivot=state.pivot), loops)
        state, entry = step(state, correction, search)
        history = loops.store(carry.history, carry.length, entry)
        return _Carry(state, history, carry.length + 1, carry.leverage)

    def fill_history(carry: _Carry) -> _Carry:
        branches = lambda state: state, partial(restart, search=search)
        carry = _Carry(
            loops.switch(carry.length > 0, branches, carry.state),
            carry.history._replace(weights=xp.zeros_like(carry.history.weights)),
            0 * carry.length,
            carry.leverage,
        )
        carry = loops.while_loop(
            lambda c: xp.any(c.state.moving) & (c.length < capacity), advance, carry
        )
        check = partial(check_history, carry.state, search=search)
        state, leverage = _on_prefix(carry, check, loops)
        return carry._replace(state=state, leverage=leverage)

    carry = loops.while_loop(lambda c: xp.any(c.state.moving), fill_history, _start(search))
    return final_models(carry.state, carry.leverage)


def _start(search: Search) -> _Carry:
    state = begin(search)
    xp, real = namespace(state.rss), state.rss.dtype
    if state.queue is None:  # A restart makes one, and a loop's carry cannot change its structure.
        state = state._replace(queue=xp.zeros_like(state.selected, dtype=xp.int8))
    shape = search.rule.capacity, state.rss.shape[0]
    history = History(
        xp.zeros((*shape, search.rule.p), dtype=real),
        xp.zeros(shape, dtype=real),
        xp.zeros(shape, dtype=state.pivot.dtype),
    )
    leverage = None if search.before.centre is None else xp.zeros_like(state.rss)
    return _Carry(state, history, xp.zeros((), dtype=xp.int32), leverage)


def _on_prefix(carry: _Carry, function: Callable[[History], _Result], loops: Loops) -> _Result:
    """Apply `function` to the shortest of a few fixed lengths of history that has all of it."""
    xp, sizes = namespace(carry.length), [carry.history.weights.shape[0]]
    while sizes[0] >= 48:
        sizes.insert(0, sizes[0] // 4)
    branches = [lambda h, m=m: function(History(*(x[:m] for x in h))) for m in sizes]
    index = xp.sum(carry.length > xp.asarray(sizes[:-1], dtype=xp.int32))
    return loops.switch(index, branches, carry.history)
