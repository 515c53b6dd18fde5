"""The portable kernels' control flow, as JAX's primitives."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..._arrays import Array
from ..._kernels.problem.loops import Loops
from ..._tuning import GPU_BYTES, XLA_BLOCK_BYTES
from .distribution import f_quantile, log_f_tail
from .sharding import varying_as


def block_bytes() -> int:
    return XLA_BLOCK_BYTES if jax.default_backend() == "cpu" else GPU_BYTES


class TracedLoops(Loops):
    """Loops whose results vary between devices as the arrays in `inputs` do."""

    traced = True
    f_quantile = staticmethod(f_quantile)

    def __init__(self, inputs: object) -> None:
        super().__init__(log_f_tail, jnp.linalg.qr, block_bytes())
        self._inputs = inputs

    def while_loop(self, condition: Callable, body: Callable, carry: Any) -> Any:
        return lax.while_loop(condition, body, varying_as(carry, (carry, self._inputs)))

    def switch(self, index: Array, branches: Sequence[Callable], *args: Any) -> Any:
        return lax.switch(index.astype(jnp.int32), branches, *args)

    def map(self, function: Callable, rows: Array) -> Any:
        return lax.map(function, rows)

    def store(self, arrays: Any, i: Array, values: Sequence[Array], axis: int = 0) -> Any:
        pairs = zip(arrays, values, strict=True)
        stored = [lax.dynamic_update_index_in_dim(x, value, i, axis) for x, value in pairs]
        return jax.tree.unflatten(jax.tree.structure(arrays), stored)

    def largest(self, counts: Array, bound: int) -> int:
        return bound

    def smallest(self, counts: Array) -> int:
        return 0
