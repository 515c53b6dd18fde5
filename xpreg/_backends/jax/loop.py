"""The portable kernel's driver for JAX: ``lax.while_loop`` over a history of fixed capacity."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from ..._arrays import Array
from ..._kernels.problem.problems import Outcome, Problems
from ..._kernels.problem.rule import Rule
from ..._kernels.stepwise import search as steps
from ..._kernels.stepwise.search import History, Search, State

_Result = TypeVar("_Result")
_Carry = tuple[State, History, Array]


def solve(problems: Problems, rule: Rule) -> Outcome:
    """Search all `problems` in lockstep."""
    search = Search.of(problems, rule)

    def advance(carry: _Carry) -> _Carry:
        state, history, length = carry
        state = steps.choose(state, None, search)
        correction = _on_prefix(history, length, lambda h: steps.deferred(h, state.pivot))
        after, row, weight = steps.step(state, correction, search)
        entry = zip(history, (row, weight, state.pivot), strict=True)
        history = History(*(lax.dynamic_update_index_in_dim(x, new, length, 0) for x, new in entry))
        return after, history, length + 1

    def fill_history(carry: tuple[State, History, Array, Array | None]) -> tuple:
        state, history, length, _ = carry
        state = lax.cond(length > 0, lambda: steps.restart(state, search), lambda: state)
        state, history, length = lax.while_loop(
            lambda c: jnp.any(c[0].moving) & (c[2] < rule.capacity),
            advance,
            (state, history._replace(weights=jnp.zeros_like(history.weights)), 0 * length),
        )
        status, leverage = _on_prefix(history, length, lambda h: steps.audit(state, h, search))
        return state._replace(status=status), history, length, leverage

    state = steps.begin(search)
    if state.queue is None:  # A restart makes one, and a loop's carry cannot change its structure.
        state = state._replace(queue=jnp.zeros_like(state.selected, jnp.int8))
    count = len(state.rss)
    history = History(
        jnp.zeros((rule.capacity, count, rule.p), state.rss.dtype),
        jnp.zeros((rule.capacity, count), state.rss.dtype),
        jnp.zeros((rule.capacity, count), state.pivot.dtype),
    )
    leverage = None if search.before.centre is None else jnp.zeros_like(state.rss)
    start = varying_as((state, history, jnp.int32(0), leverage), state)
    state, _, _, leverage = lax.while_loop(lambda c: jnp.any(c[0].moving), fill_history, start)
    return steps.finish(*steps.retire(state, leverage), search)


def _on_prefix(history: History, length: Array, function: Callable[[History], _Result]) -> _Result:
    """Apply `function` to the shortest of a few fixed lengths of history that covers `length`."""
    sizes = [history.weights.shape[0]]
    while sizes[0] >= 48:
        sizes.insert(0, sizes[0] // 4)
    branches = [lambda h, m=m: function(History(*(x[:m] for x in h))) for m in sizes]
    return lax.switch(jnp.sum(length > jnp.array(sizes[:-1], jnp.int32)), branches, history)


def varying_as(tree: _Result, source: object) -> _Result:
    """Inside ``shard_map``, mark all of `tree` as differing between devices as `source` does."""

    def axes(x: Array) -> frozenset:
        kind = jax.typeof(x)
        manual = getattr(kind, "manual_axis_type", None)
        return frozenset(kind.vma if manual is None else manual.varying)

    wanted = frozenset().union(*map(axes, jax.tree.leaves(source)))

    def widen(x: Array) -> Array:
        missing = tuple(wanted - axes(x))
        if not missing:
            return x
        # The earliest JAX that xpreg supports has only the older name.
        return (
            lax.pcast(x, missing, to="varying") if hasattr(lax, "pcast") else lax.pvary(x, missing)
        )

    return jax.tree.map(widen, tree) if wanted else tree
