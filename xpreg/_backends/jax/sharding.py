"""What ``shard_map`` asks of the arrays that a loop carries."""

from typing import TypeVar

import jax
from jax import lax

from ..._arrays import Array

_Result = TypeVar("_Result")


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
