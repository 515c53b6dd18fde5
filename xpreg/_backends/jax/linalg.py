"""The loops of the QR kernels as JAX primitives, so that no program grows with the columns."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp

from ..._arrays import Array
from ..._kernels.qr.linalg import Driver
from ..._kernels.qr.tall import qr_in_blocks, qr_tangent


@jax.custom_jvp
def _qr(a: Array) -> tuple[Array, Array]:
    q, r = qr_in_blocks(jnp.linalg.qr, a)
    return q, r


@_qr.defjvp
def _qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    with jax.default_matmul_precision("highest"):
        q, r = _qr(*primals)
        return (q, r), qr_tangent(q, r, *tangents)


def _scan_rows(step: Callable[..., Any], carry: Array, count: int) -> tuple[Array, Array]:
    carry, rows = jax.lax.scan(step, carry, jnp.arange(count))
    return carry, jnp.moveaxis(rows, 0, -2)


@jax.custom_batching.custom_vmap
def _any(mask: Array) -> Array:
    """Reduce over the axes of `jax.vmap` too: on a mapped condition, `cond` runs both branches."""
    return jnp.any(mask)


_any.def_vmap(lambda _size, _mapped, mask: (_any(mask), False))


def _repeat(pending: Callable[..., Array], step: Callable[..., Any], state: Any, limit: int) -> Any:
    # A loop of fixed length, as `while_loop` has no reverse-mode derivative.
    def if_pending(action: Callable[..., Any], state: Any) -> Any:
        return jax.lax.cond(_any(pending(state)), action, lambda state: state, state)

    def loop(state: Any) -> Any:
        return jax.lax.fori_loop(0, limit, lambda _, state: if_pending(step, state), state)

    return if_pending(loop if limit > 1 else step, state) if limit else state


DRIVER = Driver(_qr, _scan_rows, _repeat, jax.lax.stop_gradient)


@cache
def _compiled(kernel: Callable[..., Any], static: tuple[str, ...]) -> Callable[..., Any]:
    return jax.jit(kernel, static_argnames=static)


def run_compiled(
    kernel: Callable[..., Any], arrays: tuple[Any, ...], static: dict[str, Any]
) -> Any:
    """Call the kernel under `jax.jit`, with matrix products at full precision on any device."""
    with jax.default_matmul_precision("highest"):
        return _compiled(kernel, tuple(static))(*arrays, **static)
