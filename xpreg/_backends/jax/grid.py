"""A whole batch in XLA, a block at a time, so that memory and compile time do not grow with it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..._kernels.problem.inputs import Grid, dtype_of
from ..blocks.layout import Layout
from .loops import block_bytes
from .sharding import varying_as


def typed(arrays: Grid, dtype: str) -> Grid:
    """The arrays in their working types."""
    return {name: jnp.asarray(x, dtype_of(name, dtype)) for name, x in arrays.items()}


def map_blocks(
    function: Callable[[Grid, tuple[int, int]], Any],
    layout: Layout,
    *,
    design_bytes: int,
    problem_bytes: int,
    one_design: bool,
) -> Any:
    """Apply `function`, from a grid and its shape to flat arrays, to a batch that is not empty."""
    memory = block_bytes()
    D, M = layout.designs, layout.responses
    m = _even(M, max(memory, design_bytes) // problem_bytes)
    d = 1 if one_design or m < M else _even(D, memory // (design_bytes + m * problem_bytes))
    grid = layout.grid(layout.whole())
    if (d, m) == (D, M):
        return jax.tree.map(layout.restore, function(grid, (d, m)))

    def block(corner: Any) -> Any:
        def cut(x: Any) -> Any:
            for axis, size in enumerate((d, m)):
                if x.shape[axis] > size:
                    x = lax.dynamic_slice_in_dim(x, corner[axis], size, axis)
            return x

        flat = function(jax.tree.map(cut, grid), (d, m))
        return jax.tree.map(lambda x: x.reshape(d, m, *x.shape[1:]), flat)

    def fill(out: Any, i: Any) -> tuple[Any, None]:
        # The last block of an axis overlaps the one before it, and so has the same shape.
        corner = jnp.minimum(i // across * d, D - d), jnp.minimum(i % across * m, M - m)

        def paste(whole: Any, part: Any) -> Any:
            return lax.dynamic_update_slice(whole, part, (*corner, *[0 * i] * (part.ndim - 2)))

        return jax.tree.map(paste, out, block(corner)), None

    block, across = jax.jit(block), -(-M // m)  # Traced once, for its shapes and for the loop.
    steps = jnp.arange(-(-D // d) * across)
    shapes = jax.eval_shape(block, (steps[0], steps[0]))
    out = jax.tree.map(lambda x: jnp.zeros((D, M, *x.shape[2:]), x.dtype), shapes)
    out, _ = lax.scan(fill, varying_as(out, grid), steps)
    return jax.tree.map(lambda x: layout.restore(x.reshape(D * M, *x.shape[2:])), out)


def _even(total: int, limit: int) -> int:
    """The size of the fewest equal parts of `total` that are within `limit`."""
    return -(-total // -(-total // max(limit, 1)))
