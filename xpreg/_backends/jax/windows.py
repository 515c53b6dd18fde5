"""The loops that windows need under a trace."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..._arrays import Array


def scan(combine: Callable[[Any, Any], Any], items: Any) -> Any:
    """Each item combined with all before it. XLA compiles a loop far sooner than a tree."""

    def step(before: Any, item: Any) -> Any:
        return (combine(before, item),) * 2

    return lax.scan(step, jax.tree.map(lambda x: jnp.zeros_like(x[0]), items), items)[1]


def amended(
    fields: Any, needed: Array, axis: int, size: int, amend: Callable[[Array, Any], Any]
) -> Any:
    """`fields`, after ``amend(places, their fields)`` for each `needed` run along `axis`."""
    count = len(needed)
    runs = -(-count // size)
    places = jnp.minimum(jnp.arange(runs * size), count - 1).reshape(runs, size)

    def turn(at: Array) -> Any:
        own = jax.tree.map(lambda x: jnp.take(x, at, axis=axis), fields)
        return lax.cond(needed[at].any(), lambda: amend(at, own), lambda: own)

    def joined(x: Array) -> Array:
        x = jnp.moveaxis(x, 0, axis)
        x = x.reshape(*x.shape[:axis], runs * size, *x.shape[axis + 2 :])
        return lax.slice_in_dim(x, 0, count, axis=axis)

    return jax.tree.map(joined, lax.map(turn, places))
